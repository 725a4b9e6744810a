package pagelog

import (
	"errors"
	"fmt"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// summaryGuessBytes is read from a page's end in the hope that the whole
// summary is in it, as it is for a page of large objects.
const summaryGuessBytes = 16 << 10

// A Listing is the records of one page.
type Listing struct {
	layout.Page
	Summary     []byte
	Entries     int
	RecordBytes int
	// Checkpoint is the page's latest, or zero if none survives.
	Checkpoint layout.Checkpoint
	// Marks and retains are the entries of those kinds, which replay acts on by page.
	Marks, retains []layout.Entry

	// Retained is set in a replay, for a page that a retain record names.
	Retained   *layout.Retain
	retainedAt layout.Position
	// Damage says why a sealed page had to be scanned, and is nil if it was not.
	Damage error
	// Incomplete says why records may be missing: they would lie in sectors that
	// cannot be read. Any of them may have replaced or deleted an older value.
	Incomplete error
}

// Each calls visit for each record of a listing, in the order of the log. A lane
// limits that to its own; nil is all.
func (d *Disk) Each(listing *Listing, lane *layout.Lane, visit func(ordinal int, e *layout.Entry)) {
	d.EachEntryIn(lane, listing.Summary, listing.Generation, func(ordinal int, e *layout.Entry) {
		if listing.Retained == nil || !listing.Retained.Dead.Has(ordinal) {
			visit(ordinal, e)
		}
	})
}

// setSummary checks a summary, and fills in what follows from it.
func (d *Disk) setSummary(l *Listing, summary []byte) error {
	l.Summary, l.Entries, l.RecordBytes, l.Marks, l.retains = summary, 0, 0, nil, nil
	return d.EachEntry(summary, l.Generation, func(e *layout.Entry) {
		l.Entries++
		l.RecordBytes += e.RecordBytes()
		switch e.Kind {
		case layout.KindMarks:
			l.Marks = append(l.Marks, *e)
		case layout.KindRetain:
			l.retains = append(l.retains, *e)
		}
	})
}

// List returns the records of a sealed page, by its summary or, if that is damaged,
// by a scan. It tries for a while to get all of them, unless the whole device fails.
func (d *Disk) List(page layout.Page) (listing *Listing, err error) {
	d.retry(func() bool {
		listing, err = d.list(page)
		return err != nil || listing.Incomplete == nil
	})
	return listing, err
}

// listAtStart is List that also waits a while for the device.
func (d *Disk) listAtStart(page layout.Page) (listing *Listing, err error) {
	d.retry(func() bool {
		listing, err = d.List(page)
		return err == nil
	})
	return listing, err
}

func (d *Disk) list(page layout.Page) (*Listing, error) {
	listing, damage := d.readSummary(page)
	if damage == nil || errors.Is(damage, ErrDeviceDown) {
		return listing, damage
	}
	found, err := d.scan(page, layout.UnknownEntries)
	if err != nil {
		return nil, err
	}
	found.Damage = damage
	return &found.Listing, nil
}

func (d *Disk) readSummary(page layout.Page) (*Listing, error) {
	end, err := d.readEnd(page.Slot, summaryGuessBytes)
	if err != nil && !errors.Is(err, ErrDeviceDown) {
		// The guess may take in records. A bad sector among them must not cost the
		// summary too, which alone knows that they replaced something.
		end, err = d.readEnd(page.Slot, layout.FooterBytes)
	}
	if err != nil {
		return nil, err
	}
	footer, err := d.DecodeFooter(end)
	if err != nil {
		return nil, err
	}
	if footer.Page != page.Generation {
		return nil, fmt.Errorf("%w page footer: it belongs to page %d", layout.ErrCorrupt, footer.Page)
	}
	if n := layout.FooterBytes + footer.SummaryBytes; n > len(end) {
		if end, err = d.readEnd(page.Slot, n); err != nil {
			return nil, err
		}
	}
	summary, err := d.VerifySummary(end, &footer)
	listing := &Listing{Page: page, Checkpoint: footer.Checkpoint}
	if err = errors.Join(err, d.setSummary(listing, summary)); err != nil {
		return nil, err
	}
	return listing, nil
}

// readEnd returns the sectors that hold the last n bytes of a slot.
func (d *Disk) readEnd(slot layout.Slot, n int) ([]byte, error) {
	n = blockdev.AlignUp(n)
	return d.ReadSlot(blockdev.NewBuffer(n), slot, d.PageBytes-n, n)
}
