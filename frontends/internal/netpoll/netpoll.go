// Package netpoll owns how long work yields to the network poller.
//
// Go polls the network only when a core runs out of work, or else every 10 ms. An
// upload that arrives faster than it is hashed never runs out, so with one on each
// core, new requests would go unnoticed for that long.
//
// So uploads send a probe through the poller. While any core is free it comes back
// at once, and they lose nothing. Otherwise they wait for it, which gets the poll done.
package netpoll

import (
	"encoding/binary"
	"hash"
	"os"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// turn is how long work goes on while a probe is out.
	turn = 50 * time.Microsecond
	// sliceBytes are hashed in a fraction of a turn.
	sliceBytes = 32 << 10
	// CopyBytes are read from a socket in a fraction of a turn.
	CopyBytes = 128 << 10
)

type probe struct {
	sent     time.Time
	answered chan struct{}
}

var (
	// eventFD is an eventfd, or nil if there is none to be had.
	eventFD *os.File
	signal  = binary.NativeEndian.AppendUint64(nil, 1)
	pending atomic.Pointer[probe]
)

// There is one poller in a process, and so one eventFD.
func init() {
	if fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC); err == nil {
		eventFD = os.NewFile(uintptr(fd), "probes")
		go answer()
	}
}

// answer never reads the eventFD: the poller reports each signal all the same.
func answer() {
	polled, _ := eventFD.SyscallConn()
	_ = polled.Read(func(uintptr) (done bool) {
		if p := pending.Swap(nil); p != nil {
			close(p.answered)
		}
		return false
	})
}

// Yield waits for the network to be polled, if that is overdue. It is cheap to call often.
func Yield() {
	if p := pending.Load(); p != nil {
		if time.Since(p.sent) < turn {
			return
		}
		<-p.answered
	}
	if eventFD != nil && pending.CompareAndSwap(nil, &probe{time.Now(), make(chan struct{})}) {
		_, _ = eventFD.Write(signal) // It is never closed, and never full.
	}
}

// Hash writes to a hash, and yields as it goes.
func Hash(h hash.Hash, p []byte) {
	for ; len(p) > sliceBytes; p = p[sliceBytes:] {
		h.Write(p[:sliceBytes])
		Yield()
	}
	h.Write(p)
}
