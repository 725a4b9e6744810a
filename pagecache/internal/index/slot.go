package index

import (
	"encoding/binary"

	"rackcache/pagecache/internal/layout"
)

// A slot is one entry, packed into bits, and holds no pointer. Its zero value is empty.
//
//	2      56     32    16     1         12      50         9        19     19
//	+------+------+-----+------+---------+-------+----------+--------+------+------------+
//	| kind | high | low | mark | unsaved | owner | position | header | size | compressed |
//	+------+------+-----+------+---------+-------+----------+--------+------+------------+
//
// No bit of the fingerprint is lost, as the last 8 of its high part are the shard's number.
// The position is taken modulo PositionRange. A head is never compressed, so its size takes
// both of the last fields. The rare lengths that do not fit are in the shard's map of those,
// and the header's field then has all its bits set.
type slot [slotBytes]byte

const slotBytes = 27

// A field has its first bit above its width, in one constant, so that the compiler
// reduces get and set to a load and some shifts.
type field uint

const (
	kindField       field = 0<<8 | 2
	highField       field = 2<<8 | 56
	lowField        field = 58<<8 | 32
	markField       field = 90<<8 | 16
	unsavedField    field = 106<<8 | 1 // the mark is newer than anything that the log implies
	ownerField      field = 107<<8 | 12
	positionField   field = 119<<8 | 50
	headerField     field = 169<<8 | 9
	sizeField       field = 178<<8 | 19
	compressedField field = 197<<8 | 19
	headSizeField   field = 178<<8 | 38
)

// PositionRange is how far apart the positions in an index may be. It is four times the
// largest device, so only a page that is retained again and again could fall behind by that
// much, and reclaim copies such a page in time.
const PositionRange = layout.Position(1) << (positionField & 0xff)

func (f field) max() uint64 { return 1<<(f&0xff) - 1 }

func (s *slot) get(f field) uint64 {
	at := min(f>>11, slotBytes-8)
	return binary.LittleEndian.Uint64(s[at:]) >> (f>>8 - 8*at) & f.max()
}

func (s *slot) set(f field, value uint64) {
	at := min(f>>11, slotBytes-8)
	word, shift := s[at:], f>>8-8*at
	binary.LittleEndian.PutUint64(word, binary.LittleEndian.Uint64(word)&^(f.max()<<shift)|value&f.max()<<shift)
}

func (s *slot) empty() bool       { return s[0]&byte(kindField.max()) == 0 }
func (s *slot) kind() layout.Kind { return layout.Kind(s.get(kindField)) }
func (s *slot) mark() layout.Mark { return layout.Mark(s.get(markField)) }
func (s *slot) owner() OwnerID    { return OwnerID(s.get(ownerField)) }

// rank orders the slots of a shard. It is the fingerprint's high part without the shard's number.
func (s *slot) rank() uint64 { return s.get(highField) }

func rankOf(high uint64) uint64 { return high / Shards }

func (s *slot) fingerprint(shard int) layout.Fingerprint {
	return layout.Fingerprint{High: s.rank()*Shards + uint64(shard), Low: uint32(s.get(lowField))}
}

// A slotID tells the entries of one shard apart.
type slotID struct {
	rank uint64
	low  uint32
}

func (s *slot) id() slotID { return slotID{s.rank(), uint32(s.get(lowField))} }

// lengths are those of an Entry.
type lengths struct {
	size               int64
	header, compressed int32
}

func (s *slot) hasLongLengths() bool { return s.get(headerField) == headerField.max() }

// fitsSlot reports whether an entry's lengths do.
func (e *Entry) fitsSlot() bool {
	size := sizeField
	if e.Kind == layout.KindHead {
		size = headSizeField
	}
	return uint64(e.HeaderBytes) < headerField.max() && uint64(e.Size) <= size.max() && uint64(e.CompressedBytes) <= compressedField.max()
}

func newSlot(f layout.Fingerprint, e *Entry, mark layout.Mark) (s slot) {
	s.set(kindField, uint64(e.Kind))
	s.set(highField, rankOf(f.High))
	s.set(lowField, uint64(f.Low))
	s.set(markField, uint64(mark))
	s.set(ownerField, uint64(e.Owner))
	s.set(positionField, uint64(e.Position))
	if !e.fitsSlot() {
		s.set(headerField, headerField.max())
		return s
	}
	s.set(headerField, uint64(e.HeaderBytes))
	if e.Kind == layout.KindHead {
		s.set(headSizeField, uint64(e.Size))
	} else {
		s.set(sizeField, uint64(e.Size))
		s.set(compressedField, uint64(e.CompressedBytes))
	}
	return s
}

// position restores the bits that the slot lacks, from the newest position of its shard.
func (s *shard) position(of *slot) layout.Position {
	return s.newest - (s.newest-layout.Position(of.get(positionField)))%PositionRange
}

func (s *shard) entry(of *slot) Entry {
	e := Entry{Kind: of.kind(), Owner: of.owner(), Position: s.position(of), HeaderBytes: int(of.get(headerField))}
	switch {
	case of.hasLongLengths():
		long := s.longLengths[of.id()]
		e.HeaderBytes, e.Size, e.CompressedBytes = int(long.header), long.size, int(long.compressed)
	case e.Kind == layout.KindHead:
		e.Size = int64(of.get(headSizeField))
	default:
		e.Size, e.CompressedBytes = int64(of.get(sizeField)), int(of.get(compressedField))
	}
	return e
}
