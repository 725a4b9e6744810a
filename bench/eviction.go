package main

import (
	"container/list"
	"fmt"
	"math/rand/v2"
	"runtime"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache"
)

// An exactLRU is the yardstick. It knows objects by number, and counts their bytes alone.
type exactLRU struct {
	room   int64
	order  list.List // of numbers, the latest first
	places map[uint64]*list.Element
}

func traceBytes(object uint64) int { return 2 * kib << (object * 0x9e3779b97f4a7c15 >> 61) } // 2 to 256 KiB

func (c *exactLRU) use(object uint64) (hit bool) {
	if place := c.places[object]; place != nil {
		c.order.MoveToFront(place)
		return true
	}
	c.places[object] = c.order.PushFront(object)
	for c.room -= int64(traceBytes(object)); c.room < 0; {
		oldest := c.order.Remove(c.order.Back()).(uint64)
		delete(c.places, oldest)
		c.room += int64(traceBytes(oldest))
	}
	return false
}

// trace is skewed reuse of six times what fits, with scans that are a fifth of it all.
func trace(skew float64) []uint64 {
	const requests, reused, scanEvery, scanLength = 400_000, 100_000, 25_000, 5000
	zipf, objects := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), skew, 50, reused), make([]uint64, requests)
	for i := range objects {
		if objects[i] = zipf.Uint64(); i%scanEvery >= scanEvery-scanLength {
			objects[i] = uint64(reused + 1 + i)
		}
	}
	return objects
}

// evictionQuality replays traces on a store in memory, which uploads what it misses.
func evictionQuality(*run) error {
	printHeader("Trace, on a store of 1 GiB", "Misses", "Exact LRU's", "Target", "Write amplification")
	for _, skew := range []float64{1.05, 1.3} {
		objects := trace(skew)
		misses, stats, err := replay(objects)
		if err != nil {
			return err
		}
		lru, lruMisses := &exactLRU{room: stats.RecordBytes, places: map[uint64]*list.Element{}}, 0
		for _, object := range objects {
			if !lru.use(object) {
				lruMisses++
			}
		}
		amplification := float64(stats.DeviceWrittenBytes) / float64(stats.UploadedBytes)
		printRow(fmt.Sprint("Zipf ", skew, " with scans"), count(float64(misses)), count(float64(lruMisses)),
			verdict(misses <= lruMisses, "%s", "no more"), verdict(amplification < 2, "%.2f, of under 2", amplification))
	}
	return nil
}

var traceSpace = pagecache.NewNamespace("trace")

func formattedMemory(capacity int64) (blockdev.Device, error) {
	device, err := blockdev.NewMemory(capacity)
	if err != nil {
		return nil, err
	}
	return device, pagecache.Format(device, capacity)
}

func withMemoryStore(options pagecache.Options, use func(*pagecache.Store) error) error {
	device, err := formattedMemory(gib)
	if err != nil {
		return err
	}
	options.SyncInterval = 100 * time.Millisecond
	store, err := pagecache.Open(device, options)
	if err != nil {
		return err
	}
	defer store.Close()
	return use(store)
}

func replay(objects []uint64) (misses int, stats pagecache.Stats, err error) {
	err = withMemoryStore(pagecache.Options{}, func(store *pagecache.Store) error {
		content := make([]byte, 256*kib)
		for _, object := range objects {
			key := traceSpace.Key(fmt.Append(nil, object))
			if _, hit := store.Size(key); !hit {
				if misses++; store.Put(key, nil, content[:traceBytes(object)]) != nil {
					return store.Health()
				}
				runtime.Gosched() // A server would wait for its client here, and reclaim would get the core.
			}
		}
		stats = store.Stats()
		return nil
	})
	return misses, stats, err
}
