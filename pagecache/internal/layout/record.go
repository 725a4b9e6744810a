package layout

import (
	"bytes"
	"fmt"
	"hash/crc32"
)

// A record is a header and then data. Records are packed without padding.
//
//	0     4        8      9     10    12     14     18      26
//	+-----+--------+------+-----+-----+------+------+-------+-----+------+------+------+
//	| tag | CRC32C | kind | enc | lengths of        | stamp | key | meta | sums | data |
//	|     |        |      |     | key | meta | data |       |     |      |      |      |
//	+-----+--------+------+-----+-----+------+------+-------+-----+------+------+------+
//
// The tag is the same throughout a page, so a scan can find the next record
// after padding or damage. The CRC covers the rest of the header and is salted
// with the record's position. The sums are one CRC32C for each block of data, so
// a range is verified without reading the rest. Byte 9 has flags for
// fields that come before the key. Flag 1 says that the data is zstd frames, and their plain
// length follows (4 bytes). Flag 2 says that an Owner follows, after its length (2).
const (
	fixedHeaderBytes                   = 26
	sumBytes                           = 4
	encodingAt                         = 9
	encodingZstd, encodingOwned        = 1, 2
	plainLengthBytes, ownerLengthBytes = 4, 2

	// BlockBytes is how much data one sum covers.
	BlockBytes = 16 << 10
	// MaxMetaBytes bounds an object's metadata.
	MaxMetaBytes = 8 << 10
	// MaxHeaderBytes bounds all that comes before a record's data.
	MaxHeaderBytes = BlockBytes
)

// Kind says what a record's data is.
type Kind uint8

// The kinds of record.
const (
	KindValue     Kind = 1 + iota // a whole small object
	KindHead                      // the spans of a large or composed object
	KindExtent                    // a piece of a stream, which spans refer to
	KindTombstone                 // nothing; the key is deleted
	KindMarks                     // when objects were last used
	KindReceipt                   // what the open page has flushed so far
	KindRetain                    // an old page stays where it is; see Retain
)

// A Stamp is a sequence number that also tells a time: Unix nanoseconds, plus the
// skew of the ClockStep before it, if any. Each is above all before it.
type Stamp uint64

// A Record is the decoded form. Its slices point into the bytes it came from.
type Record struct {
	Kind  Kind
	Stamp Stamp
	Key   Key
	Meta  []byte
	Sums  []byte
	Data  []byte
	// PlainBytes is zero unless Data is zstd frames. Only values and extents can be.
	PlainBytes int
	// Owner is empty, or from EncodeOwner.
	Owner []byte
}

// SumsBytes returns the length of the sums for that much data.
func SumsBytes(dataBytes int) int { return (dataBytes + BlockBytes - 1) / BlockBytes * sumBytes }

// AppendSums appends the sums of data to dst.
func AppendSums(dst, data []byte) []byte {
	for len(data) > 0 {
		n := min(len(data), BlockBytes)
		dst = le.AppendUint32(dst, crc32.Checksum(data[:n], castagnoli))
		data = data[n:]
	}
	return dst
}

// VerifyBlocks checks whole blocks of a record's data, from block first on.
func VerifyBlocks(sums []byte, first int, data []byte) error {
	for block := first; len(data) > 0; block++ {
		n := min(len(data), BlockBytes)
		if (block+1)*sumBytes > len(sums) || le.Uint32(sums[block*sumBytes:]) != crc32.Checksum(data[:n], castagnoli) {
			return fmt.Errorf("%w data: wrong checksum in block %d", ErrCorrupt, block)
		}
		data = data[n:]
	}
	return nil
}

// HeaderBytes returns the length of all that comes before the data.
func (r *Record) HeaderBytes() int {
	return fixedHeaderBytes + min(r.PlainBytes, 1)*plainLengthBytes + min(len(r.Owner), 1)*ownerLengthBytes +
		len(r.Owner) + len(r.Key) + len(r.Meta) + len(r.Sums)
}

// Bytes returns the encoded length.
func (r *Record) Bytes() int { return r.HeaderBytes() + len(r.Data) }

// Tag returns the number that each record of a page starts with.
func (s *Superblock) Tag(page Generation) uint32 {
	return uint32(s.salt(s.Start(page))>>32) | 1 // Never zero, which padding is made of.
}

// TagOf returns the tag of the record that raw may start with.
func TagOf(raw []byte) uint32 { return le.Uint32(raw) }

