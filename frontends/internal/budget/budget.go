// Package budget owns the memory that clients make the box hold: connections,
// requests, flow-control windows, decoders, and replies that wait to be read.
//
// Each connection has an Account, and each request a Lease on that account. A
// request takes memory in one of three ways:
//
//   - TryAcquire is for memory that only makes it faster. If refused, it goes on in
//     small pieces, or through a spill buffer.
//   - Acquire waits for memory that it cannot do without.
//   - Charge records memory that is already in use.
//
// The sharing is that of a network switch's buffer. A connection may claim as much
// as is still free beyond a reserve, so its share shrinks as others take theirs, and
// one that wants more waits for its own requests alone. The reserve is for each
// connection's first claim. If slow connections use that up too, the slowest are
// closed; see shed.go. Fixed quotas were rejected: any number of stalled clients
// must fit, and one fast client should still have most of the budget.
package budget

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// DefaultBytes is the budget of the smallest box.
	DefaultBytes = 84 << 20
	// minShareBytes lets any connection have two of the store's extents in flight.
	minShareBytes = 1 << 20
	// maxWaitingConnections may wait to be admitted. Each costs about a kilobyte.
	maxWaitingConnections = 10_000
)

// A Budget is safe for concurrent use. While there is room, requests share no lock.
//
// Lock order: Budget.mu, then Account.mu.
type Budget struct {
	limit   int64
	reserve int64 // an eighth of the limit, which holds a zstd decoder
	used    atomic.Int64
	// These are the parts of that which are from TryAcquire, and from AdmitUpload.
	optional, uploadBytes atomic.Int64

	accounts sync.Map // by *net.TCPConn
	waiting  atomic.Int64
	// overdraft is the one lease that may pass the limit, so that requests which
	// all hold memory and all need more cannot deadlock.
	overdraft atomic.Pointer[overdraft]

	spillBytes, spillFiles, spillFailures, shed atomic.Int64

	mu sync.Mutex // guards the fields below
	// The queues have the newest first. In order of arrival, a healthy client would
	// wait for each stalled one ahead of it to be let in, found out and closed.
	requests, connections list.List
	// oldestIsDue gives every other grant to the oldest request that can take it.
	// Newer ones would otherwise keep it waiting for as long as they kept coming.
	oldestIsDue bool
	watching    bool
}

// A waiter is a claim that does not fit yet.
type waiter struct {
	account *Account
	lease   *Lease // nil for a connection that has only just arrived
	bytes   int64
	since   time.Time
	granted func()
	place   *list.Element // nil once it has left the queue
}

// New returns a budget of that many bytes.
func New(limit int64) *Budget { return &Budget{limit: limit, reserve: limit / 8} }

// Stats is a snapshot of a Budget.
type Stats struct {
	LimitBytes, UsedBytes, SpillBytes int64
	// Waiters are the requests and connections that wait for memory now. Shed counts
	// the connections that were closed to free it.
	Waiters, Shed int64
	// SpillFailures counts the temporary files that could not be made or written.
	SpillFailures int64
}

// Stats returns a snapshot.
func (b *Budget) Stats() Stats {
	return Stats{b.limit, b.used.Load(), b.spillBytes.Load(), b.waiting.Load(), b.shed.Load(), b.spillFailures.Load()}
}

// Full reports whether clients wait because the whole budget is in use.
func (b *Budget) Full() bool { return b.hasWaiters() && b.free() < b.reserve+minShareBytes }

func (b *Budget) hasWaiters() bool { return b.waiting.Load() > 0 }

func (b *Budget) free() int64 { return b.limit - b.used.Load() }

// take counts bytes as used, if that leaves at least spare bytes free.
func (b *Budget) take(bytes, spare int64) bool {
	for {
		used := b.used.Load()
		if used+bytes+spare > b.limit {
			return false
		}
		if b.used.CompareAndSwap(used, used+bytes) {
			return true
		}
	}
}

// give is called without any lock.
func (b *Budget) give(bytes int64) {
	if b.used.Add(-bytes); b.hasWaiters() {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.grantLocked()
	}
}

func (b *Budget) enqueue(w *waiter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	w.since, w.place = time.Now(), b.queueOf(w).PushFront(w)
	if b.waiting.Add(1); b.connections.Len() > maxWaitingConnections {
		oldest := b.connections.Back().Value.(*waiter)
		b.removeLocked(oldest)
		go func() {
			oldest.account.shed()
			oldest.granted()
		}()
	}
	b.grantLocked() // Memory may have come back before the waiter could be seen.
	b.watchLocked()
}

func (b *Budget) queueOf(w *waiter) *list.List {
	if w.lease == nil {
		return &b.connections
	}
	return &b.requests
}

func (b *Budget) dequeue(w *waiter) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if w.place != nil {
		b.removeLocked(w)
	}
}

func (b *Budget) removeLocked(w *waiter) {
	b.queueOf(w).Remove(w.place)
	b.waiting.Add(-1)
	w.place = nil
}

// grantLocked serves requests before connections. It stops at one that lacks free
// memory, or smaller ones behind it would take all that comes back.
func (b *Budget) grantLocked() {
	for place := b.requests.Back(); b.oldestIsDue && place != nil; place = place.Prev() {
		if result := b.tryLocked(place.Value.(*waiter)); result != overShare {
			b.oldestIsDue = result != granted
			break
		}
	}
	for _, queue := range [...]*list.List{&b.requests, &b.connections} {
		for place := queue.Front(); place != nil; {
			w := place.Value.(*waiter)
			place = place.Next()
			switch b.tryLocked(w) {
			case overLimit:
				return
			case granted:
				b.oldestIsDue = true
			case overShare:
			}
		}
	}
}

type outcome int

const (
	granted outcome = iota
	overShare
	overLimit
)

func (b *Budget) tryLocked(w *waiter) (result outcome) {
	if w.lease == nil {
		result = w.account.tryAdmit(w.bytes)
	} else {
		result = w.lease.try(w.bytes, true)
	}
	if result == granted {
		b.removeLocked(w)
		w.granted()
	}
	return result
}
