package server

import (
	"fmt"
	"runtime/debug"
	"sync"
	"sync/atomic"
)

// parallelItems let a request's device reads, bucket reads and flushes overlap.
const parallelItems = 16

// Parallel calls work for each number below count, and waits. A panic comes out
// of Parallel itself, where the handler's guard is.
func Parallel(count int, work func(i int)) {
	if count == 1 {
		work(0)
		return
	}
	var (
		taken   atomic.Int64
		fault   atomic.Pointer[string]
		workers sync.WaitGroup
	)
	for range min(count, parallelItems) {
		workers.Go(func() {
			defer func() {
				if cause := recover(); cause != nil {
					fault.Store(new(fmt.Sprintf("%v\n%s", cause, debug.Stack())))
				}
			}()
			for n := taken.Add(1); n <= int64(count); n = taken.Add(1) {
				work(int(n - 1))
			}
		})
	}
	workers.Wait()
	if cause := fault.Load(); cause != nil {
		panic(*cause)
	}
}
