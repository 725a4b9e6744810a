package pagecache

import (
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// Stats is a snapshot of a Store. Totals count from Open.
type Stats struct {
	CapacityBytes int64
	// RecordBytes is how much of the capacity holds records, live or not.
	RecordBytes int64
	Objects     int64
	IndexBytes  int64
	// MaxIndexBytes is the size at which the index is full.
	MaxIndexBytes int64
	// PlainBytes is the sum of the objects' sizes, and StoredBytes the data that holds them.
	// That is less where it is compressed, or shared.
	PlainBytes, StoredBytes int64
	// CompressedBytes and DecompressedBytes are the plain bytes that the store has worked on.
	// LeftPlainBytes were not compressed because the cores were busy.
	CompressedBytes, DecompressedBytes, LeftPlainBytes int64

	MemoryBytes int64 // of the RAM tier, in use
	MemoryHits  int64
	// SharedBytes is the part of the RAM tier that is held for sockets, which send from it in place.
	SharedBytes int64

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
	// EvictedAt is when that was. IndexIsFull says that it was for the index, while the device had room.
	EvictedAt   time.Time
	IndexIsFull bool
	// EvictedByAge counts evictions by how long the objects had gone unused; see EvictionAges.
	// EvictedSeconds is the sum of those times.
	EvictedByAge   [evictionAges + 1]int64
	EvictedSeconds int64
	// Damaged counts records that failed their checksum, or could not be read for so long
	// that they were given up.
	Damaged int64
	// FailedReads counts the reads of records that the device failed. Those records are kept.
	FailedReads int64
	// DroppedAtStart is about how many objects the start left out, because newer records
	// could not be read.
	DroppedAtStart int64
	// RetainedPages counts the times that reclaim left a page in place instead of copying it.
	RetainedPages int64
	// RefusedUploads did not fit beside the others that were under way.
	RefusedUploads int64
	// OmittedDevices is how many of those that the store last ran on were not given to it now.
	OmittedDevices int
	// SlotsSetAside is how many places for a page are unused because they refused a write.
	SlotsSetAside int64

	// Loans is the buffers, pins and streams that transfers hold. It is zero
	// when no object or writer is open.
	Loans int
}

type counters struct {
	uploadedBytes, copiedBytes, retainedPages   atomic.Int64
	evictions, earlyEvictions, evictedAge       atomic.Int64
	writerWaits, refusedUploads, leftPlainBytes atomic.Int64
	damaged, failedReads, droppedAtStart        atomic.Int64
	evictedAt, evictedSeconds                   atomic.Int64
	evictedByAge                                [evictionAges + 1]atomic.Int64
	indexIsFull                                 atomic.Bool
}

func (c *counters) countEviction(kind layout.Kind, early bool) {
	if kind != layout.KindExtent {
		c.evictions.Add(1)
	}
	if early {
		c.earlyEvictions.Add(1)
	}
}

// IndexHeapBytes returns how much of the Go heap is taken by the index, and by what is
// remembered of the keys that have left it.
func (s *Store) IndexHeapBytes() int64 {
	bytes := removalTableBytes(s.options.MemoryBytes)
	for _, d := range s.drives {
		bytes += d.index.HeapBytes() + d.catalogue.Bytes() + d.log.State().QueueBytes
	}
	return bytes
}

// Stats returns a snapshot. Capacity, records and objects leave out devices that are lost.
func (s *Store) Stats() Stats {
	tier, c := s.tier.Stats(), &s.counters
	stats := Stats{
		MemoryBytes: tier.Bytes, MemoryHits: tier.Hits, SharedBytes: tier.SharedBytes,
		UploadedBytes: c.uploadedBytes.Load(), CopiedBytes: c.copiedBytes.Load(), RetainedPages: c.retainedPages.Load(),
		WriterWaits: c.writerWaits.Load(), RefusedUploads: c.refusedUploads.Load(),
		Evictions: c.evictions.Load(), EarlyEvictions: c.earlyEvictions.Load(), EvictedAge: time.Duration(c.evictedAge.Load()),
		Damaged: c.damaged.Load(), FailedReads: c.failedReads.Load(), DroppedAtStart: c.droppedAtStart.Load(),
		CompressedBytes: s.codecs.Compressed.Load(), DecompressedBytes: s.codecs.Decompressed.Load(), LeftPlainBytes: c.leftPlainBytes.Load(),
		OmittedDevices: s.omitted, Loans: s.buffers.Lent() + tier.Pins + s.pins.streams(),
		MaxIndexBytes: s.options.IndexBytes, IndexIsFull: c.indexIsFull.Load(), EvictedSeconds: c.evictedSeconds.Load(),
	}
	if at := c.evictedAt.Load(); at != 0 {
		stats.EvictedAt = time.Unix(0, at)
	}
	for i := range c.evictedByAge {
		stats.EvictedByAge[i] = c.evictedByAge[i].Load()
	}
	for _, d := range s.drives {
		log := d.log.State()
		if s.serves(d) {
			stats.CapacityBytes += d.Capacity
			stats.RecordBytes += log.RecordBytes
			held := d.index.Holdings()
			stats.Objects, stats.PlainBytes, stats.StoredBytes = stats.Objects+held.Objects, stats.PlainBytes+held.PlainBytes, stats.StoredBytes+held.StoredBytes
		}
		stats.IndexBytes += d.indexBytes(&log)
		stats.DeviceReadBytes += d.BytesRead()
		stats.DeviceWrittenBytes += log.BytesWritten
		stats.Flushes += log.Flushes
		stats.SlotsSetAside += int64(log.SlotsSetAside)
	}
	return stats
}

// DeviceStats is a snapshot of one of a store's devices. One that could not be opened has
// only its name and its problem.
type DeviceStats struct {
	Name string
	// Problem says why the device takes no uploads, and is nil if it does.
	Problem                    error
	CapacityBytes, RecordBytes int64
	Objects                    int64
	// Writes include flushes.
	Reads, Writes Traffic
}

// Traffic adds up a device's I/O in one direction, since Open.
type Traffic struct {
	Operations, Bytes, Errors int64
	// Time is the sum of the operations' latencies.
	Time time.Duration
}

// Devices returns a snapshot of each device, in the order of their names.
func (s *Store) Devices() (devices []DeviceStats) {
	for _, d := range s.drives {
		reads, writes := d.device.Traffic()
		problem := d.problem()
		if problem == nil && d.device.Unreadable() {
			problem = pagelog.ErrDeviceDown
		}
		devices = append(devices, DeviceStats{
			Name: d.name, Problem: problem, CapacityBytes: d.Capacity, RecordBytes: d.log.State().RecordBytes,
			Objects: d.index.Objects(), Reads: Traffic(reads), Writes: Traffic(writes),
		})
	}
	for _, m := range s.absent {
		devices = append(devices, DeviceStats{Name: m.Name, Problem: m.Err})
	}
	slices.SortFunc(devices, func(a, b DeviceStats) int { return strings.Compare(a.Name, b.Name) })
	return devices
}
