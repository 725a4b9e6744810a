package layout

import (
	"fmt"
	"hash/crc32"
)

// A Retain stands for copies of an old page's live records, without the copying:
// the page stays in its slot, and counts as if those records came first in the page
// that holds the retain record.
//
//	0            8      12            16     18
//	+------------+------+-------------+------+------+
//	| generation | slot | summary CRC | mark | dead |
//	+------------+------+-------------+------+------+
type Retain struct {
	Page Page
	// SummarySum identifies the list of entries that Dead counts along. A scan of a
	// damaged page may give another list, which must not be matched against it.
	SummarySum uint32
	// Mark is the youngest among the live records.
	Mark Mark
	Dead Ordinals
}

const fixedRetainBytes = 18

// SummarySum returns a summary's number for Retain.
func SummarySum(summary []byte) uint32 { return crc32.Checksum(summary, castagnoli) }

// Ordinals is a set of a summary's entries, one bit for each, lowest first. It ends
// after its last member, so a page that is all live needs no bytes.
type Ordinals []byte

// Add adds an entry to the set.
func (o *Ordinals) Add(ordinal int) {
	if missing := ordinal/8 + 1 - len(*o); missing > 0 {
		*o = append(*o, make([]byte, missing)...)
	}
	(*o)[ordinal/8] |= 1 << (ordinal % 8)
}

// Has reports whether an entry is in the set.
func (o *Ordinals) Has(ordinal int) bool {
	return ordinal/8 < len(*o) && (*o)[ordinal/8]&(1<<(ordinal%8)) != 0
}

// Record returns the record to append.
func (r *Retain) Record() Record {
	data := le.AppendUint64(make([]byte, 0, fixedRetainBytes+len(r.Dead)), uint64(r.Page.Generation))
	data = le.AppendUint32(le.AppendUint32(data, uint32(r.Page.Slot)), r.SummarySum)
	data = append(le.AppendUint16(data, uint16(r.Mark)), r.Dead...)
	return Record{Kind: KindRetain, Sums: AppendSums(nil, data), Data: data}
}

// DecodeRetain reads a retain record's data. Dead points into it.
func DecodeRetain(data []byte) (Retain, error) {
	if len(data) < fixedRetainBytes {
		return Retain{}, fmt.Errorf("%w retain record: %d bytes", ErrCorrupt, len(data))
	}
	page := Page{Generation(le.Uint64(data)), Slot(le.Uint32(data[8:]))}
	return Retain{page, le.Uint32(data[12:]), Mark(le.Uint16(data[16:])), data[fixedRetainBytes:]}, nil
}
