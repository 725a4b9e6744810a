package pagelog

import (
	"sync"
	"unsafe"

	"rackcache/pagecache/internal/layout"
)

// A Queued is a page in use, waiting for reclaim.
type Queued struct {
	layout.Page
	// RetainedAt is the position of its retain record, or zero for a page that is
	// still on its first way through the queue.
	RetainedAt layout.Position
	// Clock is the tick at which it was retained.
	Clock       uint64
	recordBytes int32
	// vacant says that the page has a later place in the queue, so the tail only passes this one.
	vacant bool
}

// queuedBytes is the RAM that a page in use takes: its place in a slice that grows
// by a quarter, and in a map.
const queuedBytes = int64(unsafe.Sizeof(Queued{}))*5/4 + 24

// A queue is the pages in use, in the order of the log. Each retained page comes just
// before the page that holds its retain record.
//
// INVARIANT: fresh ends with the open page, and its generations have no gap.
type queue struct {
	fresh, retained []Queued
	recordBytes     int64
	slots           slotTable
}

func (q *queue) pages() int { return len(q.fresh) + len(q.retained) }

func (q *queue) open() *Queued { return &q.fresh[len(q.fresh)-1] }

func (q *queue) add(page Queued) {
	if page.RetainedAt == 0 {
		q.fresh = append(q.fresh, page)
	} else {
		q.retained = append(q.retained, page)
	}
	q.recordBytes += int64(page.recordBytes)
	q.slots.set(page.Page)
}

// vacate gives up the place of a page that is about to be added again.
func (q *queue) vacate(page layout.Generation) {
	for _, places := range [...][]Queued{q.fresh, q.retained} {
		for i := range places {
			if place := &places[i]; place.Generation == page && !place.vacant {
				q.recordBytes -= int64(place.recordBytes)
				place.recordBytes, place.vacant = 0, true
				return
			}
		}
	}
}

// oldest returns the front of the queue, which may be the open page.
func (q *queue) oldest(super *layout.Superblock) Queued {
	if len(q.retained) > 0 && q.retained[0].RetainedAt < super.Start(q.fresh[0].Generation+1) {
		return q.retained[0]
	}
	return q.fresh[0]
}

// pop takes the oldest page out of the order. It can still be read.
func (q *queue) pop(oldest Queued) {
	if oldest.RetainedAt == 0 {
		q.fresh = q.fresh[1:]
	} else {
		q.retained = q.retained[1:]
	}
	q.recordBytes -= int64(oldest.recordBytes)
}

// A slotTable tells readers where the pages in use lie. It is safe for concurrent use.
type slotTable struct {
	mu    sync.RWMutex
	slots map[layout.Generation]layout.Slot
}

func (t *slotTable) get(page layout.Generation) (layout.Slot, bool) {
	t.mu.RLock()
	defer t.mu.RUnlock()
	slot, found := t.slots[page]
	return slot, found
}

func (t *slotTable) set(page layout.Page) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.slots == nil {
		t.slots = map[layout.Generation]layout.Slot{}
	}
	t.slots[page.Generation] = page.Slot
}

func (t *slotTable) remove(page layout.Generation) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.slots, page)
}

// freeSlots are the slots that hold no page in use. Those that were used before are
// taken first, so that start-up has no more footers to read than it must.
type freeSlots struct {
	released    []freeSlot
	used, total layout.Slot // the slots from used up to total were never written
	setAside    []asideSlot
}

type freeSlot struct {
	slot layout.Slot
	// freedBy must be in an anchor before the slot is written.
	freedBy layout.Checkpoint
}

// An asideSlot refused a write. It gets another try once page until is opened, so
// that passing errors do not shrink the store for good.
type asideSlot struct {
	slot  layout.Slot
	until layout.Generation
}

func (f *freeSlots) count() int { return len(f.released) + int(f.total-f.used) }

// take needs a count above zero.
func (f *freeSlots) take() (free freeSlot) {
	if len(f.released) == 0 {
		f.used++
		return freeSlot{slot: f.used - 1}
	}
	free, f.released = f.released[0], f.released[1:]
	return free
}

func (f *freeSlots) retrySetAside(open layout.Generation) {
	for len(f.setAside) > 0 && f.setAside[0].until <= open {
		f.released, f.setAside = append(f.released, freeSlot{slot: f.setAside[0].slot}), f.setAside[1:]
	}
}
