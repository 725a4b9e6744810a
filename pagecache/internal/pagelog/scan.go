package pagelog

import (
	"rackcache/pagecache/internal/layout"
)

// A scan is what a page without a sound summary turns out to hold: every record
// that a receipt lists, sound or not, and every other one that is sound.
type scan struct {
	Listing
	// end is the offset after the last record that was begun, even a torn one.
	end int
	// receipted is the position after the last record that a receipt lists.
	receipted layout.Position
	// unreceiptedHeads may have outlived their extents in a power cut.
	unreceiptedHeads map[layout.Position]bool
	// readError is set if some sectors could not be read.
	readError error
}

func (r *Ring) scan(image []byte, page layout.Generation) *scan {
	s := &scan{Listing: Listing{Page: page}, unreceiptedHeads: map[layout.Position]bool{}}
	s.readError = r.Salvage(image, page, 0, r.PageBytes)

	var receipts [][]byte
	s.end = r.walk(image, page, 0, func(kind layout.Kind, raw []byte, at layout.Position) {
		if kind != layout.KindReceipt {
			return
		}
		if record, err := r.DecodeRecord(raw, at); err == nil {
			if checkpoint, entries, err := layout.DecodeReceipt(record.Data); err == nil {
				s.Checkpoint, receipts = checkpoint, append(receipts, entries)
			}
		}
	})

	cursor := 0
	for _, entries := range receipts {
		// A receipt that does not parse adds nothing; its records stand on their own.
		_ = r.EachEntry(entries, page, func(e *layout.Entry) {
			if _, offset := r.Locate(e.Position); offset >= cursor {
				r.addSoundRecords(s, image[:offset], cursor)
				s.Summary = r.AppendEntry(s.Summary, e)
				cursor = offset + e.RecordBytes()
				s.receipted = e.Position + layout.Position(e.RecordBytes())
			}
		})
	}
	r.addSoundRecords(s, image[:max(s.end, cursor)], cursor)
	return s
}

func (r *Ring) addSoundRecords(s *scan, image []byte, from int) {
	r.walk(image, s.Page, from, func(kind layout.Kind, raw []byte, at layout.Position) {
		if kind == layout.KindReceipt {
			return
		}
		record, err := r.DecodeRecord(raw, at)
		if err != nil {
			return
		}
		entry := layout.Describe(&record, r.Fingerprint(record.Key))
		entry.Position = at
		s.Summary = r.AppendEntry(s.Summary, &entry)
		s.Checkpoint.Stamp = max(s.Checkpoint.Stamp, record.Stamp)
		if kind == layout.KindHead {
			s.unreceiptedHeads[at] = true
		}
	})
}

// walk visits each record with a sound header, and returns the end of the last.
func (r *Ring) walk(image []byte, page layout.Generation, from int, visit func(layout.Kind, []byte, layout.Position)) int {
	for {
		start, end, found := r.NextRecord(image, page, from)
		if !found {
			return from
		}
		raw := image[start:end]
		visit(layout.ParseRecord(raw).Kind, raw, r.Start(page)+layout.Position(start))
		from = end
	}
}
