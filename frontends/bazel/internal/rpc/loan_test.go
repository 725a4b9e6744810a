package rpc

import (
	"runtime"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/mem"

	"rackcache/blockdev/testbed"
)

func TestADroppedLoanComesBackDespiteStalePointers(t *testing.T) {
	const loans = 20
	var returned atomic.Int32
	var stale []mem.Buffer
	for range loans {
		bytes := make([]byte, minLoanBytes)
		recycled := mem.NewBuffer(&bytes, mem.NopBufferPool{})
		recycled.Free()
		stale = append(stale, recycled)
		lend(&bytes, func() { returned.Add(1) })
	}
	testbed.Eventually(t, "every loan is back", func() bool {
		runtime.GC()
		return returned.Load() == loans
	})
	runtime.KeepAlive(stale)
}
