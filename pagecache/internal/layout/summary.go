package layout

import (
	"cmp"
	"fmt"
)

// An Entry is all that start-up and reclaim need to know of a record. A page's
// summary is the entries of its records, in order.
//
//	0             12       16            20              22     23
//	+-------------+--------+-------------+---------------+------+---------+
//	| fingerprint | offset | data length | header length | kind | flags   |
//	+-------------+--------+-------------+---------------+------+---------+
//
// Flag 2 says that the data is compressed: its plain length follows (4 bytes). Flag 4 says
// that the record has an owner, whose tag follows (4). Flag 1 says
// that the key is ordered: the stamp (8), the key's length (2) and the key come next. The
// other flags are reserved for further such fields. For a head or a retain record, its
// data comes last.
type Entry struct {
	Fingerprint Fingerprint
	Position    Position
	Kind        Kind
	HeaderBytes int
	DataBytes   int
	PlainBytes  int // as in Record
	Owner       OwnerTag

	OrderedKey Key    // nil unless the key is ordered
	Stamp      Stamp  // only beside OrderedKey
	Data       []byte // nil unless it is a head or a retain record
}

const (
	// FixedEntryBytes is the length of an entry without its optional fields.
	FixedEntryBytes = 24

	kindAt, flagsAt                        = 22, 23
	flagOrdered, flagCompressed, flagOwned = 1, 2, 4
)

func (k Kind) dataInSummary() bool { return k == KindHead || k == KindRetain }

// Describe returns the entry for a record, without its position.
func Describe(r *Record, fingerprint Fingerprint) Entry {
	e := Entry{Fingerprint: fingerprint, Kind: r.Kind, HeaderBytes: r.HeaderBytes(), DataBytes: len(r.Data), PlainBytes: r.PlainBytes, Owner: tagOfOwner(r.Owner)}
	if r.Key.Ordered() {
		e.OrderedKey, e.Stamp = r.Key, r.Stamp
	}
	if r.Kind.dataInSummary() {
		e.Data = r.Data
	}
	return e
}

// RecordBytes returns the length of the record.
func (e *Entry) RecordBytes() int { return e.HeaderBytes + e.DataBytes }

// Bytes returns the encoded length of the entry.
func (e *Entry) Bytes() int {
	bytes := FixedEntryBytes + min(e.PlainBytes, 1)*plainLengthBytes + int(min(e.Owner, 1))*OwnerTagBytes + len(e.Data)
	if e.OrderedKey != nil {
		bytes += 10 + len(e.OrderedKey)
	}
	return bytes
}

// Size returns the length of the data as readers see it.
func (e *Entry) Size() int { return cmp.Or(e.PlainBytes, e.DataBytes) }

// AppendEntry appends e to a summary.
func (s *Superblock) AppendEntry(summary []byte, e *Entry) []byte {
	_, offset := s.Locate(e.Position)
	summary = le.AppendUint64(summary, e.Fingerprint.High)
	summary = le.AppendUint32(summary, e.Fingerprint.Low)
	summary = le.AppendUint32(summary, uint32(offset))
	summary = le.AppendUint32(summary, uint32(e.DataBytes))
	summary = le.AppendUint16(summary, uint16(e.HeaderBytes))
	summary = append(summary, byte(e.Kind), 0)
	flags := len(summary) - 1
	if e.PlainBytes > 0 {
		summary[flags] |= flagCompressed
		summary = le.AppendUint32(summary, uint32(e.PlainBytes))
	}
	if e.Owner != 0 {
		summary[flags] |= flagOwned
		summary = le.AppendUint32(summary, uint32(e.Owner))
	}
	if e.OrderedKey != nil {
		summary[flags] |= flagOrdered
		summary = le.AppendUint64(summary, uint64(e.Stamp))
		summary = le.AppendUint16(summary, uint16(len(e.OrderedKey)))
		summary = append(summary, e.OrderedKey...)
	}
	return append(summary, e.Data...)
}

