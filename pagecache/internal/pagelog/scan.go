package pagelog

import (
	"rackcache/blockdev"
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
	// hasFooter says that sealing had begun.
	hasFooter bool
	bad       BadSectors
}

// scan reads a whole page. Knowing how many entries it must have, if the caller
// does, settles whether unreadable sectors hide any.
func (d *Disk) scan(page layout.Page, entries int) (*scan, error) {
	image, err := blockdev.NewHugeArena(d.PageBytes)
	if err != nil {
		return nil, err
	}
	defer image.Free()
	s := &scan{Listing: Listing{Page: page}, unreceiptedHeads: map[layout.Position]bool{}}
	if s.bad, err = d.Salvage(image, page.Slot, 0, d.PageBytes); err != nil {
		return nil, err
	}
	if footer, err := d.DecodeFooter(image); err == nil && footer.Page == page.Generation {
		s.hasFooter, entries = true, footer.Entries
	}

	// A flush ends at a sector's end, so its receipt lists all that its sectors hold.
	receiptedSectors, cursor := make([]bool, d.PageBytes/blockdev.Alignment), 0
	for _, listed := range d.readReceipts(s, image) {
		// A receipt that does not parse adds nothing; its records stand on their own.
		_ = d.EachEntry(listed, page.Generation, func(e *layout.Entry) {
			if _, offset := d.Locate(e.Position); offset >= cursor {
				d.addSoundRecords(s, image[:offset], cursor)
				s.Summary = d.AppendEntry(s.Summary, e)
				cursor = offset + e.RecordBytes()
				s.receipted = e.Position + layout.Position(e.RecordBytes())
				for sector := offset / blockdev.Alignment; sector*blockdev.Alignment < cursor; sector++ {
					receiptedSectors[sector] = true
				}
			}
		})
	}
	end := max(s.end, cursor)
	d.addSoundRecords(s, image[:end], cursor)
	_ = d.setSummary(&s.Listing, s.Summary) // Each entry was checked as it was added.
	s.end = end

	if entries == layout.UnknownEntries || s.Entries < entries {
		// Records follow each other closely, so the first that was not found would have
		// its header right after end. The page's last sector never holds a record.
		limit := min(blockdev.AlignUp(end)+layout.MaxHeaderBytes, d.PageBytes-blockdev.Alignment)
		for _, offset := range s.bad.Offsets {
			if offset < limit && !receiptedSectors[offset/blockdev.Alignment] {
				s.Incomplete = s.bad.Cause
			}
		}
	}
	return s, nil
}

// readReceipts returns the entries of each sound receipt, and sets the scan's end
// and checkpoint.
func (d *Disk) readReceipts(s *scan, image []byte) (receipts [][]byte) {
	s.end = d.walk(image, s.Generation, 0, func(kind layout.Kind, raw []byte, at layout.Position) {
		if kind != layout.KindReceipt {
			return
		}
		if record, err := d.DecodeRecord(raw, at); err == nil {
			if checkpoint, entries, err := layout.DecodeReceipt(&record); err == nil {
				s.Checkpoint, receipts = checkpoint, append(receipts, entries)
			}
		}
	})
	return receipts
}

func (d *Disk) addSoundRecords(s *scan, image []byte, from int) {
	if from == len(image) {
		return
	}
	d.walk(image, s.Generation, from, func(kind layout.Kind, raw []byte, at layout.Position) {
		if kind == layout.KindReceipt {
			return
		}
		record, err := d.DecodeRecord(raw, at)
		if err != nil {
			return
		}
		entry := layout.Describe(&record, d.Fingerprint(record.Key))
		entry.Position = at
		s.Summary = d.AppendEntry(s.Summary, &entry)
		s.Checkpoint.Stamp = max(s.Checkpoint.Stamp, record.Stamp)
		if kind == layout.KindHead {
			s.unreceiptedHeads[at] = true
		}
	})
}

// walk visits each record with a sound header, and returns the end of the last.
func (d *Disk) walk(image []byte, page layout.Generation, from int, visit func(layout.Kind, []byte, layout.Position)) int {
	for {
		start, end, found := d.NextRecord(image, page, from)
		if !found {
			return from
		}
		raw := image[start:end]
		visit(layout.ParseRecord(raw).Kind, raw, d.Start(page)+layout.Position(start))
		from = end
	}
}
