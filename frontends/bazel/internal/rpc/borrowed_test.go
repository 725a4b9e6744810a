package rpc

import (
	"runtime"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/mem"

	"rackcache/blockdev/testbed"
)

func TestDroppedBytesComeBackDespiteStalePointers(t *testing.T) {
	const count = 20
	var returned atomic.Int32
	var stale []mem.Buffer
	for range count {
		bytes := make([]byte, minBorrowedBytes)
		recycled := mem.NewBuffer(&bytes, mem.NopBufferPool{})
		recycled.Free()
		stale = append(stale, recycled)
		borrow(&bytes, func() { returned.Add(1) })
	}
	testbed.Eventually(t, "all are released", func() bool {
		runtime.GC()
		return returned.Load() == count
	})
	runtime.KeepAlive(stale)
}