// EachEntry calls visit for each entry of a page's summary. The Entry is reused.
func (s *Superblock) EachEntry(summary []byte, page Generation, visit func(*Entry)) error {
	var e Entry
	for len(summary) > 0 {
		if !s.decodeEntry(&e, summary, page) {
			return fmt.Errorf("%w summary: malformed entry", ErrCorrupt)
		}
		summary = summary[e.Bytes():]
		visit(&e)
	}
	return nil
}

// A Lane is a share of all fingerprints, so that several goroutines can each go
// through one summary and never meet at a key.
type Lane [256]bool

// Has reports whether the lane takes a fingerprint with these high 8 bytes.
func (l *Lane) Has(fingerprintHigh uint64) bool { return l[byte(fingerprintHigh)] }

// EachEntryIn is EachEntry for one lane, or all if it is nil, of a summary that
// EachEntry has accepted. It numbers the entries from 0, those of other lanes too.
func (s *Superblock) EachEntryIn(lane *Lane, summary []byte, page Generation, visit func(ordinal int, e *Entry)) {
	var e Entry
	for ordinal := 0; len(summary) >= FixedEntryBytes; ordinal++ {
		mine := lane == nil || lane.Has(le.Uint64(summary))
		if flags := summary[flagsAt]; !mine && flags&flagOrdered == 0 && !Kind(summary[kindAt]).dataInSummary() {
			summary = summary[FixedEntryBytes+int(flags/flagCompressed&1)*plainLengthBytes+int(flags/flagOwned&1)*OwnerTagBytes:]
			continue
		}
		if !s.decodeEntry(&e, summary, page) {
			return
		}
		if summary = summary[e.Bytes():]; mine {
			visit(ordinal, &e)
		}
	}
}

func (s *Superblock) decodeEntry(e *Entry, raw []byte, page Generation) bool {
	if len(raw) < FixedEntryBytes {
		return false
	}
	offset := int(le.Uint32(raw[12:]))
	*e = Entry{
		Fingerprint: Fingerprint{le.Uint64(raw), le.Uint32(raw[8:])},
		Position:    s.Start(page) + Position(offset),
		DataBytes:   int(le.Uint32(raw[16:])),
		HeaderBytes: int(le.Uint16(raw[20:])),
		Kind:        Kind(raw[kindAt]),
	}
	rest := raw[FixedEntryBytes:]
	if raw[flagsAt]&flagCompressed != 0 {
		if len(rest) < plainLengthBytes || e.Kind != KindValue && e.Kind != KindExtent {
			return false
		}
		if e.PlainBytes, rest = int(le.Uint32(rest)), rest[plainLengthBytes:]; e.PlainBytes == 0 || e.PlainBytes > MaxExtentBytes {
			return false
		}
	}
	if raw[flagsAt]&flagOwned != 0 {
		if e.Owner = tagOfOwner(rest); e.Owner == 0 {
			return false
		}
		rest = rest[OwnerTagBytes:]
	}
	if raw[flagsAt]&flagOrdered != 0 {
		if len(rest) < 10 || len(rest) < 10+int(le.Uint16(rest[8:])) {
			return false
		}
		e.Stamp, e.OrderedKey = Stamp(le.Uint64(rest)), rest[10:][:le.Uint16(rest[8:])]
		rest = rest[10+len(e.OrderedKey):]
	}
	if e.Kind.dataInSummary() {
		if len(rest) < e.DataBytes {
			return false
		}
		e.Data = rest[:e.DataBytes]
	}
	return e.Kind >= KindValue && e.Kind <= KindRetain && e.Kind != KindReceipt && raw[flagsAt]&^(flagOrdered|flagCompressed|flagOwned) == 0 &&
		e.HeaderBytes >= fixedHeaderBytes && offset+e.RecordBytes() <= s.PageBytes
}
