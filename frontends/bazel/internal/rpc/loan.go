package rpc

import (
	"runtime"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/mem"
)

// overdue is how long a loan lasts before its connection is suspected dead.
const overdue = 5 * time.Second

// A loan is bytes in the transport's queue, which gives them back through Put.
// The queue of a connection that dies is dropped unseen, so the garbage collector
// stands behind it, and is run for as long as any loan is overdue.
//
// The collector watches this wrapper, not the buffer in it: grpc-go recycles those,
// and other connections keep stale pointers to them.
type loan struct{ mem.Buffer }

// A debt is apart from its loan so that nothing of ours keeps the loan alive.
type debt struct {
	mem.NopBufferPool
	release  func()
	settled  atomic.Bool
	reminder atomic.Pointer[time.Timer]
	fallback runtime.Cleanup
}

var lastCollection atomic.Int64 // Unix seconds

func lend(bytes *[]byte, release func()) mem.Buffer {
	d := &debt{release: release}
	d.remind()
	l := &loan{mem.NewBuffer(bytes, d)}
	d.fallback = runtime.AddCleanup(l, (*debt).settle, d)
	return l
}

func (d *debt) remind() {
	d.reminder.Store(time.AfterFunc(overdue, func() {
		if d.settled.Load() {
			return
		}
		d.remind()
		last, now := lastCollection.Load(), time.Now()
		if now.Sub(time.Unix(last, 0)) >= overdue && lastCollection.CompareAndSwap(last, now.Unix()) {
			runtime.GC()
		}
	}))
}

func (d *debt) settle() {
	if !d.settled.Swap(true) {
		d.reminder.Load().Stop()
		d.release()
	}
}

func (d *debt) Put(*[]byte) {
	d.fallback.Stop()
	d.settle()
}
