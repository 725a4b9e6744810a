package pagelog

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

const (
	// Each of the two stages of a replay reads ahead by this many summaries, as long as
	// they fit these bytes.
	maxReadAheadPages = 16
	maxReadAheadBytes = 16 << 20
)

// A Replayer rebuilds its state from the log's records, oldest first.
type Replayer interface {
	// Apply takes the records of a page, and may keep the listing. The open page comes in two parts.
	Apply(*Listing) error
	// HasExtents reports whether all the extents of a head were applied.
	HasExtents(head *layout.Entry) bool
	// HoldsDead reports whether any record is in force that a retained page lists as dead.
	HoldsDead(retained *Listing) bool
}

// A pendingListing is being read. Its fields are valid once ready is closed.
type pendingListing struct {
	ready   chan struct{}
	listing *Listing
	err     error
}

func startListing(read func() (*Listing, error)) *pendingListing {
	p := &pendingListing{ready: make(chan struct{})}
	go func() {
		defer close(p.ready)
		p.listing, p.err = read()
	}()
	return p
}

func (p *pendingListing) await() (*Listing, error) {
	<-p.ready
	return p.listing, p.err
}

// Replay hands every page to the replayer, on the caller's goroutine and in the order
// of the queue, which it builds. It reads ahead in two stages, because only a page's
// summary tells which retained pages come before it.
func (d *Disk) Replay(s *Survey, replayer Replayer) error {
	ahead := min(max(maxReadAheadBytes/max(s.largestSummary, 1), 1), maxReadAheadPages)
	fresh, all := make(chan *pendingListing, ahead), make(chan *pendingListing, ahead)
	var failed atomic.Bool
	go func() {
		defer close(fresh)
		for i := 0; i < len(s.sealed) && !failed.Load(); i++ {
			fresh <- startListing(func() (*Listing, error) { return d.listSealed(s, i) })
		}
	}()
	go func() {
		defer close(all)
		owners := newSlotOwners(s)
		for pending := range fresh {
			if listing, err := pending.await(); err == nil && !failed.Load() {
				d.listRetained(s, listing, owners, all)
			}
			all <- pending
		}
		s.open.Checkpoint = s.Checkpoint
		d.listRetained(s, &s.open.Listing, owners, all)
	}()

	var failure error
	for pending := range all { // After a failure, this only waits for the reads under way.
		listing, err := pending.await()
		if failure = cmp.Or(failure, err); failure == nil {
			s.enqueue(listing, replayer)
			failure = replayer.Apply(listing)
			s.advance(1)
		}
		failed.Store(failure != nil)
	}
	if failure != nil {
		return failure
	}
	defer s.advance(2 * len(s.footers))
	return d.replayOpen(s, replayer)
}

func (d *Disk) listSealed(s *Survey, i int) (*Listing, error) {
	page := layout.Page{Generation: s.Tail + layout.Generation(i), Slot: s.sealed[i]}
	if page.Slot == layout.NoSlot {
		return &Listing{Page: page, Damage: fmt.Errorf("%w log: page %d is in no slot", layout.ErrCorrupt, page.Generation), Incomplete: s.unreadable}, nil
	}
	return d.listAtStart(page)
}

// slotOwners says which page each slot holds. A retain record may be stale, so it counts only while no
// newer page has taken its page's slot.
type slotOwners []layout.Generation

func newSlotOwners(s *Survey) slotOwners {
	owners := make(slotOwners, len(s.footers))
	for slot, footer := range s.footers {
		owners[slot] = footer.page
	}
	for i, slot := range s.sealed {
		if slot != layout.NoSlot {
			owners[slot] = s.Tail + layout.Generation(i)
		}
	}
	owners[s.Open.Slot] = s.Open.Generation
	return owners
}

func (o slotOwners) claim(page layout.Page) bool {
	if int(page.Slot) >= len(o) || o[page.Slot] > page.Generation {
		return false
	}
	o[page.Slot] = page.Generation
	return true
}

// listRetained starts to list the pages that the host's retain records name.
func (d *Disk) listRetained(s *Survey, host *Listing, owners slotOwners, listings chan<- *pendingListing) {
	for _, entry := range host.retains {
		retain, err := layout.DecodeRetain(entry.Data)
		if err != nil || entry.Position < s.RetainTail || !owners.claim(retain.Page) {
			continue
		}
		checkpoint := host.Checkpoint
		listings <- startListing(func() (*Listing, error) {
			listing, err := d.listAtStart(retain.Page)
			if err != nil {
				return nil, err
			}
			if layout.SummarySum(listing.Summary) != retain.SummarySum {
				// Nothing older is left in the log for its keys, so no past comes back.
				listing.Damage = errors.Join(listing.Damage, fmt.Errorf("%w page: its live records cannot be told", layout.ErrCorrupt))
				listing.Summary, listing.Entries = nil, 0
			}
			listing.Retained, listing.retainedAt = &retain, entry.Position
			listing.Checkpoint, listing.Marks, listing.Incomplete = checkpoint, nil, nil
			return listing, nil
		})
	}
}

// enqueue gives a page its place in the queue. The log has a page twice if a crash kept its
// retain record, but undid the advance of the tail. The later place then counts, unless the record
// lists as dead what is still live: the crash may have torn what replaced that. In that case reclaim
// deals with the page a second time, and the retain record is stale.
func (s *Survey) enqueue(l *Listing, replayer Replayer) {
	if _, queued := s.queue.slots.get(l.Generation); queued {
		if l.Retained == nil || l.Damage != nil || replayer.HoldsDead(l) {
			return
		}
		s.queue.vacate(l.Generation)
	}
	s.queue.add(Queued{Page: l.Page, RetainedAt: l.retainedAt, Clock: l.Checkpoint.Clock, recordBytes: int32(l.RecordBytes)})
}

// replayOpen leaves out a head whose extents were torn away. It never happened: it must
// not replace the value before it, now or through the summary that the page will get.
func (d *Disk) replayOpen(s *Survey, replayer Replayer) error {
	open := &s.open.Listing
	part := func(wanted func(*layout.Entry) bool) *Listing {
		var summary []byte
		d.Each(open, nil, func(_ int, e *layout.Entry) {
			if wanted(e) {
				summary = d.AppendEntry(summary, e)
			}
		})
		listing := *open
		_ = d.setSummary(&listing, summary) // These entries were checked before.
		return &listing
	}
	if len(s.open.unreceiptedHeads) == 0 {
		s.enqueue(open, replayer)
		return replayer.Apply(open)
	}
	// Extents go first, since reclaim may have copied one after its head.
	if err := replayer.Apply(part(func(e *layout.Entry) bool { return e.Kind == layout.KindExtent })); err != nil {
		return err
	}
	*open = *part(func(e *layout.Entry) bool { return !s.open.unreceiptedHeads[e.Position] || replayer.HasExtents(e) })
	s.enqueue(open, replayer)
	return replayer.Apply(part(func(e *layout.Entry) bool { return e.Kind != layout.KindExtent }))
}
