package pagelog

import (
	"errors"

	"rackcache/pagecache/internal/layout"
)

// ErrOnlyOpen reports that the log has no page to reclaim.
var ErrOnlyOpen = errors.New("only the open page is in use")

// reclaimed is what reclaim has done since the last Release. The tail stays behind it
// until then, so that one flush can cover many pages.
type reclaimed struct {
	upTo    layout.Checkpoint
	dropped []layout.Page
}

// Oldest returns the page at the front of the queue, once it is sealed. With sealOpen,
// that can be the page that is open now; this gives up the rest of its room.
func (l *Log) Oldest(sealOpen bool) (Queued, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.passVacant()
	if sealOpen && len(l.queue.fresh) == 1 && l.buffer(l.open).filled > 0 {
		open := l.open
		if err := l.awaitFlusher(func() bool { return l.unsealed >= open }); err != nil {
			return Queued{}, err
		}
		if l.open == open && l.free.count() > 0 {
			l.turnPage()
		}
	}
	oldest := l.queue.oldest(l.Superblock).Generation
	if oldest == l.open {
		return Queued{}, ErrOnlyOpen
	}
	err := l.awaitFlusher(func() bool { return l.unsealed > oldest })
	return l.queue.oldest(l.Superblock), err // Sealing may have moved it.
}

// Retain sends the oldest page to the back of the queue. The caller must keep every
// record that the retain lists as live from being replaced until this returns.
func (l *Log) Retain(oldest Queued, retain *layout.Retain) error {
	record := retain.Record()
	entry := layout.Describe(&record, l.Fingerprint(nil))
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.append(&record, &entry); err != nil {
		return err
	}
	l.pass(oldest, false)
	oldest.RetainedAt, oldest.Clock = entry.Position, l.checkpoint.Clock
	l.queue.add(oldest)
	return nil
}

// Drop takes the oldest page out of the queue. What is to be kept of it was appended
// anew. Its slot becomes free at the next Release.
func (l *Log) Drop(oldest Queued) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pass(oldest, true)
}

func (l *Log) passVacant() {
	for front := l.queue.oldest(l.Superblock); front.vacant; front = l.queue.oldest(l.Superblock) {
		l.pass(front, false)
	}
}

func (l *Log) pass(oldest Queued, drop bool) {
	l.queue.pop(oldest)
	if oldest.RetainedAt == 0 {
		l.reclaimed.upTo.Tail = oldest.Generation + 1
	} else {
		l.reclaimed.upTo.RetainTail = oldest.RetainedAt + 1
	}
	if drop {
		l.reclaimed.dropped = append(l.reclaimed.dropped, oldest.Page)
	}
}

// SecureTail comes before Release. If no slot is free, it makes the new tail durable first.
// Otherwise writers could fill the open page, and a power cut then bring back the old tail: a
// log with no room at all, and perhaps a page at its front that needs a retain record again.
func (l *Log) SecureTail() error {
	l.mu.Lock()
	needed := l.free.count() == 0
	if needed {
		l.checkpoint = l.checkpoint.Latest(l.reclaimed.upTo)
	}
	l.mu.Unlock()
	if !needed {
		return nil
	}
	return l.CommitAnchor()
}

// Release advances the tail past the pages that were retained or dropped.
func (l *Log) Release() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkpoint = l.checkpoint.Latest(l.reclaimed.upTo)
	for _, page := range l.reclaimed.dropped {
		l.queue.slots.remove(page.Generation)
		if page.Slot != layout.NoSlot {
			l.free.released = append(l.free.released, freeSlot{page.Slot, l.checkpoint})
		}
	}
	l.reclaimed.dropped = l.reclaimed.dropped[:0]
}
