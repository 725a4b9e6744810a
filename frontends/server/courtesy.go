package server

import (
	"encoding/binary"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// turnBytes of a body are read between two calls of giveWay.
	turnBytes = 64 << 10
	// pollPatience is longer than an idle core takes to answer a probe.
	pollPatience = 50 * time.Microsecond
)

// Go polls the network only when a core runs out of work, or else every 10 ms. An
// upload that arrives faster than it is hashed never runs out, so with one on each
// core, new requests would go unnoticed for that long.
//
// So uploads send a probe through the poller. While a core is free it comes back at
// once and they lose nothing. Otherwise they wait for it, which gets the poll done.
type courtesy struct {
	bell    *os.File // an eventfd
	pending atomic.Pointer[probe]
}

type probe struct {
	sent     time.Time
	answered chan struct{}
}

// theCourtesy is nil without an eventfd. There is one, as there is one poller.
var theCourtesy = sync.OnceValue(func() *courtesy {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil
	}
	c := &courtesy{bell: os.NewFile(uintptr(fd), "probes")}
	go c.answer()
	return c
})

var ring = binary.NativeEndian.AppendUint64(nil, 1)

func (c *courtesy) giveWay() {
	if c == nil {
		return
	}
	if p := c.pending.Load(); p != nil {
		if time.Since(p.sent) < pollPatience {
			return
		}
		<-p.answered
	}
	if c.pending.CompareAndSwap(nil, &probe{time.Now(), make(chan struct{})}) {
		_, _ = c.bell.Write(ring) // It is never closed, and never full.
	}
}

func (c *courtesy) answer() {
	for count := make([]byte, len(ring)); ; {
		_, _ = c.bell.Read(count)
		close(c.pending.Swap(nil).answered)
	}
}
