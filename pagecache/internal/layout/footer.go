package layout

import "fmt"

// A Checkpoint is the state that no record implies.
type Checkpoint struct {
	// Tail is the oldest page in use. What was worth keeping from older pages
	// was flushed before this checkpoint was written.
	Tail Generation
	// Clock counts uploads, in ticks; see Mark.
	Clock uint64
	// Stamp is at least that of every earlier record.
	Stamp Stamp
	// RetainTail says that the retain records before it are spent, as all those
	// before Tail are. Footers leave it out, and so does format 1.
	RetainTail Position
}

// Latest returns the later of two checkpoints. Each field only ever grows.
func (c Checkpoint) Latest(other Checkpoint) Checkpoint {
	return Checkpoint{max(c.Tail, other.Tail), max(c.Clock, other.Clock), max(c.Stamp, other.Stamp), max(c.RetainTail, other.RetainTail)}
}

const checkpointBytes = 24

func (c Checkpoint) append(dst []byte) []byte {
	return le.AppendUint64(le.AppendUint64(le.AppendUint64(dst, uint64(c.Tail)), c.Clock), uint64(c.Stamp))
}

func decodeCheckpoint(raw []byte) Checkpoint {
	return Checkpoint{Tail: Generation(le.Uint64(raw)), Clock: le.Uint64(raw[8:]), Stamp: Stamp(le.Uint64(raw[16:]))}
}

// A Footer is the last bytes of a sealed page. The summary lies right before it.
//
//	0            8            32        36             40               44            48
//	+------------+------------+---------+--------------+----------------+-------------+--------+
//	| generation | checkpoint | entries | record bytes | summary length | summary CRC | CRC32C |
//	+------------+------------+---------+--------------+----------------+-------------+--------+
type Footer struct {
	Page Generation
	Checkpoint
	Entries      int
	RecordBytes  int
	SummaryBytes int
	summarySum   uint32
}

// FooterBytes is the encoded length of a Footer.
const FooterBytes = 52

// Seal writes the summary and its footer at the end of raw.
func (s *Superblock) Seal(raw []byte, f Footer, summary []byte) {
	at := len(raw) - FooterBytes
	copy(raw[at-len(summary):], summary)
	footer := f.append(le.AppendUint64(raw[at:at], uint64(f.Page)))
	footer = le.AppendUint32(footer, uint32(f.Entries))
	footer = le.AppendUint32(footer, uint32(f.RecordBytes))
	footer = le.AppendUint32(footer, uint32(len(summary)))
	footer = le.AppendUint32(footer, s.checksum(s.Start(f.Page), summary))
	le.PutUint32(raw[at+len(footer):], s.checksum(s.Start(f.Page+1)-FooterBytes, footer))
}

// DecodeFooter reads the footer at the end of raw.
func (s *Superblock) DecodeFooter(raw []byte) (Footer, error) {
	if len(raw) >= FooterBytes {
		raw = raw[len(raw)-FooterBytes:]
		f := Footer{
			Page:         Generation(le.Uint64(raw)),
			Checkpoint:   decodeCheckpoint(raw[8:]),
			Entries:      int(le.Uint32(raw[32:])),
			RecordBytes:  int(le.Uint32(raw[36:])),
			SummaryBytes: int(le.Uint32(raw[40:])),
			summarySum:   le.Uint32(raw[44:]),
		}
		if le.Uint32(raw[48:]) == s.checksum(s.Start(f.Page+1)-FooterBytes, raw[:48]) &&
			f.Tail <= f.Page && f.SummaryBytes <= s.PageBytes-FooterBytes && f.Entries <= f.SummaryBytes/FixedEntryBytes {
			return f, nil
		}
	}
	return Footer{}, fmt.Errorf("%w page footer", ErrCorrupt)
}

// VerifySummary returns the summary from raw, the end of the footer's page.
func (s *Superblock) VerifySummary(raw []byte, f *Footer) ([]byte, error) {
	if start := len(raw) - FooterBytes - f.SummaryBytes; start >= 0 {
		if summary := raw[start:][:f.SummaryBytes]; s.checksum(s.Start(f.Page), summary) == f.summarySum {
			return summary, nil
		}
	}
	return nil, fmt.Errorf("%w summary: wrong checksum", ErrCorrupt)
}

// NewReceipt returns a receipt. Its data is a checkpoint, and then the entries of
// the records that a flush has just made durable; its metadata is the RetainTail.
// It lets a scan tell a damaged record, whose key must stay a miss, from a torn
// one, which never replaced anything.
func NewReceipt(c Checkpoint, entries []byte) Record {
	data := append(c.append(make([]byte, 0, checkpointBytes+len(entries))), entries...)
	return Record{Kind: KindReceipt, Meta: le.AppendUint64(nil, uint64(c.RetainTail)), Sums: AppendSums(nil, data), Data: data}
}

// DecodeReceipt reads a receipt.
func DecodeReceipt(r *Record) (c Checkpoint, entries []byte, err error) {
	if len(r.Data) < checkpointBytes {
		return Checkpoint{}, nil, fmt.Errorf("%w receipt: %d bytes", ErrCorrupt, len(r.Data))
	}
	if c = decodeCheckpoint(r.Data); len(r.Meta) >= 8 {
		c.RetainTail = Position(le.Uint64(r.Meta))
	}
	return c, r.Data[checkpointBytes:], nil
}
