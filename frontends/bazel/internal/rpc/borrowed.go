package rpc

import (
	"runtime"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/mem"
)

// overdue is how long bytes stay queued before they are suspected to have been dropped.
const overdue = 5 * time.Second

// A borrowed is the store's bytes in the transport's queue, which gives them back through
// Put. The queue of a connection that dies is dropped without that, so the garbage
// collector stands behind it, and is run for as long as any bytes are overdue.
//
// The collector watches this wrapper, not the buffer in it: grpc-go recycles those,
// and other connections keep stale pointers to them.
type borrowed struct{ mem.Buffer }

// A releaser is apart from its wrapper so that nothing of ours keeps that alive.
type releaser struct {
	mem.NopBufferPool
	release  func()
	released atomic.Bool
	timer    atomic.Pointer[time.Timer]
	fallback runtime.Cleanup
}

var lastCollection atomic.Int64 // Unix seconds

func borrow(bytes *[]byte, release func()) mem.Buffer {
	r := &releaser{release: release}
	r.collectWhenOverdue()
	b := &borrowed{mem.NewBuffer(bytes, r)}
	r.fallback = runtime.AddCleanup(b, (*releaser).releaseOnce, r)
	return b
}

func (r *releaser) collectWhenOverdue() {
	r.timer.Store(time.AfterFunc(overdue, func() {
		if r.released.Load() {
			return
		}
		r.collectWhenOverdue()
		last, now := lastCollection.Load(), time.Now()
		if now.Sub(time.Unix(last, 0)) >= overdue && lastCollection.CompareAndSwap(last, now.Unix()) {
			runtime.GC()
		}
	}))
}

func (r *releaser) releaseOnce() {
	if !r.released.Swap(true) {
		r.timer.Load().Stop()
		r.release()
	}
}

func (r *releaser) Put(*[]byte) {
	r.fallback.Stop()
	r.releaseOnce()
}
