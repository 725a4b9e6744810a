package pagelog

import (
	"cmp"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

// slotReaders is the queue depth for reads of one sector from each of many slots.
const slotReaders = 32

// A Survey says where the log begins and ends, and where its pages lie. A clean stop
// and a crash leave the same thing: sealed pages from Tail up to Open, and Open
// itself unsealed.
type Survey struct {
	layout.Anchor
	// Ring says that the anchor was worked out from a store of format 1; see AnchorRing.
	Ring bool
	// DamagedAnchors are the device offsets of the copies that are not sound.
	DamagedAnchors []int64
	// Entries is about how many records the log holds, to size an index by.
	Entries int

	footers        []slotFooter  // by slot
	sealed         []layout.Slot // of the pages from Tail up to Open
	unreadable     error         // why some slot that may hold one of them cannot be told
	largestSummary int
	open           *scan
	queue          queue // filled by Replay

	progressMu sync.Mutex
	progress   func(done, total int)
	done       int
}

// A slotFooter is what start-up keeps of the footer in a slot.
type slotFooter struct {
	page                  layout.Generation
	entries, summaryBytes int32
	sound                 bool
}

// advance reports that many more steps. Each used slot takes two: its footer, and
// its summary. No steps at all say that the start-up is still at work.
func (s *Survey) advance(steps int) {
	s.progressMu.Lock()
	defer s.progressMu.Unlock()
	if total := 2 * len(s.footers); s.progress != nil && total > 0 {
		s.done = min(s.done+steps, total)
		s.progress(s.done, total)
	}
}

// IsEmpty reports whether the log holds no record.
func (s *Survey) IsEmpty() bool {
	return len(s.sealed) == 0 && s.open.Entries == 0 && s.open.Incomplete == nil
}

// Pages returns how many pages are in use. It is known after Replay.
func (s *Survey) Pages() int { return s.queue.pages() }

// RecordBytes returns how much of those pages is records.
func (s *Survey) RecordBytes() int64 { return s.queue.recordBytes }

// Survey reads the anchor, the footer of each slot that was ever used, and the open
// page. Progress may be nil, and is called until Replay ends.
func (d *Disk) Survey(progress func(done, total int)) (*Survey, error) {
	anchor, damaged, err := d.readAnchor()
	if err != nil {
		return nil, err
	}
	s := &Survey{progress: progress}
	switch {
	case d.isRing(anchor):
		s.Ring = true
		err = d.surveyRing(s)
	case anchor == nil:
		err = errNoAnchor
	default:
		s.Anchor, s.DamagedAnchors = *anchor, damaged
		err = d.surveyAnchored(s)
	}
	if err != nil {
		return nil, err
	}
	for _, footer := range s.footers {
		s.Entries += int(footer.entries)
		s.largestSummary = max(s.largestSummary, int(footer.summaryBytes))
	}
	s.Entries += s.open.Entries
	return s, nil
}

func (d *Disk) surveyAnchored(s *Survey) (err error) {
	var footersRead sync.WaitGroup
	var footersError error
	s.footers = make([]slotFooter, s.UsedSlots)
	footersRead.Go(func() { _, footersError = d.readFooters(s) })
	open, err := d.findOpen(s.Anchor)
	if footersRead.Wait(); err != nil || footersError != nil {
		return cmp.Or(err, footersError)
	}
	if open.Page != s.Open {
		s.Open, s.PreviousSlot = open.Page, layout.NoSlot
	}
	s.open, s.Checkpoint = open, s.Latest(open.Checkpoint)

	s.sealed = slices.Repeat([]layout.Slot{layout.NoSlot}, int(s.Open.Generation-s.Tail))
	for slot, footer := range s.footers {
		if footer.sound && footer.page >= s.Tail && footer.page < s.Open.Generation && layout.Slot(slot) != s.Open.Slot {
			known := &s.sealed[footer.page-s.Tail]
			if *known == layout.NoSlot {
				*known = layout.Slot(slot)
			} else if *known, err = d.betterSlot(s, footer.page, *known, layout.Slot(slot)); err != nil {
				return err
			}
		}
	}
	if len(s.sealed) > 0 && s.PreviousSlot != layout.NoSlot {
		s.sealed[len(s.sealed)-1] = s.PreviousSlot
	}
	d.retry(func() bool {
		err = d.findFooterless(s)
		return err == nil && s.unreadable == nil
	})
	return err
}

// betterSlot chooses between two slots whose footers name one page. A page that had to be moved
// leaves an earlier state of itself behind. If another page then begins in that slot and is moved
// too, the footer outlives the records. So this reads both, and takes the one with more sound records.
func (d *Disk) betterSlot(s *Survey, page layout.Generation, a, b layout.Slot) (layout.Slot, error) {
	image, err := blockdev.NewHugeArena(d.PageBytes)
	if err != nil {
		return a, err
	}
	defer image.Free()
	var sound [2]int
	for i, slot := range [...]layout.Slot{a, b} {
		d.retry(func() bool {
			var bad BadSectors
			bad, err = d.Salvage(image, slot, 0, d.PageBytes)
			return err == nil && bad.Cause == nil
		})
		if err != nil {
			return a, err
		}
		d.walk(image, page, 0, func(kind layout.Kind, raw []byte, at layout.Position) {
			if _, damage := d.DecodeRecord(raw, at); damage == nil && kind != layout.KindReceipt {
				sound[i]++
			}
		})
	}
	if cmp.Or(sound[1]-sound[0], int(s.footers[b].entries-s.footers[a].entries)) > 0 {
		return b, nil
	}
	return a, nil
}

// findOpen scans the page that the anchor names. If a power cut let the anchor land
// without the summary that went with it, the page before is still the open one.
func (d *Disk) findOpen(a layout.Anchor) (*scan, error) {
	open, err := d.scanOpen(a.Open, a.EntriesAtStop)
	if err != nil || open.end > 0 || open.Incomplete != nil || a.PreviousSlot == layout.NoSlot || a.Tail == a.Open.Generation {
		return open, err
	}
	previous := layout.Page{Generation: a.Open.Generation - 1, Slot: a.PreviousSlot}
	if _, err := d.readSummary(previous); !errors.Is(err, layout.ErrCorrupt) || a.EntriesAtStop != layout.UnknownEntries {
		return open, nil
	}
	return d.scanOpen(previous, layout.UnknownEntries)
}

func (d *Disk) scanOpen(page layout.Page, entries int) (open *scan, err error) {
	d.retry(func() bool {
		open, err = d.scan(page, entries)
		return err == nil && open.Incomplete == nil
	})
	return open, err
}

// eachSlot visits the slots below a limit in parallel, and lends each call a buffer.
// It stops at an error.
func eachSlot(limit int, visit func(slot layout.Slot, sector []byte) error) error {
	var next atomic.Int64
	var readers sync.WaitGroup
	var failures [slotReaders]error
	for i := range min(slotReaders, limit) {
		readers.Go(func() {
			sector := blockdev.NewBuffer(blockdev.Alignment)
			for slot := next.Add(1) - 1; slot < int64(limit); slot = next.Add(1) - 1 {
				if failures[i] = visit(layout.Slot(slot), sector); failures[i] != nil {
					next.Store(int64(limit))
				}
			}
		})
	}
	readers.Wait()
	return cmp.Or(failures[:]...)
}

// readFooters fills in the survey's footers, and returns the newest. One that cannot
// be read is left out, as a damaged one is.
func (d *Disk) readFooters(s *Survey) (newest *layout.Footer, err error) {
	var mu sync.Mutex // guards newest
	err = eachSlot(len(s.footers), func(slot layout.Slot, sector []byte) (err error) {
		defer s.advance(1)
		var raw []byte
		d.retry(func() bool {
			raw, err = d.ReadSlot(sector, slot, d.PageBytes-layout.FooterBytes, layout.FooterBytes)
			return !errors.Is(err, ErrDeviceDown)
		})
		if errors.Is(err, ErrDeviceDown) {
			return err
		}
		if footer, damage := d.DecodeFooter(raw); damage == nil {
			s.footers[slot] = slotFooter{footer.Page, int32(footer.Entries), int32(footer.SummaryBytes), true}
			mu.Lock()
			defer mu.Unlock()
			if newest == nil || footer.Page > newest.Page {
				newest = &footer
			}
		}
		return nil
	})
	return newest, err
}

// findFooterless finds the sealed pages that no footer names, by the tag of their
// first record, among the slots that no other page has taken.
func (d *Disk) findFooterless(s *Survey) error {
	missing, taken := map[uint32]layout.Generation{}, make([]bool, len(s.footers))
	taken[s.Open.Slot] = true
	for i, slot := range s.sealed {
		if page := s.Tail + layout.Generation(i); slot == layout.NoSlot {
			missing[d.Tag(page)] = page
		} else {
			taken[slot] = true
		}
	}
	if s.unreadable = nil; len(missing) == 0 {
		return nil
	}
	var mu sync.Mutex // guards the survey and ends
	ends := map[layout.Generation]int{}
	err := eachSlot(len(taken), func(slot layout.Slot, sector []byte) error {
		if taken[slot] {
			return nil
		}
		defer s.advance(0)
		raw, err := d.ReadSlot(sector, slot, 0, blockdev.Alignment)
		mu.Lock()
		defer mu.Unlock()
		if err != nil {
			s.unreadable = err
			return nil
		}
		page, found := missing[layout.TagOf(raw)]
		if !found {
			return nil
		}
		// A page that had to be moved has left its start behind, so the longest counts.
		candidate, err := d.scan(layout.Page{Generation: page, Slot: slot}, layout.UnknownEntries)
		if err == nil && candidate.end > ends[page] {
			s.sealed[page-s.Tail], ends[page] = slot, candidate.end
		}
		return err
	})
	if len(ends) == len(missing) {
		s.unreadable = nil
	}
	if errors.Is(s.unreadable, ErrDeviceDown) {
		return s.unreadable
	}
	return err
}
