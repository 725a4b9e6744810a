package netpoll_test

import (
	"crypto/sha256"
	"math/rand/v2"
	"runtime"
	"sync"
	"testing"

	"rackcache/frontends/internal/netpoll"
)

// With more uploads than cores they wait for probes, and a lost one would hang them all.
func TestHashesThatYieldEndWithTheRightSum(t *testing.T) {
	data := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	var uploads sync.WaitGroup
	for range 2 * runtime.GOMAXPROCS(0) {
		uploads.Go(func() {
			for _, size := range []int{0, 1, 32 << 10, 32<<10 + 1, 64 << 10, len(data)} {
				h := sha256.New()
				netpoll.Hash(h, data[:size])
				if [sha256.Size]byte(h.Sum(nil)) != sha256.Sum256(data[:size]) {
					t.Errorf("wrong sum of %d bytes", size)
				}
			}
		})
	}
	uploads.Wait()
}
