package pagecache

import (
	"errors"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
)

const (
	// Survivors this close together are fetched in one read, up to maxReadBytes,
	// so that clients' reads do not queue behind a whole page.
	maxGapBytes  = 64 << 10
	maxReadBytes = 2 << 20

	maxPendingBurials = 256
)

// The reclaimer frees the oldest page whenever the device or the index runs short.
type reclaimer struct {
	*Store
	policy    *retention.Policy
	image     blockdev.Arena // of the page in hand
	survivors []survivor

	wakeups  chan struct{}
	burials  chan layout.Key
	stopping chan struct{}
	stopped  chan struct{}
}

type survivor struct {
	fingerprint layout.Fingerprint
	start, end  int32 // in the page
}

func startReclaimer(s *Store) (*reclaimer, error) {
	image, err := blockdev.NewHugeArena(s.log.PageBytes)
	if err != nil {
		return nil, err
	}
	r := &reclaimer{
		Store: s, policy: retention.NewPolicy(s.log.Capacity), image: image,
		wakeups: make(chan struct{}, 1), burials: make(chan layout.Key, maxPendingBurials),
		stopping: make(chan struct{}), stopped: make(chan struct{}),
	}
	go r.run()
	return r, nil
}

func (r *reclaimer) wake() {
	select {
	case r.wakeups <- struct{}{}:
	default:
	}
}

// bury asks for a tombstone, so that a damaged record is not reported present
// again after a restart. Without one, the next read merely finds the damage anew.
func (r *reclaimer) bury(key layout.Key) {
	select {
	case r.burials <- key:
	default:
	}
}

func (r *reclaimer) stop() {
	close(r.stopping)
	<-r.stopped
	for len(r.burials) > 0 {
		r.appendTombstone(<-r.burials)
	}
	r.image.Free()
}

func (r *reclaimer) run() {
	defer close(r.stopped)
	for {
		select {
		case <-r.stopping:
			return
		case key := <-r.burials:
			r.appendTombstone(key)
		case <-r.wakeups:
			state := r.log.State()
			low := r.reserve.Low(state.RoomBytes)
			// An error is the device's, and Health has it; the next writer wakes us again.
			if (low || r.indexNearlyFull(state)) && r.reclaimTail(!low) == nil {
				r.wake()
			}
			r.writeMu.Lock()
			r.roomFreed.Broadcast()
			r.writeMu.Unlock()
		}
	}
}

func (s *Store) indexBytes() int64 { return s.index.Weight()*index.EntryBytes + s.catalogue.Bytes() }

// The open page cannot be reclaimed, so it alone may overfill the index.
func (s *Store) indexFull(state pagelog.State) bool {
	return state.Tail < state.Open && s.indexBytes() >= s.options.IndexBytes
}

func (s *Store) indexNearlyFull(state pagelog.State) bool {
	return state.Tail < state.Open && s.indexBytes() >= s.options.IndexBytes/64*63
}

func (r *reclaimer) appendTombstone(key layout.Key) {
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	fingerprint := r.log.Fingerprint(key)
	if _, storedAgain := r.index.Peek(fingerprint, nil); !storedAgain {
		_ = r.appendNew(&layout.Record{Kind: layout.KindTombstone, Key: key}, fingerprint) // See bury.
	}
}

func (r *reclaimer) reclaimTail(forIndex bool) error {
	listing, err := r.log.ListTail(r.image)
	if err != nil {
		return err
	}
	minCost := int64(0)
	if forIndex {
		minCost = r.log.Capacity / max(r.options.IndexBytes/index.EntryBytes, 1)
	}
	recordBytes := r.judge(&listing, minCost)
	copied, err := r.copySurvivors(listing.Page)
	if err == nil && copied > 0 {
		// Writers get the room only once the copies are durable. Otherwise a power
		// cut could tear the copies, keep the uploads, and leave no room to copy again.
		err = r.log.Sync()
	}
	if err != nil {
		return err
	}
	if listing.Damage != nil {
		r.reportScan(r.log.Ring, &listing)
		r.index.RemoveBefore(r.log.Start(listing.Page + 1)) // What the scan did not find.
	}
	r.log.ReleaseTail()
	r.counters.recordBytes.Add(-recordBytes)

	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	r.reserve.Reclaimed(copied, int64(r.log.PageBytes)-copied)
	return nil
}

