package main

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"rackcache/pagecache"
)

const (
	// ballastBytes are never touched and so take no RAM. They spare a heap that is
	// almost empty, as all data lives outside it, from being collected constantly.
	ballastBytes = 24 << 20
	// heapBytes is what the store's own buffers and the program's code leave of the
	// 256 MiB that come on top of --memory and the index.
	heapBytes = 112 << 20
	// A larger box has more clients, so the heap also gets this part of --memory.
	heapShare = 16
	heapWatch = 50 * time.Millisecond
)

// budgetBytes is the part of the heap that clients may fill. The rest is the room
// that the collector needs to keep up.
func (s *service) budgetBytes() int64 {
	memory, _ := s.Storage.memory()
	return (heapBytes + int64(memory)/heapShare) * 3 / 4
}

// tendHeap keeps the heap within its share: by the collector, and
// when what is live comes near it, by shedding slow connections. The budget should have
// kept it lower, so that is for memory which no account knows of.
func (s *service) tendHeap(store *pagecache.Store) {
	ballast := make([]byte, ballastBytes)
	defer runtime.KeepAlive(ballast)
	memory, _ := s.Storage.memory()
	inUse := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	var limit, shed, unspilled int64
	var warned time.Time
	for ticker := time.Tick(heapWatch); ; <-ticker {
		if share := ballastBytes + heapBytes + int64(memory)/heapShare + s.activityBytes() + store.CodecHeapBytes() + store.IndexHeapBytes()*3/2&^(1<<20-1); share != limit {
			limit = share
			debug.SetMemoryLimit(limit)
		}
		if metrics.Read(inUse); int64(inUse[0].Value.Uint64()+inUse[1].Value.Uint64()) > limit*7/8 {
			if s.Budget.Shed() > 0 {
				runtime.GC() // Or the next look would see the same figure.
			}
		}
		if now := s.Budget.Stats().SpillFailures; now > unspilled && time.Since(warned) > time.Minute {
			s.Logger.Warn("temporary files cannot be written, so uploads wait in memory and fewer fit; check TMPDIR, or else /var/tmp", "failures", now-unspilled)
			unspilled, warned = now, time.Now()
		}
		if now := s.Budget.Stats().Shed; now > shed && time.Since(warned) > time.Minute {
			s.Logger.Warn("memory is short, so the slowest connections are being closed; more --memory allows more clients", "closed", now-shed)
			shed, warned = now, time.Now()
		}
	}
}
