package netpoll_test

import (
	"crypto/sha256"
	"hash"
	"net"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/internal/netpoll"
)

// BenchmarkEchoBesideHashing times a byte's way to a server and back, while an upload is hashed
// on every core: with our yielding, with the runtime's own, and with none.
func BenchmarkEchoBesideHashing(b *testing.B) {
	b.Run("ours", func(b *testing.B) { echoBeside(b, netpoll.Hash) })
	b.Run("Gosched", func(b *testing.B) {
		echoBeside(b, func(h hash.Hash, p []byte) {
			for slice := range slices.Chunk(p, 32<<10) {
				h.Write(slice)
				runtime.Gosched()
			}
		})
	})
	b.Run("none", func(b *testing.B) { echoBeside(b, func(h hash.Hash, p []byte) { h.Write(p) }) })
}

func echoBeside(b *testing.B, write func(hash.Hash, []byte)) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(b, err)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	testbed.Must(b, err)
	defer client.Close()
	server, err := listener.Accept()
	testbed.Must(b, err)
	defer server.Close()
	go func() {
		var one [1]byte
		for _, err := server.Read(one[:]); err == nil; _, err = server.Read(one[:]) {
			_, _ = server.Write(one[:]) // The client would miss it.
		}
	}()

	var uploads sync.WaitGroup
	var over atomic.Bool
	defer uploads.Wait()
	defer over.Store(true)
	for range runtime.GOMAXPROCS(0) {
		uploads.Go(func() {
			for h, extent := sha256.New(), make([]byte, 496<<10); !over.Load(); {
				write(h, extent)
			}
		})
	}

	var one [1]byte
	var latencies []time.Duration
	for b.Loop() {
		began := time.Now()
		_, err := client.Write(one[:])
		testbed.Must(b, err)
		_, err = client.Read(one[:])
		testbed.Must(b, err)
		latencies = append(latencies, time.Since(began))
	}
	slices.Sort(latencies)
	b.ReportMetric(float64(latencies[len(latencies)*99/100].Microseconds()), "p99-µs")
}