// judge evicts or lists as a survivor each live record of a page. When the index
// is what runs short, each record costs at least its share of the capacity.
func (r *reclaimer) judge(listing *pagelog.Listing, minCost int64) (recordBytes int64) {
	r.survivors = r.survivors[:0]
	var pageCost, keptCost int64
	youngestEvicted := -1
	r.log.Each(listing, func(e *layout.Entry) {
		cost := max(int64(e.RecordBytes()+e.Bytes()), minCost)
		pageCost += cost
		recordBytes += int64(e.RecordBytes())

		var age int
		keeper, name := r.keeperOf(e.OrderedKey)
		held := keeper != nil && keeper.Keeps(name, int64(e.DataBytes))
		verdict := r.index.Judge(e.Fingerprint, e.Position, func(mark layout.Mark) bool {
			now := r.clock.Now()
			age = mark.Age(now)
			return r.policy.Keep(mark, now, held || e.Kind == layout.KindExtent && r.holds.covers(e.Fingerprint), cost)
		})
		if verdict == index.Kept {
			_, start := r.log.Locate(e.Position)
			r.survivors = append(r.survivors, survivor{e.Fingerprint, int32(start), int32(start + e.RecordBytes())})
			keptCost += cost
			return
		}
		if verdict == index.Evicted {
			if keeper != nil {
				keeper.Evicted(name)
			}
			r.counters.countEviction(e.Kind, age < retention.Window)
			if youngestEvicted < 0 || age < youngestEvicted {
				youngestEvicted = age
			}
		}
		if e.OrderedKey != nil {
			r.uncatalogue(e)
		}
	})
	r.policy.Freed(max(pageCost, int64(r.log.PageBytes)) - keptCost)
	if youngestEvicted >= 0 {
		r.counters.evictedAge.Store(int64(max(r.clock.Since(youngestEvicted), 1)))
	}
	return recordBytes
}

func (r *reclaimer) uncatalogue(e *layout.Entry) {
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	if _, present := r.index.Peek(e.Fingerprint, nil); !present {
		r.catalogue.Remove(string(e.OrderedKey))
	}
}

func (r *reclaimer) copySurvivors(page layout.Generation) (copied int64, err error) {
	for rest := r.survivors; len(rest) > 0; {
		n := 1
		for n < len(rest) && rest[n].start-rest[n-1].end <= maxGapBytes && rest[n].end-rest[0].start <= maxReadBytes {
			n++
		}
		// What cannot be read fails its checksum below.
		_ = r.log.Salvage(r.image, page, int(rest[0].start), int(rest[n-1].end))
		for _, s := range rest[:n] {
			if err := r.copyForward(s.fingerprint, r.log.Start(page)+layout.Position(s.start), r.image[s.start:s.end]); err != nil {
				return 0, err
			}
			copied += int64(s.end - s.start)
		}
		rest = rest[n:]
	}
	return copied, nil
}

func (r *reclaimer) copyForward(fingerprint layout.Fingerprint, from layout.Position, raw []byte) error {
	record, err := r.log.DecodeRecord(raw, from)
	if err != nil {
		r.index.RemoveAt(fingerprint, from)
		r.reportDamage(from, err)
		return nil
	}

	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	// A copy after a newer record or a tombstone would bring the past back.
	if current, present := r.index.Peek(fingerprint, nil); !present || current.Position != from {
		return nil
	}
	entry := layout.Describe(&record, fingerprint)
	err = r.log.Append(&record, &entry)
	if errors.Is(err, pagelog.ErrFull) {
		r.index.RemoveAt(fingerprint, from)
		r.counters.countEviction(record.Kind, true)
		return nil
	}
	if err != nil {
		return err
	}
	r.index.Move(fingerprint, from, entry.Position)
	r.counters.recordBytes.Add(int64(len(raw)))
	r.counters.copiedBytes.Add(int64(len(raw)))
	return nil
}
