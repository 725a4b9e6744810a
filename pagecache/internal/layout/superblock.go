// Package layout owns the bytes on the device: superblock, anchor, keys, records,
// spans, summaries and their checksums. It does no I/O. Integers are
// little-endian. A change to any encoding here needs a new Version.
package layout

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"time"

	"rackcache/blockdev"
)

const (
	// Version is the format that this build writes.
	Version = 2
	// RingVersion is the format before it, in which a page's generation decided
	// its slot. Its pages are valid in Version as they are.
	RingVersion = 1
)

const (
	// MaxPageBytes is the page size of every store of 512 MiB or more. Smaller
	// stores get smaller pages, because reclaim keeps about three of them free.
	MaxPageBytes = 16 << 20
	minPageBytes = 512 << 10
	minPages     = 32

	// MinCapacity is the size of the smallest store.
	MinCapacity = minPages * minPageBytes
	// MaxCapacity keeps an object's size within an index entry.
	MaxCapacity = 1 << 48
)

// The superblock is one sector. It changes only when the store is upgraded, grows or
// joins a set. The magic, version and checksum keep their places in every version.
//
//	0       16        20          24         32        40   56          72
//	+-------+---------+-----------+----------+---------+----+-----------+
//	| magic | version | page size | capacity | created | id | hash seed |
//	+-------+---------+-----------+----------+---------+----+-----------+
//	72            80               88    4092
//	+-------------+----------------+-----+--------+
//	| spare bytes | first capacity | 0.. | CRC32C |
//	+-------------+----------------+-----+--------+
const (
	SuperblockBytes = blockdev.Alignment
	magic           = "rackcache store\n"
	superblockSumAt = SuperblockBytes - 4
)

// SuperblockOffsets are the places of the two copies, far enough apart that
// one bad spot does not take both. The anchors lie between them.
var SuperblockOffsets = [2]int64{0, minPageBytes - SuperblockBytes}

