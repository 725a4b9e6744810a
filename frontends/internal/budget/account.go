package budget

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

// An Account is the memory of one connection. It is safe for concurrent use.
type Account struct {
	// Peer is the other end, or the client that a PROXY header names in its place. It is
	// settled before the first request.
	Peer netip.AddrPort
	// Certificate names the client's verified one, as "cert:" and its subject, or is empty.
	Certificate string

	budget *Budget
	socket *net.TCPConn // nil if it is not one, and then it is never shed
	ctx    context.Context
	cancel context.CancelFunc

	// A connection with requests and no client waits is held up by the box.
	requests, clientWaits atomic.Int64
	// starts counts the times that it has gone from no request to one.
	starts atomic.Int64
	// idlePeriods counts the times that its last transfer has ended.
	transfers, idlePeriods atomic.Int64
	// ends counts its requests that are over.
	ends atomic.Int64

	// retryTurn is held by the request that is next to leave AwaitUploadRoom.
	retryTurn chan struct{}

	mu   sync.Mutex // guards the fields below, and those of its leases
	held int64      // all of it
	// claimed is the part that counts against the connection's share.
	claimed int64
	// optional is the part of that from TryAcquire.
	optional int64
	// acquirers are the leases that hold memory from Acquire.
	acquirers int
	// uploadBytes is the part from AdmitUpload, and refused is when that last failed.
	uploadBytes int64
	refused     time.Time
	progress    progress
	closed      bool
}

// Admit calls serve in a new goroutine, once there is room for a connection that
// costs that much. If too many are waiting, the oldest is served with its socket closed.
// The account's context ends with ctx at the latest.
func (b *Budget) Admit(ctx context.Context, socket *net.TCPConn, bytes int64, serve func(*Account)) {
	a := b.newAccount(ctx, socket)
	b.enqueue(&waiter{account: a, bytes: bytes, granted: func() {
		b.track(a)
		go serve(a)
	}})
}

// Account returns a connection's account, and opens one if it was not admitted here.
func (b *Budget) Account(conn net.Conn) *Account {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	socket, _ := conn.(*net.TCPConn)
	if found, ok := b.accounts.Load(socket); ok {
		return found.(*Account)
	}
	a := b.newAccount(context.Background(), socket)
	if socket != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.track(a)
		b.watchLocked()
	}
	return a
}

func (b *Budget) newAccount(ctx context.Context, socket *net.TCPConn) *Account {
	a := &Account{budget: b, socket: socket, retryTurn: make(chan struct{}, 1)}
	a.ctx, a.cancel = context.WithCancel(ctx)
	if socket != nil {
		remote, _ := socket.RemoteAddr().(*net.TCPAddr)
		a.Peer = netip.AddrPortFrom(remote.AddrPort().Addr().Unmap(), remote.AddrPort().Port())
	}
	return a
}

func (b *Budget) track(a *Account) {
	a.progress.begin() // Nobody else has the account yet.
	b.accounts.Store(a.socket, a)
}

func (a *Account) tryAdmit(bytes int64) outcome {
	if !a.budget.take(bytes, a.budget.reserve) {
		return overLimit
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.held += bytes
	return granted
}

func (a *Account) heldBytes() int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.held
}

// Context ends once the connection is closed.
func (a *Account) Context() context.Context { return a.ctx }

// Charge records memory of the connection itself. A negative amount gives it back.
func (a *Account) Charge(bytes int64) {
	a.mu.Lock()
	bytes = a.addLocked(bytes)
	a.mu.Unlock()
	a.budget.give(-bytes)
}

// addLocked returns what the budget is to count, which is nothing after Close.
func (a *Account) addLocked(bytes int64) int64 {
	if a.closed {
		return 0
	}
	a.held += bytes
	return bytes
}

// BeginRequest and EndRequest go around the box's work on a request.
func (a *Account) BeginRequest() {
	if a.requests.Add(1) == 1 {
		a.starts.Add(1)
	}
}

// EndRequest follows BeginRequest.
func (a *Account) EndRequest() {
	a.requests.Add(-1)
	a.ends.Add(1)
}

// Close gives back all that the connection holds. It may be called again. A socket
// that is closed without it is noticed within a second.
func (a *Account) Close() {
	a.cancel()
	a.budget.accounts.CompareAndDelete(a.socket, a)
	a.mu.Lock()
	held := a.held
	a.addUploadLocked(-a.uploadBytes)
	a.budget.optional.Add(-a.optional)
	a.optional = 0
	a.held, a.closed = 0, true
	a.mu.Unlock()
	a.budget.give(held)
}

// Reset closes the socket and the account, and drops what the client has not read.
func (a *Account) Reset() {
	if a.socket != nil {
		_ = a.socket.SetLinger(0) // These fail only if it is closed already.
		_ = a.socket.Close()
	}
	a.Close()
}

func (a *Account) shed() {
	a.budget.shed.Add(1)
	a.Reset()
}

// MovedBytes returns what the connection has carried in both directions.
func (a *Account) MovedBytes() int64 {
	info, _ := a.socketInfo()
	return int64(info.Bytes_acked + info.Bytes_received)
}

// control reports false for a socket that is closed.
func (a *Account) control(use func(fd uintptr)) bool {
	if a.socket == nil {
		return false
	}
	raw, err := a.socket.SyscallConn()
	return err == nil && raw.Control(use) == nil
}