// EncodeRecord writes r into dst, which will lie at the given position.
func (s *Superblock) EncodeRecord(dst []byte, at Position, r *Record) {
	page, _ := s.Locate(at)
	le.PutUint32(dst, s.Tag(page))
	dst[8], dst[encodingAt] = byte(r.Kind), 0
	le.PutUint16(dst[10:], uint16(len(r.Key)))
	le.PutUint16(dst[12:], uint16(len(r.Meta)))
	le.PutUint32(dst[14:], uint32(len(r.Data)))
	le.PutUint64(dst[18:], uint64(r.Stamp))
	end := fixedHeaderBytes
	if r.PlainBytes > 0 {
		le.PutUint32(dst[end:], uint32(r.PlainBytes))
		dst[encodingAt], end = encodingZstd, end+plainLengthBytes
	}
	if len(r.Owner) > 0 {
		le.PutUint16(dst[end:], uint16(len(r.Owner)))
		dst[encodingAt] |= encodingOwned
		end += ownerLengthBytes + copy(dst[end+ownerLengthBytes:], r.Owner)
	}
	end += copy(dst[end:], r.Key)
	end += copy(dst[end:], r.Meta)
	end += copy(dst[end:], r.Sums)
	le.PutUint32(dst[4:], s.checksum(at, dst[8:end]))
	copy(dst[end:], r.Data)
}

// ParseRecord splits bytes that were verified before. Data is as much of the
// record's data as raw holds.
func ParseRecord(raw []byte) Record {
	key, meta, sums, data, end := fieldOffsets(raw)
	r := Record{
		Kind:  Kind(raw[8]),
		Stamp: Stamp(le.Uint64(raw[18:])),
		Key:   raw[key:meta],
		Meta:  raw[meta:sums],
		Sums:  raw[sums:data],
		Data:  raw[data:min(end, len(raw))],
	}
	if raw[encodingAt]&encodingZstd != 0 {
		r.PlainBytes = int(le.Uint32(raw[fixedHeaderBytes:]))
	}
	if raw[encodingAt]&encodingOwned != 0 {
		r.Owner = raw[ownerOffset(raw)+ownerLengthBytes : key]
	}
	return r
}

func ownerOffset(raw []byte) int {
	return fixedHeaderBytes + int(raw[encodingAt]&encodingZstd)*plainLengthBytes
}

func fieldOffsets(raw []byte) (key, meta, sums, data, end int) {
	dataBytes := int(le.Uint32(raw[14:]))
	if key = ownerOffset(raw); raw[encodingAt]&encodingOwned != 0 {
		// A header that is cut short has its data beyond raw either way.
		if key += ownerLengthBytes; key <= len(raw) {
			key += int(le.Uint16(raw[key-ownerLengthBytes:]))
		}
	}
	meta = key + int(le.Uint16(raw[10:]))
	sums = meta + int(le.Uint16(raw[12:]))
	data = sums + SumsBytes(dataBytes)
	return key, meta, sums, data, data + dataBytes
}

// VerifyHeader checks that raw starts with the header that was written at the
// given position, and returns the length of its whole record.
func (s *Superblock) VerifyHeader(raw []byte, at Position) (recordBytes int, err error) {
	if page, _ := s.Locate(at); len(raw) >= fixedHeaderBytes && le.Uint32(raw) == s.Tag(page) {
		_, _, _, data, end := fieldOffsets(raw)
		if data <= len(raw) && le.Uint32(raw[4:]) == s.checksum(at, raw[8:data]) {
			return end, nil
		}
	}
	return 0, fmt.Errorf("%w record header", ErrCorrupt)
}

// DecodeRecord verifies the header in raw and as much data as follows it,
// which must be whole blocks or all of it.
func (s *Superblock) DecodeRecord(raw []byte, at Position) (Record, error) {
	if _, err := s.VerifyHeader(raw, at); err != nil {
		return Record{}, err
	}
	r := ParseRecord(raw)
	if flags := raw[encodingAt]; flags > encodingZstd|encodingOwned || flags&encodingOwned != 0 && len(r.Owner) == 0 ||
		flags&encodingZstd != 0 && (r.PlainBytes == 0 || r.PlainBytes > MaxExtentBytes) {
		return Record{}, fmt.Errorf("%w record: encoding %d, of %d plain bytes", ErrCorrupt, raw[encodingAt], r.PlainBytes)
	}
	return r, VerifyBlocks(r.Sums, 0, r.Data)
}

// NextRecord finds the first sound header in a page's bytes at or after from.
// It returns the record's bounds; its data is not verified.
func (s *Superblock) NextRecord(raw []byte, page Generation, from int) (start, end int, found bool) {
	tag := le.AppendUint32(make([]byte, 0, 4), s.Tag(page))
	for start = from; ; start++ {
		skip := bytes.Index(raw[start:], tag)
		if skip < 0 {
			return 0, 0, false
		}
		start += skip
		if n, err := s.VerifyHeader(raw[start:], s.Start(page)+Position(start)); err == nil && start+n <= len(raw) {
			return start, start + n, true
		}
	}
}
