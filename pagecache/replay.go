package pagecache

import (
	"bytes"
	"context"
	"runtime"
	"sync"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// A replayer rebuilds a drive's index from its log. Only the records of one key must be
// applied in order, so each core takes a lane of the keys through all the pages.
type replayer struct {
	*drive
	lanes *lanes
	clock uint64 // at the end of the latest page
	// maxBytes is the index's limit, or zero for none. estimatedBytes is about what it
	// takes once the lanes have caught up.
	maxBytes, estimatedBytes int64
	evicted                  int64
	// partial says that the index leaves out some of what the log holds.
	partial bool
	// marksFailed says that reading saved marks has been retried and reported.
	marksFailed bool
}

func (d *drive) replay(survey *pagelog.Survey) error {
	s := d.store
	s.stamps.Raise(survey.Stamp)
	r := &replayer{drive: d, maxBytes: d.maxIndexBytes()}
	if err := r.run(survey, r); err != nil {
		return err
	}
	if r.partial || !hasFirstPage(survey) {
		s.removals.Forget()
	}
	if r.evicted > 0 {
		s.counters.evictions.Add(r.evicted)
		d.logger.Warn("the store holds more than the index may; the oldest objects are evicted", "objects", r.evicted)
	}
	if r.partial && len(s.drives) > 1 {
		d.unindexed.until.Store(uint64(survey.Open.Generation) + 1)
	}
	return nil
}

// hasFirstPage reports whether a log holds every key that was ever stored in it. A device that has
// joined a set begins with its second page, and cannot have evicted while the set is far from full.
func hasFirstPage(s *pagelog.Survey) bool {
	return s.Tail == 0 || s.Tail == 1 && uint64(s.UsedSlots) == uint64(s.Open.Generation) && s.Clock < layout.TicksPerCapacity/4
}

// run replays into the index, by way of a wrapper that passes each page on to Apply.
func (r *replayer) run(survey *pagelog.Survey, wrapper pagelog.Replayer) error {
	entries := int64(survey.Entries)
	if r.maxBytes > 0 {
		entries = min(entries, r.maxBytes/index.EntryBytes)
	}
	r.index.BeginLoad(int(entries))
	defer r.index.EndLoad()
	r.lanes = startLanes(runtime.GOMAXPROCS(0))
	defer r.lanes.stop()
	if err := r.Replay(survey, wrapper); err != nil {
		return err
	}
	r.obeyLimit(r.maxBytes)
	return nil
}

// Apply dates a page's records by its end, which errs on the side of keeping them.
func (r *replayer) Apply(listing *pagelog.Listing) error {
	r.clock = max(r.clock, listing.Checkpoint.Clock)
	if listing.Checkpoint.Stamp != 0 {
		r.store.clock.Set(r.clock, r.store.stamps.Time(listing.Checkpoint.Stamp))
	}
	if listing.Incomplete != nil {
		r.dropOlder(listing)
		return nil //nolint:nilerr // The start goes on without what is older.
	}
	if listing.Damage != nil {
		r.reportScan(listing)
	}
	mark := layout.StoredAt(r.clock)
	if listing.Retained != nil {
		mark = listing.Retained.Mark
	}
	r.lanes.run(func(lane *layout.Lane) {
		r.Each(listing, lane, func(_ int, e *layout.Entry) {
			if r.apply(e, mark); e.Kind == layout.KindTombstone { // It does not say why it was written.
				r.store.removals.Note(e.Fingerprint, CauseUnknown)
			}
		})
	})
	for i := range listing.Marks {
		r.restoreMarks(listing, &listing.Marks[i])
	}
	// No entry takes more than four times its length in the summary. The log holds a little
	// more than the index did, and the saved marks that tell what to keep come last; so the
	// limit is looser until the end.
	r.estimatedBytes += 4 * int64(len(listing.Summary))
	if loose := r.maxBytes + r.maxBytes/16; r.estimatedBytes > loose+r.maxBytes/16 {
		r.obeyLimit(loose)
	}
	return nil
}

// HoldsDead implements pagelog.Replayer.
func (r *replayer) HoldsDead(retained *pagelog.Listing) (holds bool) {
	r.lanes.drain()
	r.EachEntryIn(nil, retained.Summary, retained.Generation, func(ordinal int, e *layout.Entry) {
		if retained.Retained.Dead.Has(ordinal) {
			found, present := r.index.Peek(e.Fingerprint, nil)
			holds = holds || present && found.Position == e.Position
		}
	})
	return holds
}

// dropOlder forgets all that came before records which cannot be read, as they may have
// replaced or deleted any of it. The log stays as it is, so a start that can read them
// finds again whatever reclaim has not freed by then.
func (r *replayer) dropOlder(listing *pagelog.Listing) {
	r.lanes.drain()
	dropped := r.index.RemoveAll(func(layout.Position, layout.Mark) bool { return true })
	r.catalogue.RemoveAll(func(string) bool { return true })
	r.partial, r.estimatedBytes = true, 0
	r.store.counters.droppedAtStart.Add(dropped + int64(listing.Entries))
	r.logger.Error("part of the log cannot be read, so all that is older is dropped, lest a deleted value come back; "+
		"if the fault has passed, a restart brings it back", "page", listing.Generation, "objects", dropped, "error", listing.Incomplete)
}

func (r *replayer) obeyLimit(limit int64) {
	for r.maxBytes > 0 {
		r.lanes.drain()
		weight := r.index.LoadedWeight()
		if r.estimatedBytes = weight*index.EntryBytes + r.catalogue.Bytes(); r.estimatedBytes <= limit || weight == 0 {
			return
		}
		r.partial = true
		r.evicted += r.index.EvictOldest(1-float64(r.maxBytes)*31/32/float64(r.estimatedBytes), r.clock)
		r.catalogue.RemoveAll(func(key string) bool { return !r.holds(r.Fingerprint(layout.Key(key))) })
	}
}

// HasExtents implements pagelog.Replayer.
func (r *replayer) HasExtents(head *layout.Entry) bool {
	r.lanes.drain()
	spans, _, err := layout.DecodeSpans(head.Data)
	// Where the index leaves things out, a missing extent proves nothing, and the head must
	// still hide the value before it.
	return err == nil && (r.partial || r.hasExtents(spans, asGlance))
}

func (r *replayer) restoreMarks(listing *pagelog.Listing, e *layout.Entry) {
	buffer := r.store.buffers.Get(pagelog.BufferBytes(e.RecordBytes()))
	defer buffer.Release()
	var raw []byte
	var err error
	_, offset := r.Locate(e.Position)
	pagelog.Retry(r.device.Threshold(), func() bool {
		raw, err = r.ReadSlot(buffer.Bytes, listing.Slot, offset, e.RecordBytes())
		return err == nil || r.marksFailed
	})
	var record layout.Record
	if err == nil {
		record, err = r.DecodeRecord(raw, e.Position)
	}
	if err != nil {
		if !r.marksFailed {
			r.logger.Warn("saved times of last use cannot be read; some objects will look older than they are", "error", err)
		}
		r.marksFailed = true
		return
	}
	marks, savedAt := bytes.Clone(record.Data), e.Position
	r.lanes.run(func(lane *layout.Lane) { r.index.RestoreMarks(marks, savedAt, lane) })
}

// saveMarks writes down when objects were last used, which no other record says. They
// take no room in the index and may use the writers' reserve, so a stop rarely waits for reclaim.
func (d *drive) saveMarks() error {
	recordBytes := d.ExtentBytes() / layout.MarkBytes * layout.MarkBytes
	all := d.geometry.NeedsExactMarks(d.index.Weight() + d.catalogue.Bytes()/index.EntryBytes)
	var marks []byte
	for shard := range index.Shards {
		marks = d.index.AppendUnsavedMarks(marks, shard, all)
		for len(marks) >= recordBytes || len(marks) > 0 && shard == index.Shards-1 {
			n := min(len(marks), recordBytes)
			if err := d.appendMarks(marks[:n]); err != nil {
				return err
			}
			marks = marks[n:]
		}
	}
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	d.advanceClock()
	return nil
}

func (d *drive) appendMarks(marks []byte) error {
	record := layout.Record{Kind: layout.KindMarks, Sums: layout.AppendSums(nil, marks), Data: marks}
	entry := layout.Describe(&record, d.Fingerprint(nil))
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	err := d.awaitRoom(context.Background(), func(state *pagelog.State) bool { return d.reserve.AboveFloor(state.RoomBytes) })
	if err != nil {
		return err
	}
	return d.appendNew(&record, &entry)
}

// lanes are goroutines that each do every job, in order, for their share of the index's shards.
type lanes struct {
	queues  []chan func(*layout.Lane)
	pending sync.WaitGroup
}

// laneDepth is how many pages one lane may be ahead of another.
const laneDepth = 4

func startLanes(count int) *lanes {
	l := &lanes{queues: make([]chan func(*layout.Lane), min(count, index.Shards))}
	for i := range l.queues {
		var lane layout.Lane
		for shard := range lane {
			lane[shard] = shard*len(l.queues)/index.Shards == i
		}
		l.queues[i] = make(chan func(*layout.Lane), laneDepth)
		go func() {
			for job := range l.queues[i] {
				job(&lane)
				l.pending.Done()
			}
		}()
	}
	return l
}

func (l *lanes) run(job func(*layout.Lane)) {
	l.pending.Add(len(l.queues))
	for _, queue := range l.queues {
		queue <- job
	}
}

func (l *lanes) drain() { l.pending.Wait() }

func (l *lanes) stop() {
	l.drain()
	for _, queue := range l.queues {
		close(queue)
	}
}