var (
	// ErrNoMagic reports a sector that is not a superblock at all.
	ErrNoMagic = errors.New("no rackcache store")
	// ErrVersion reports a format that this build does not know.
	ErrVersion = errors.New("unknown store format")
	// ErrCorrupt reports bytes that fail a checksum or make no sense.
	ErrCorrupt = errors.New("damaged")
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// A Position is a byte's address in the endless log: its page's generation
// times the page size, plus its offset. Later records have higher positions.
type Position uint64

// A Generation numbers a page of the endless log. No number is used twice.
type Generation uint64

// A Slot is a place for a page on the device. Any page may lie in any slot.
type Slot uint32

// NoSlot is the slot of a page that does not exist, or cannot be found.
const NoSlot = ^Slot(0)

// A Page is a page of the log, and where it lies.
type Page struct {
	Generation Generation
	Slot       Slot
}

// A Superblock identifies a store and fixes its geometry.
type Superblock struct {
	Version   int
	PageBytes int
	Capacity  int64
	Created   time.Time
	ID        [16]byte
	// HashSeed is the same on all devices of a set, and so identifies it.
	HashSeed [16]byte
	// SpareBytes of the device were left unused on purpose.
	SpareBytes int64
	// FirstCapacity is the capacity before the store first grew, or zero if it never has.
	FirstCapacity int64
}

// NewSuperblock describes a new store with a fresh identity.
func NewSuperblock(capacity int64) (*Superblock, error) {
	if capacity < MinCapacity || capacity > MaxCapacity {
		return nil, fmt.Errorf("a store holds from 16 MiB to 256 TiB, not %d bytes", capacity)
	}
	s := &Superblock{Version: Version, PageBytes: MaxPageBytes, Capacity: capacity, Created: time.Now()}
	for capacity/int64(s.PageBytes) < minPages {
		s.PageBytes /= 2
	}
	rand.Read(s.ID[:])
	rand.Read(s.HashSeed[:])
	return s, nil
}

// Encode fills one sector.
func (s *Superblock) Encode(sector []byte) {
	clear(sector)
	copy(sector, magic)
	le.PutUint32(sector[16:], uint32(s.Version))
	le.PutUint32(sector[20:], uint32(s.PageBytes))
	le.PutUint64(sector[24:], uint64(s.Capacity))
	le.PutUint64(sector[32:], uint64(s.Created.UnixNano()))
	copy(sector[40:], s.ID[:])
	copy(sector[56:], s.HashSeed[:])
	le.PutUint64(sector[72:], uint64(s.SpareBytes))
	le.PutUint64(sector[80:], uint64(s.FirstCapacity))
	le.PutUint32(sector[superblockSumAt:], crc32.Checksum(sector[:superblockSumAt], castagnoli))
}

// DecodeSuperblock reads one sector. Its error is both ErrVersion and
// ErrCorrupt when the version is unknown and the checksum fails as well.
func DecodeSuperblock(sector []byte) (*Superblock, error) {
	if len(sector) != SuperblockBytes || !bytes.HasPrefix(sector, []byte(magic)) {
		return nil, ErrNoMagic
	}
	var badVersion, badSum error
	version := int(le.Uint32(sector[16:]))
	if version < RingVersion || version > Version {
		badVersion = fmt.Errorf("%w: found version %d, this build reads up to version %d", ErrVersion, version, Version)
	}
	if le.Uint32(sector[superblockSumAt:]) != crc32.Checksum(sector[:superblockSumAt], castagnoli) {
		badSum = fmt.Errorf("%w superblock: wrong checksum", ErrCorrupt)
	}
	if err := errors.Join(badVersion, badSum); err != nil {
		return nil, err
	}
	s := &Superblock{
		Version:       version,
		PageBytes:     int(le.Uint32(sector[20:])),
		Capacity:      int64(le.Uint64(sector[24:])),
		Created:       time.Unix(0, int64(le.Uint64(sector[32:]))),
		ID:            [16]byte(sector[40:]),
		HashSeed:      [16]byte(sector[56:]),
		SpareBytes:    int64(le.Uint64(sector[72:])),
		FirstCapacity: int64(le.Uint64(sector[80:])),
	}
	if s.PageBytes < minPageBytes || s.PageBytes > MaxPageBytes || bits.OnesCount(uint(s.PageBytes)) != 1 ||
		s.Capacity/int64(s.PageBytes) < minPages || s.Capacity > MaxCapacity {
		return nil, fmt.Errorf("%w superblock: %d-byte pages in %d bytes", ErrCorrupt, s.PageBytes, s.Capacity)
	}
	return s, nil
}

// Slots returns how many pages the device has room for, beside the superblock's.
func (s *Superblock) Slots() Slot { return Slot(s.Capacity/int64(s.PageBytes) - 1) }

// Start returns the position of a page's first byte.
func (s *Superblock) Start(page Generation) Position { return Position(page) * Position(s.PageBytes) }

// Locate splits a position into its page and its offset there.
func (s *Superblock) Locate(at Position) (page Generation, offset int) {
	return Generation(at >> bits.TrailingZeros(uint(s.PageBytes))), int(at) & (s.PageBytes - 1)
}

// SlotOffset returns where a slot lies on the device.
func (s *Superblock) SlotOffset(slot Slot) int64 { return (1 + int64(slot)) * int64(s.PageBytes) }

// salt is a number that no client can know and that differs from place to
// place and store to store. Checksums start from it, so a record is valid only
// where and when it was written: not on a later lap, and not inside an upload.
func (s *Superblock) salt(at Position) uint64 {
	return mix(uint64(at)^le.Uint64(s.ID[:])) ^ le.Uint64(s.ID[8:])
}

func (s *Superblock) checksum(at Position, data []byte) uint32 {
	return crc32.Update(uint32(s.salt(at)), castagnoli, data)
}
