package layout

import (
	"fmt"
	"iter"
	"math"
)

// MaxExtentBytes is the largest extent. With its header and the sectors that it
// straddles it fits a 512 KiB buffer, and 33 of them fill 99.9% of a page.
const MaxExtentBytes = 512<<10 - BlockBytes

// ExtentBytes returns the size of a full extent in this store.
func (s *Superblock) ExtentBytes() int { return max(BlockBytes, s.PageBytes/32-BlockBytes) }

// MaxSpans returns how many spans one head may list.
func (s *Superblock) MaxSpans() int { return s.PageBytes / 8 / SpanBytes }

// A Span is a range of a stream. A stream is a run of extents, all but the last
// of the same size. Spans name extents and not positions, so reclaim moves an
// extent without touching the heads that share it.
//
//	0        8        16       24            28
//	+--------+--------+--------+-------------+
//	| stream | offset | length | extent size |
//	+--------+--------+--------+-------------+
type Span struct {
	Stream      Stamp
	Offset      int64
	Length      int64
	ExtentBytes int32
}

// SpanBytes is the encoded length of a Span.
const SpanBytes = 28

// Extents yields the ordinal of each extent that the span touches.
func (s Span) Extents() iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		size := int64(s.ExtentBytes)
		for ordinal := s.Offset / size; ordinal*size < s.Offset+s.Length; ordinal++ {
			if !yield(uint32(ordinal)) {
				return
			}
		}
	}
}

// EncodeSpans returns a head's data.
func EncodeSpans(spans []Span) []byte {
	data := make([]byte, 0, len(spans)*SpanBytes)
	for _, s := range spans {
		data = le.AppendUint64(data, uint64(s.Stream))
		data = le.AppendUint64(data, uint64(s.Offset))
		data = le.AppendUint64(data, uint64(s.Length))
		data = le.AppendUint32(data, uint32(s.ExtentBytes))
	}
	return data
}

// DecodeSpans reads a head's data, and adds up the object's size.
func DecodeSpans(data []byte) (spans []Span, size int64, err error) {
	if len(data)%SpanBytes != 0 {
		return nil, 0, fmt.Errorf("%w head: %d bytes of spans", ErrCorrupt, len(data))
	}
	spans = make([]Span, 0, len(data)/SpanBytes)
	for ; len(data) > 0; data = data[SpanBytes:] {
		s := Span{Stamp(le.Uint64(data)), int64(le.Uint64(data[8:])), int64(le.Uint64(data[16:])), int32(le.Uint32(data[24:]))}
		if s.ExtentBytes <= 0 || s.Offset < 0 || s.Offset > MaxCapacity || s.Length <= 0 || s.Length >= MaxCapacity-size ||
			(s.Offset+s.Length)/int64(s.ExtentBytes) > math.MaxUint32 {
			return nil, 0, fmt.Errorf("%w head: span %+v", ErrCorrupt, s)
		}
		spans, size = append(spans, s), size+s.Length
	}
	return spans, size, nil
}
