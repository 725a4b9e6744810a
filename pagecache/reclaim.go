package pagecache

import (
	"errors"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
)

const (
	// maxUnreleasedPages is how many retained pages share one flush. They free no room,
	// so no writer waits for it.
	maxUnreleasedPages  = 256
	maxQueuedTombstones = 256
	// reclaimPause spaces the attempts on a failing device.
	reclaimPause = 100 * time.Millisecond
)

// The reclaimer works through a drive's oldest pages whenever the device or the index
// runs short.
type reclaimer struct {
	*drive
	policy *retention.Policy
	image  blockdev.Arena // of the page whose records are being copied
	// survivors are those of the page in hand; the slice is kept for its memory.
	survivors []survivor
	// unreleased counts the pages that were dealt with since the tail last advanced, and
	// unflushed says that records were appended for them.
	unreleased int
	unflushed  bool

	// begun is set by the first writer. Until then the store's keeper may not be set.
	begun      atomic.Bool
	wakeups    chan struct{}
	tombstones chan layout.Key
	stopping   chan struct{}
	stopped    chan struct{}
}

func newReclaimer(d *drive) (*reclaimer, error) {
	image, err := blockdev.NewHugeArena(d.PageBytes)
	if err != nil {
		return nil, err
	}
	return &reclaimer{
		drive: d, policy: retention.NewPolicy(d.geometry), image: image,
		wakeups: make(chan struct{}, 1), tombstones: make(chan layout.Key, maxQueuedTombstones),
		stopping: make(chan struct{}), stopped: make(chan struct{}),
	}, nil
}

func (r *reclaimer) wake() {
	if !r.begun.Load() {
		r.begun.Store(true)
	}
	signal(r.wakeups)
}

func (r *reclaimer) wakeIfBegun() {
	if r.begun.Load() || r.log.State().NeedsSlot {
		signal(r.wakeups)
	}
}

// queueTombstone asks for a tombstone, so that a damaged record is not reported present
// again after a restart. Without one, the next read merely finds the damage anew.
func (r *reclaimer) queueTombstone(key layout.Key) {
	select {
	case r.tombstones <- key:
	default:
	}
}

func (r *reclaimer) stop() {
	close(r.stopping)
	<-r.stopped
}

func (r *reclaimer) run() {
	defer close(r.stopped)
	defer r.image.Free()
	for {
		select {
		case <-r.stopping:
			for len(r.tombstones) > 0 {
				_ = r.appendTombstone(<-r.tombstones, nil) // See queueTombstone.
			}
			_ = r.release() // The log's Close reports the device's error.
			return
		case key := <-r.tombstones:
			_ = r.appendTombstone(key, nil)
		case <-r.wakeups:
			again, err := r.step()
			if err != nil { // It is the device's, and was reported where it was found.
				select {
				case <-r.stopping:
				case <-time.After(reclaimPause):
				}
			}
			if again {
				signal(r.wakeups)
			}
		}
	}
}

// step deals with the oldest page if there is a reason to.
func (r *reclaimer) step() (again bool, err error) {
	r.writeMu.Lock()
	state := r.log.State()
	shortage := r.shortage(&state)
	shortage.Urgent = shortage.Urgent && !r.admitsUpload(&state)
	due := (shortage.Device || shortage.Index) && (shortage.Urgent || r.reserve.MayCopy())
	r.writeMu.Unlock()
	switch {
	case state.NeedsSlot:
		return false, r.freeSlotAtAnyCost()
	case state.Failure != nil:
		return false, nil
	case !due:
		return false, r.release()
	}

	page, err := r.log.Oldest(!shortage.Device)
	if errors.Is(err, pagelog.ErrOnlyOpen) {
		return false, r.release()
	} else if err != nil {
		return true, err
	}
	plan, outcome, err := r.reclaim(page, shortage)
	if err != nil {
		return true, err
	}
	r.policy.Done(plan, shortage, outcome, state.Pages)
	if r.unreleased++; !outcome.Retained || outcome.EvictedWeight > 0 || r.unreleased == maxUnreleasedPages {
		err = r.release()
	}

	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	r.reserve.Reclaimed(outcome, r.log.State().RoomBytes)
	r.roomFreed.Broadcast()
	return true, err
}

// release advances the tail. Writers get the room only once the copies are durable.
// Otherwise a power cut could tear the copies, keep the uploads, and leave no room to copy again.
func (r *reclaimer) release() error {
	if r.unreleased == 0 {
		return nil
	}
	if r.unflushed {
		if err := r.log.Sync(); err != nil {
			return err
		}
	}
	if err := r.log.SecureTail(); err != nil {
		return err
	}
	r.log.Release()
	r.unreleased, r.unflushed = 0, false
	r.wakeWriters()
	return r.commitEvictions()
}

// freeSlotAtAnyCost is for a log that can write nothing until its unsealed page has moved,
// and has no slot to move it to. Nothing can be copied then, so a whole page is evicted.
func (r *reclaimer) freeSlotAtAnyCost() error {
	for r.log.Release(); r.log.State().NeedsSlot; r.log.Release() {
		page, err := r.log.Oldest(false)
		if err != nil {
			return err
		}
		r.logger.Warn("a slot refuses writes and no other is free; the oldest page is evicted to make room")
		listing, err := r.List(page.Page)
		if err != nil {
			return err
		}
		j := r.judge(page, listing)
		j.evictAll()
		j.drop()
	}
	r.unreleased, r.unflushed = 0, false
	return nil
}

// appendTombstone deletes a key that the index has dropped, or whose record is still at the
// given position. A value that was stored since stays.
func (d *drive) appendTombstone(key layout.Key, at *layout.Position) error {
	record := layout.Record{Kind: layout.KindTombstone, Key: key}
	entry := layout.Describe(&record, d.Fingerprint(key))
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	if current, present := d.index.Peek(entry.Fingerprint, nil); d.closed || present && (at == nil || current.Position != *at) {
		return nil
	}
	return d.appendNew(&record, &entry)
}
