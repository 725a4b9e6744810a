// Package splice owns sending bytes of the RAM tier to a TCP socket without a copy.
//
// vmsplice puts references to the tier's pages into a pipe, and splice moves those into
// the socket. The socket then reads the pages in place, so each chunk is held by a
// pagecache.Share until the peer has acknowledged it. What cannot be shared is copied.
package splice

import (
	"errors"
	"net"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"rackcache/pagecache"
)

const (
	// MinBytes cost more to copy than the system calls that splicing adds.
	MinBytes = 64 << 10

	// A sender asks what has been acknowledged once it holds checkedShares, and copies
	// while it holds maxShares, which are more than a socket's buffer takes by default.
	checkedShares, maxShares = 8, 32

	// A client's next request tells at once that it has the response. Without one, the
	// socket is asked again after a pause, which doubles up to maxPause.
	firstPause, maxPause = 5 * time.Millisecond, time.Second
)

var errTooLong = errors.New("the body is longer than its Content-Length")

// A Sender writes one response body. It is not safe for concurrent use.
type Sender struct {
	socket *net.TCPConn
	raw    syscall.RawConn
	corked bool
	sent   int64
	length int64
	shares []share // oldest first

	// These let the callbacks be made once, and not for each call.
	unsent  []byte
	failure error
	queued  int
	splice  func(fd uintptr) bool
	drained func(fd uintptr) bool
}

type share struct {
	pagecache.Share
	end int64 // in the body
}

var senders = sync.Pool{New: func() any {
	s := new(Sender)
	s.splice, s.drained = s.spliceUnsent, s.isDrained
	return s
}}

// NewSender returns a sender for a body of that length. Until Flush, the socket sends only
// full segments, so that the response's header leaves together with the body.
func NewSender(socket *net.TCPConn, length int64) *Sender {
	s := senders.Get().(*Sender)
	s.socket, s.corked, s.sent, s.length = socket, true, 0, length
	s.raw, _ = socket.SyscallConn() // It fails only for the zero value.
	_ = s.raw.Control(cork)         // If the socket is closed, so will the writes say.
	return s
}

func cork(fd uintptr)   { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_CORK, 1) }
func uncork(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_CORK, 0) }

// Flush ends the body. It may be called again.
func (s *Sender) Flush() {
	if s.corked {
		s.corked = false
		_ = s.raw.Control(uncork)
	}
}

// Write copies.
func (s *Sender) Write(p []byte) (int, error) {
	if int64(len(p)) > s.length-s.sent {
		return 0, errTooLong
	}
	n, err := s.socket.Write(p)
	s.sent += int64(n)
	return n, err
}

// WriteChunk splices if it can, and copies otherwise.
func (s *Sender) WriteChunk(chunk *pagecache.Chunk) (int, error) {
	size := len(chunk.Bytes)
	if len(s.shares) >= checkedShares {
		s.releaseAcknowledged()
	}
	if size < MinBytes || int64(size) > s.length-s.sent || len(s.shares) == maxShares {
		return s.Write(chunk.Bytes)
	}
	held, shared := chunk.Share()
	if !shared {
		return s.Write(chunk.Bytes)
	}
	s.shares = append(s.shares, share{held, s.sent + int64(size)})
	s.unsent, s.failure = chunk.Bytes, nil
	err := errors.Join(s.raw.Write(s.splice), s.failure)
	rest := s.unsent
	s.unsent, s.sent = nil, s.sent+int64(size-len(rest))
	if err != nil || len(rest) == 0 {
		return size - len(rest), err
	}
	n, err := s.Write(rest) // There was no pipe.
	return size - len(rest) + n, err
}

// spliceUnsent reports false when the socket is full. It keeps no pipe while it waits, so
// a few pipes serve any number of slow clients.
func (s *Sender) spliceUnsent(fd uintptr) (done bool) {
	for len(s.unsent) > 0 {
		n, err := send(int(fd), s.unsent)
		switch s.unsent = s.unsent[n:]; {
		case errors.Is(err, unix.EAGAIN):
			return false
		case errors.Is(err, errNoPipe):
			return true
		case err != nil:
			s.failure = os.NewSyscallError("splice", err)
			return true
		}
	}
	return true
}

// isDrained notes how many bytes the peer has yet to acknowledge.
func (s *Sender) isDrained(fd uintptr) bool {
	s.queued, _ = unix.IoctlGetInt(int(fd), unix.SIOCOUTQ) // It fails only for a listener.
	return s.queued == 0
}

func (s *Sender) releaseAcknowledged() {
	if s.raw.Control(func(fd uintptr) { s.isDrained(fd) }) != nil {
		return
	}
	n := 0
	for ; n < len(s.shares) && s.shares[n].end <= s.sent-int64(s.queued); n++ {
		s.shares[n].Release()
	}
	s.shares = s.shares[:copy(s.shares, s.shares[n:])]
}

// Close returns once the socket needs no more of the tier: the peer has acknowledged the
// body, or the connection has ended, as a stalled one does in time. It changes the read deadline.
func (s *Sender) Close() {
	s.Flush()
	for pause := firstPause; len(s.shares) > 0; pause = min(2*pause, maxPause) {
		_ = s.socket.SetReadDeadline(time.Now().Add(pause))
		if err := s.raw.Read(s.drained); !errors.Is(err, os.ErrDeadlineExceeded) || s.hasEnded() {
			break
		}
		s.releaseAcknowledged()
	}
	for _, held := range s.shares {
		held.Release()
	}
	s.socket, s.raw, s.shares = nil, nil, s.shares[:0]
	senders.Put(s)
}

// hasEnded reports whether the connection was reset or has timed out. The kernel has then
// dropped its queue, but still counts it.
func (s *Sender) hasEnded() bool {
	ended := true
	_ = s.raw.Control(func(fd uintptr) {
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		ended = err != nil || info.State == unix.BPF_TCP_CLOSE
	})
	return ended
}
