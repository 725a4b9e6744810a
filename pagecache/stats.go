package pagecache

import (
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
)

// Stats is a snapshot of a Store. Totals count from Open.
type Stats struct {
	CapacityBytes int64
	// RecordBytes is how much of the capacity holds records, live or not.
	RecordBytes int64
	Objects     int64
	IndexBytes  int64

	MemoryBytes int64 // of the RAM tier, in use
	MemoryHits  int64

	UploadedBytes      int64
	CopiedBytes        int64 // by reclaim
	DeviceReadBytes    int64
	DeviceWrittenBytes int64
	Flushes            int64
	WriterWaits        int64

	Evictions int64
	// EarlyEvictions are records that went before a third of the capacity was
	// uploaded after their last use, because clients use more than half of it.
	EarlyEvictions int64
	// EvictedAge is how long the youngest object that was evicted from the
	// latest reclaimed page had gone unused. It is zero before any eviction.
	EvictedAge time.Duration
	// Damaged counts records that could not be read or failed their checksum.
	Damaged int64

	// Loans is the buffers, pins and streams that transfers hold. It is zero
	// when no object or writer is open.
	Loans int
}

type counters struct {
	recordBytes, uploadedBytes, copiedBytes atomic.Int64
	evictions, earlyEvictions, evictedAge   atomic.Int64
	writerWaits, damaged                    atomic.Int64
}

func (c *counters) countEviction(kind layout.Kind, early bool) {
	if kind != layout.KindExtent {
		c.evictions.Add(1)
	}
	if early {
		c.earlyEvictions.Add(1)
	}
}

// IndexHeapBytes returns the part of Stats.IndexBytes that is on the Go heap.
func (s *Store) IndexHeapBytes() int64 { return s.index.HeapBytes() + s.catalogue.Bytes() }

// Stats returns a snapshot.
func (s *Store) Stats() Stats {
	log, tier, c := s.log.State(), s.tier.Stats(), &s.counters
	return Stats{
		CapacityBytes: s.log.Capacity, RecordBytes: c.recordBytes.Load(),
		Objects: s.index.Objects(), IndexBytes: s.indexBytes(),
		MemoryBytes: tier.Bytes, MemoryHits: tier.Hits,
		UploadedBytes: c.uploadedBytes.Load(), CopiedBytes: c.copiedBytes.Load(),
		DeviceReadBytes: s.log.BytesRead(), DeviceWrittenBytes: log.BytesWritten,
		Flushes: log.Flushes, WriterWaits: c.writerWaits.Load(),
		Evictions: c.evictions.Load(), EarlyEvictions: c.earlyEvictions.Load(),
		EvictedAge: time.Duration(c.evictedAge.Load()), Damaged: c.damaged.Load(),
		Loans: s.buffers.Lent() + tier.Pins + s.holds.streams(),
	}
}
