package layout

import "fmt"

// An Entry is all that start-up and reclaim need to know of a record. A page's
// summary is the entries of its records, in order.
//
//	0             12       16            20              22     23
//	+-------------+--------+-------------+---------------+------+---------+
//	| fingerprint | offset | data length | header length | kind | ordered |
//	+-------------+--------+-------------+---------------+------+---------+
//
// If ordered, the stamp (8 bytes), the key's length (2) and the key follow.
// For a head, its data follows that.
type Entry struct {
	Fingerprint Fingerprint
	Position    Position
	Kind        Kind
	HeaderBytes int
	DataBytes   int

	OrderedKey Key    // nil unless the key is ordered
	Stamp      Stamp  // only beside OrderedKey
	Spans      []byte // nil unless it is a head
}

const fixedEntryBytes = 24

// Describe returns the entry for a record, without its position.
func Describe(r *Record, fingerprint Fingerprint) Entry {
	e := Entry{Fingerprint: fingerprint, Kind: r.Kind, HeaderBytes: r.HeaderBytes(), DataBytes: len(r.Data)}
	if r.Key.Ordered() {
		e.OrderedKey, e.Stamp = r.Key, r.Stamp
	}
	if r.Kind == KindHead {
		e.Spans = r.Data
	}
	return e
}

// RecordBytes returns the length of the record.
func (e *Entry) RecordBytes() int { return e.HeaderBytes + e.DataBytes }

// Bytes returns the encoded length of the entry.
func (e *Entry) Bytes() int {
	if e.OrderedKey == nil {
		return fixedEntryBytes + len(e.Spans)
	}
	return fixedEntryBytes + 10 + len(e.OrderedKey) + len(e.Spans)
}

// AppendEntry appends e to a summary.
func (s *Superblock) AppendEntry(summary []byte, e *Entry) []byte {
	_, offset := s.Locate(e.Position)
	summary = le.AppendUint64(summary, e.Fingerprint.High)
	summary = le.AppendUint32(summary, e.Fingerprint.Low)
	summary = le.AppendUint32(summary, uint32(offset))
	summary = le.AppendUint32(summary, uint32(e.DataBytes))
	summary = le.AppendUint16(summary, uint16(e.HeaderBytes))
	if e.OrderedKey == nil {
		summary = append(summary, byte(e.Kind), 0)
	} else {
		summary = append(summary, byte(e.Kind), 1)
		summary = le.AppendUint64(summary, uint64(e.Stamp))
		summary = le.AppendUint16(summary, uint16(len(e.OrderedKey)))
		summary = append(summary, e.OrderedKey...)
	}
	return append(summary, e.Spans...)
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

func (s *Superblock) decodeEntry(e *Entry, raw []byte, page Generation) bool {
	if len(raw) < fixedEntryBytes {
		return false
	}
	offset := int(le.Uint32(raw[12:]))
	*e = Entry{
		Fingerprint: Fingerprint{le.Uint64(raw), le.Uint32(raw[8:])},
		Position:    s.Start(page) + Position(offset),
		DataBytes:   int(le.Uint32(raw[16:])),
		HeaderBytes: int(le.Uint16(raw[20:])),
		Kind:        Kind(raw[22]),
	}
	rest := raw[fixedEntryBytes:]
	if raw[23] != 0 {
		if len(rest) < 10 || len(rest) < 10+int(le.Uint16(rest[8:])) {
			return false
		}
		e.Stamp, e.OrderedKey = Stamp(le.Uint64(rest)), rest[10:][:le.Uint16(rest[8:])]
		rest = rest[10+len(e.OrderedKey):]
	}
	if e.Kind == KindHead {
		if len(rest) < e.DataBytes {
			return false
		}
		e.Spans = rest[:e.DataBytes]
	}
	return e.Kind >= KindValue && e.Kind <= KindMarks && e.HeaderBytes >= fixedHeaderBytes &&
		offset+e.RecordBytes() <= s.PageBytes
}
