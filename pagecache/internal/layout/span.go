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
//
// Offsets and sizes are those of plain bytes, also where extents are compressed one by one.
// If the extent size has its top bit set, the extents together hold one zstd stream
// instead, and its stored and its plain length follow in 4 bytes each.
type Span struct {
	Stream      Stamp
	Offset      int64
	Length      int64
	ExtentBytes int32
	Zstd        ZstdStream
}

// A ZstdStream is the lengths of a stream that is stored as its client compressed it.
type ZstdStream struct{ StoredBytes, PlainBytes int32 }

const (
	// SpanBytes is the encoded length of a Span, without those of a ZstdStream.
	SpanBytes = 28

	zstdStreamBytes = 8
	zstdStreamFlag  = 1 << 31
)

// IsZstd reports whether the span's extents hold one zstd stream.
func (s Span) IsZstd() bool { return s.Zstd.StoredBytes != 0 }

// IsWholeZstdStream reports whether the span is all of such a stream.
func (s Span) IsWholeZstdStream() bool { return s.IsZstd() && s.Length == int64(s.Zstd.PlainBytes) }

// Frames returns the span of all that is stored of a zstd stream.
func (s Span) Frames() Span {
	return Span{Stream: s.Stream, Length: int64(s.Zstd.StoredBytes), ExtentBytes: s.ExtentBytes}
}

// Extents yields the ordinal of each extent that the span needs.
func (s Span) Extents() iter.Seq[uint32] {
	if s.IsZstd() {
		s = s.Frames()
	}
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
		if !s.IsZstd() {
			data = le.AppendUint32(data, uint32(s.ExtentBytes))
			continue
		}
		data = le.AppendUint32(data, uint32(s.ExtentBytes)|zstdStreamFlag)
		data = le.AppendUint32(le.AppendUint32(data, uint32(s.Zstd.StoredBytes)), uint32(s.Zstd.PlainBytes))
	}
	return data
}

// DecodeSpans reads a head's data, and adds up the object's size.
func DecodeSpans(data []byte) (spans []Span, size int64, err error) {
	spans = make([]Span, 0, len(data)/SpanBytes)
	for len(data) > 0 {
		s, rest, sound := decodeSpan(data)
		if !sound || s.Length >= MaxCapacity-size {
			return nil, 0, fmt.Errorf("%w head: span %+v, %d bytes from its end", ErrCorrupt, s, len(data))
		}
		spans, size, data = append(spans, s), size+s.Length, rest
	}
	return spans, size, nil
}

func decodeSpan(data []byte) (s Span, rest []byte, sound bool) {
	if len(data) < SpanBytes {
		return s, nil, false
	}
	extentBytes, rest := le.Uint32(data[24:]), data[SpanBytes:]
	s = Span{Stream: Stamp(le.Uint64(data)), Offset: int64(le.Uint64(data[8:])), Length: int64(le.Uint64(data[16:])), ExtentBytes: int32(extentBytes &^ zstdStreamFlag)}
	sound = s.ExtentBytes > 0 && s.Offset >= 0 && s.Offset <= MaxCapacity && s.Length > 0 && s.Length < MaxCapacity &&
		(s.Offset+s.Length)/int64(s.ExtentBytes) <= math.MaxUint32
	if extentBytes&zstdStreamFlag == 0 {
		return s, rest, sound
	} else if len(rest) < zstdStreamBytes {
		return s, nil, false
	}
	s.Zstd = ZstdStream{int32(le.Uint32(rest)), int32(le.Uint32(rest[4:]))}
	return s, rest[zstdStreamBytes:], sound && s.Zstd.StoredBytes > 0 && s.Offset+s.Length <= int64(s.Zstd.PlainBytes)
}
