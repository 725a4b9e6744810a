package pagelog

import (
	"fmt"

	"rackcache/pagecache/internal/layout"
)

// A store of format 1 is a ring, with no anchor. Its upgrade changes no page:
//
//	anchor, flush, first superblock, flush, second superblock, flush
//
// Until a superblock says 2, an earlier release may open the store and write on, so
// the upgrade's own anchor is not to be believed beside a superblock that says 1.
// Every later anchor is.
const upgradeSequence = 1

func (d *Disk) isRing(anchor *layout.Anchor) bool {
	return d.Version == layout.RingVersion && (anchor == nil || anchor.Sequence <= upgradeSequence)
}

// surveyRing works out the anchor of a ring, in which page g lies in slot g % Slots.
func (d *Disk) surveyRing(s *Survey) error {
	slots := layout.Generation(d.Slots())
	pageOf := func(g layout.Generation) layout.Page { return layout.Page{Generation: g, Slot: layout.Slot(g % slots)} }
	s.footers = make([]slotFooter, slots)
	newest, err := d.readFooters(s)
	if err != nil {
		return err
	}
	open := layout.Generation(0)
	if newest != nil {
		open, s.Checkpoint = newest.Page+1, newest.Checkpoint
		if _, err := d.readSummary(pageOf(newest.Page)); err != nil {
			open-- // The footer landed and the summary did not, so the page is still open.
		}
	}
	// Records in the page after say that this one was sealed, and its footer is damaged.
	for {
		found, err := d.scanOpen(pageOf(open), layout.UnknownEntries)
		if err != nil {
			return err
		}
		if found.end == 0 && found.Incomplete != nil {
			return fmt.Errorf("the end of the log cannot be read, so the store was not upgraded: %w", found.Incomplete)
		}
		if s.open != nil && found.end == 0 {
			break
		}
		s.open, s.Checkpoint = found, s.Latest(found.Checkpoint)
		open++
	}
	s.Open, s.PreviousSlot, s.EntriesAtStop = s.open.Page, layout.NoSlot, layout.UnknownEntries
	s.UsedSlots = layout.Slot(min(s.Open.Generation+1, slots))
	if s.Open.Generation >= slots {
		s.Tail = max(s.Tail, s.Open.Generation+1-slots)
	}
	for g := s.Tail; g < s.Open.Generation; g++ {
		s.sealed = append(s.sealed, pageOf(g).Slot)
	}
	return nil
}

// AnchorRing makes the anchor of a surveyed ring durable. The superblocks come next.
func (d *Disk) AnchorRing(s *Survey) error {
	// After a kill, what the survey has read may be only in the device's cache.
	if err := d.device.Flush(); err != nil {
		return err
	}
	return flushAnchor(d.device, d.Superblock, &s.Anchor)
}
