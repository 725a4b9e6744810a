// Package ramtier owns the cache of verified bytes in front of the device,
// which direct I/O leaves us to provide. The bytes live on huge pages and are
// written to sockets from there.
//
// Items are packed into frames, and frames queue as in S3-FIFO: a new item goes
// on probation, and only one that is hit there, or that comes back soon after,
// reaches the main queue. So a scan cannot wash out what is used again.
package ramtier

import (
	"math"
	"math/bits"
	"sync/atomic"
	"unsafe"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

const (
	// MaxItemBytes is also the size of a frame in a small tier.
	MaxItemBytes = 512 << 10
	// From minSharingBytes on, a frame is a huge page, which lets the tier share its bytes
	// with the kernel. A smaller tier would have too few such frames.
	hugePageBytes   = 2 << 20
	minSharingBytes = 128 << 20

	// Each partition is a tier of its own, with its own lock.
	minPartitionBytes = 64 << 20
	maxPartitions     = 256
	minFrames         = 4

	// The table has one slot for each bytesPerSlot of the tier.
	bytesPerSlot = 1024
)

// An ID names a range of a record or a stream of a drive, in one form. Neither a position
// nor a stream's stamp is ever used twice, so nothing here needs to be invalidated.
type ID struct {
	Position   layout.Position
	Start, End uint32
	Drive      uint8
	Form       Form
}

// A Form says what an item holds, and what its ID counts.
type Form uint8

// The forms. For those of a stream, an ID has its stamp for a position.
const (
	Stored      Form = iota // blocks of a record, as the device has them
	PlainRecord             // the plain bytes of a compressed record
	ZstdRecord              // a frame of some of a record's plain bytes
	PlainStream             // plain bytes of a zstd stream
	ZstdStream              // a frame of some of those
)

// A Pin keeps an item's bytes in place. The zero value pins nothing.
type Pin struct {
	Bytes []byte
	frame *frame
}

// Release lets the bytes go. It may be called again, and on the zero value.
func (p *Pin) Release() {
	if p.frame != nil {
		p.frame.pins.Add(-1)
	}
	*p = Pin{}
}

// A Tier is safe for concurrent use.
type Tier struct {
	arena, table blockdev.Arena
	partitions   []partition
	closed       atomic.Bool
}

// New returns a tier that takes at most size bytes, its table included, but
// no less than a few frames.
func New(size int64) (*Tier, error) {
	count := int(min(max(size/minPartitionBytes, 1), maxPartitions))
	frameBytes := MaxItemBytes
	if size >= minSharingBytes {
		frameBytes = hugePageBytes
	}
	slotsPerFrame := frameBytes / bytesPerSlot
	frames := min(max(int(size)/count/(frameBytes+slotsPerFrame*(slotBytes+4)), minFrames), math.MaxUint16)

	arena, err := blockdev.NewHugeArena(count*frames*frameBytes + hugePageBytes)
	if err != nil {
		return nil, err
	}
	table, err := blockdev.NewHugeArena(count * frames * slotsPerFrame * slotBytes)
	if err != nil {
		arena.Free()
		return nil, err
	}
	slots := unsafe.Slice((*slot)(unsafe.Pointer(unsafe.SliceData(table))), len(table)/slotBytes)

	t := &Tier{arena: arena, table: table, partitions: make([]partition, count)}
	aligned := arena[-uintptr(unsafe.Pointer(unsafe.SliceData(arena)))%hugePageBytes:]
	shares := frameBytes == hugePageBytes && replacePages(aligned[:frameBytes]) == nil
	for i := range t.partitions {
		p := &t.partitions[i]
		p.init(aligned[i*frames*frameBytes:][:frames*frameBytes], frameBytes, slots[i*frames*slotsPerFrame:][:frames*slotsPerFrame])
		if shares {
			p.maxSharedFrames = frames / sharedPart
		}
	}
	return t, nil
}

// route returns an item's partition, and a hash that is independent of it.
func (t *Tier) route(id ID) (*partition, uint64) {
	hash := (uint64(id.Position) ^ uint64(id.Drive)<<56 ^ uint64(id.Form)<<61) * 0x9e3779b97f4a7c15
	hash += uint64(id.Start) * 0xc2b2ae3d27d4eb4f
	hash = (hash ^ hash>>32) * 0xd6e8feb86659fd93
	i, rest := bits.Mul64(hash, uint64(len(t.partitions)))
	return &t.partitions[i], rest
}

// Get pins an item.
func (t *Tier) Get(id ID) (Pin, bool) {
	p, hash := t.route(id)
	return p.get(id, hash)
}

// Add copies verified bytes in and pins them. It declines if every frame that
// it could reuse is pinned.
func (t *Tier) Add(id ID, data []byte) (Pin, bool) {
	p, hash := t.route(id)
	return p.add(id, hash, data)
}

// Stats is a snapshot of a Tier.
type Stats struct {
	Hits  int64
	Bytes int64 // in frames that are in use
	Pins  int
	// SharedBytes are in frames that sockets have yet to send from.
	SharedBytes int64
}

// Stats returns a snapshot.
func (t *Tier) Stats() Stats {
	var stats Stats
	for i := range t.partitions {
		t.partitions[i].addStats(&stats)
	}
	return stats
}

// Close makes every later Get and Add fail, and frees the memory. If anything
// is still pinned, the frames stay mapped instead: a leak, but no wrong byte.
func (t *Tier) Close() {
	if t.closed.Swap(true) {
		return
	}
	for i := range t.partitions {
		t.partitions[i].close()
	}
	t.table.Free()
	if t.Stats().Pins == 0 {
		t.arena.Free()
	}
}
