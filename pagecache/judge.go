package pagecache

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
)

// Survivors this close together are fetched in one read, up to maxReadBytes,
// so that clients' reads do not queue behind a whole page.
const (
	maxGapBytes  = 64 << 10
	maxReadBytes = 2 << 20
)

// A judgement is reclaim's work on one page.
type judgement struct {
	*reclaimer
	page    pagelog.Queued
	listing *pagelog.Listing
	rules   retention.Rules
	tally   retention.Tally
	outcome retention.Outcome
	// forIndex says that only the index is short.
	forIndex bool
	// youngestEvicted is an age, or negative before the first eviction.
	youngestEvicted int
}

// A survivor is a record of the page that was live when reclaim came to it.
type survivor struct {
	fingerprint layout.Fingerprint
	ordinal     int32 // in the listing
	start, end  int32 // in the page
	mark        layout.Mark
	kind        layout.Kind
	class       retention.Class
	gone        bool // from this page: evicted, copied or replaced
}

// reclaim retains the oldest page, or copies its survivors and drops it. After an error
// the page is still the oldest, and what was done to it so far stands.
func (r *reclaimer) reclaim(page pagelog.Queued, shortage retention.Shortage) (retention.Plan, retention.Outcome, error) {
	listing := &pagelog.Listing{Page: page.Page}
	if page.Slot != layout.NoSlot { // Otherwise the start could not find it, and said so.
		var err error
		if listing, err = r.List(page.Page); err != nil {
			return retention.Plan{}, retention.Outcome{}, err
		}
	}
	r.watch(&page.Generation)
	defer r.watch(nil)

	j := r.judge(page, listing)
	plan := r.policy.Plan(&j.rules, j.tally, shortage)
	if j.forIndex = !shortage.Device; shortage.Device {
		j.evictBelow(plan.Keep)
	} else if spared := j.evictForTheIndex(plan.Keep); spared {
		plan.Retain = true
	}
	// A damaged page is copied, which gives its records a sound summary again.
	// So is a very old one, before the index would lose track of its positions.
	ancient := r.Start(r.log.State().Open)-r.Start(page.Generation) > index.PositionRange/2
	mayStay := listing.Damage == nil && j.policy.MayRetain()
	retain := listing.Damage == nil && plan.Retain && !ancient || mayStay && !j.survivorsFit()
	var err error
	if !retain {
		retain, err = j.copySurvivors()
		if errors.Is(err, pagelog.ErrFull) && mayStay { // A slot was set aside meanwhile.
			retain, err = true, nil
		}
	}
	if retain && err == nil {
		err = j.retain()
	}
	if errors.Is(err, pagelog.ErrFull) {
		r.logger.Warn("reclaim has used up its reserve; the rest of the oldest page is evicted")
		j.evictAll()
		retain, err = false, nil
	}
	if err != nil {
		return plan, j.outcome, err
	}
	if j.outcome.Retained = retain; retain {
		j.report()
	} else {
		j.drop()
	}
	if !shortage.Index {
		j.outcome.EvictedWeight = 0
	}
	return plan, j.outcome, nil
}

// watch has writers list the records that they replace in a page, or in none.
func (r *reclaimer) watch(page *layout.Generation) {
	r.writeMu.Lock()
	defer r.writeMu.Unlock()
	r.judging, r.superseded = page, r.superseded[:0]
}

// judge classifies each live record of a page.
func (r *reclaimer) judge(page pagelog.Queued, listing *pagelog.Listing) *judgement {
	pageClock := listing.Checkpoint.Clock
	if page.RetainedAt != 0 {
		pageClock = page.Clock
	}
	// Listed keys take their part of the index unseen, so the rest is the limit for the others.
	r.policy.MaxWeight = max(r.geometry.MaxWeight-r.catalogue.Bytes()/index.EntryBytes, 1)
	j := &judgement{reclaimer: r, page: page, listing: listing, youngestEvicted: -1}
	j.rules = r.policy.Rules(&r.index, r.store.clock.Now(), pageClock)

	r.survivors = r.survivors[:0]
	r.Each(listing, nil, func(ordinal int, e *layout.Entry) {
		mark, live := r.index.Review(e.Fingerprint, e.Position)
		if !live {
			return
		}
		pinned := e.Kind == layout.KindExtent && r.store.pins.covers(e.Fingerprint)
		if keeper, name := r.store.keeperOf(e.OrderedKey); keeper != nil {
			pinned = keeper.Keeps(name, int64(e.Size()))
		}
		_, start := r.Locate(e.Position)
		s := survivor{e.Fingerprint, int32(ordinal), int32(start), int32(start + e.RecordBytes()), mark, e.Kind, j.rules.Classify(mark, pinned), false}
		r.survivors = append(r.survivors, s)
		j.tally[s.class] += index.UsageOf(e).Bytes
	})
	return j
}

func (j *judgement) position(s *survivor) layout.Position {
	return j.Start(j.page.Generation) + layout.Position(s.start)
}

func (j *judgement) evictBelow(keep retention.Class) {
	for i := range j.survivors {
		if s := &j.survivors[i]; s.class < keep {
			j.evict(s, false)
		}
	}
}

// evictForTheIndex is evictBelow for when only the index is short. One page can hold most of
// a small index, and a restart gives all its records one age. So of those within the window
// it takes only a share of the index, the unused ones first, and reports whether it spared any.
func (j *judgement) evictForTheIndex(keep retention.Class) (spared bool) {
	now, enough := j.store.clock.Now(), j.geometry.MaxWeight/16+1
	for _, used := range []bool{false, true} {
		for i := range j.survivors {
			switch s := &j.survivors[i]; {
			case s.class >= keep || s.mark.Used() != used:
			case j.outcome.EvictedWeight < enough || s.mark.Age(now) >= retention.Window:
				j.evict(s, false)
			default:
				spared = true
			}
		}
	}
	return spared
}

func (j *judgement) evictAll() {
	for i := range j.survivors {
		j.evict(&j.survivors[i], true)
	}
}

// evict removes a record from the index. Unless forced, it spares one that was used since
// it was judged, and that one becomes promised.
func (j *judgement) evict(s *survivor, force bool) {
	if s.gone {
		return
	}
	if s.kind != layout.KindExtent {
		j.noteEviction(s.fingerprint)
	}
	used := false
	removed := j.index.RemoveIf(s.fingerprint, func(at layout.Position, mark layout.Mark) bool {
		used = at == j.position(s) && mark != s.mark && !force
		evicts := at == j.position(s) && !used
		if evicts && s.kind != layout.KindExtent {
			j.store.removals.Note(s.fingerprint, Evicted)
		}
		return evicts
	})
	if used {
		s.mark, s.class = layout.UsedAt(j.store.clock.Now()), retention.Promised
		return
	}
	if s.gone = true; !removed {
		return
	}
	age := s.mark.Age(j.store.clock.Now())
	j.count(s.kind, age)
	if j.youngestEvicted < 0 || age < j.youngestEvicted {
		j.youngestEvicted = age
	}
	if s.kind == layout.KindExtent && s.class < retention.Promised {
		j.evictSiblings(s, +1)
		j.evictSiblings(s, -1)
	}
}

func (j *judgement) count(kind layout.Kind, age int) {
	j.outcome.EvictedWeight++
	j.store.counters.countEviction(kind, age < retention.Window)
	if kind != layout.KindExtent {
		j.store.counters.countAge(j.store.clock.Since(age))
	}
}

// evictSiblings removes the extents beside an evicted one that were last wanted together
// with it. Their object is gone, and they would take the room of whole ones: when more is
// wanted than fits, each object would lose one extent and none would be left.
func (j *judgement) evictSiblings(evicted *survivor, direction int) {
	now := j.store.clock.Now()
	age := evicted.mark.Age(now)
	for ordinal := int(evicted.fingerprint.Low) + direction; ordinal >= 0; ordinal += direction {
		sibling := evicted.fingerprint.Sibling(uint32(ordinal))
		if !j.index.RemoveIf(sibling, func(_ layout.Position, mark layout.Mark) bool { return mark.Age(now) >= age }) {
			return
		}
		j.count(layout.KindExtent, age)
	}
}

// survivorsFit reports whether the log has room for their copies, and gives up the optional
// ones to make it so. It lacks that room only after power cuts have torn earlier copies.
func (j *judgement) survivorsFit() bool {
	fit := func() bool {
		bytes := int64(0)
		for i := range j.survivors {
			if s := &j.survivors[i]; !s.gone {
				bytes += int64(s.end-s.start) + layout.FixedEntryBytes
			}
		}
		return retention.CopiesFit(bytes, j.log.State().RoomBytes, j.geometry.PageBytes)
	}
	if fit() {
		return true
	}
	j.evictBelow(retention.Promised)
	return fit()
}

// copySurvivors appends a copy of each. It reports whether some could not be read, and
// need the page to stay.
func (j *judgement) copySurvivors() (stranded bool, err error) {
	wanted := slices.DeleteFunc(j.survivors, func(s survivor) bool { return s.gone })
	j.survivors = wanted
	for len(wanted) > 0 {
		n := 1
		for n < len(wanted) && wanted[n].start-wanted[n-1].end <= maxGapBytes && wanted[n].end-wanted[0].start <= maxReadBytes {
			n++
		}
		bad, err := j.Salvage(j.image, j.page.Slot, int(wanted[0].start), int(wanted[n-1].end))
		if err != nil {
			return false, err
		}
		for i := range wanted[:n] {
			s := &wanted[i]
			if s.class == retention.Optional && j.waiters.Load() > 0 {
				j.evict(s, false) // No promise demands this copy, so no writer waits for it.
			}
			switch {
			case s.gone:
			case !bad.Overlap(int(s.start), int(s.end)):
				if err := j.copyForward(s); err != nil {
					return false, err
				}
			case j.policy.MayRetain() && j.suspect(s.fingerprint, nil, j.position(s), int(s.end-s.start), bad.Cause):
				stranded = true
			default:
				j.evict(s, true)
			}
		}
		wanted = wanted[n:]
	}
	return stranded, nil
}

func (j *judgement) copyForward(s *survivor) error {
	from := j.position(s)
	record, err := j.DecodeRecord(j.image[s.start:s.end], from)
	if err != nil {
		if s.gone = true; j.index.RemoveAt(s.fingerprint, from) {
			j.reportDamage(from, err)
		}
		return nil
	}
	entry := layout.Describe(&record, s.fingerprint)

	j.index.BeginWrite(s.fingerprint)
	defer j.index.EndWrite(s.fingerprint)
	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	// A copy after a newer record or a tombstone would bring the past back.
	if current, present := j.index.Peek(s.fingerprint, nil); present && current.Position == from {
		j.advanceClock()
		if err := j.log.Append(&record, &entry); err != nil {
			return err
		}
		j.index.Move(s.fingerprint, from, entry.Position)
		j.unflushed = true
		j.outcome.CopiedBytes += int64(record.Bytes())
		j.store.counters.copiedBytes.Add(int64(record.Bytes()))
	}
	s.gone = true
	return nil
}

// retain leaves the page where it is, with its survivors as the only live records.
func (j *judgement) retain() error {
	now := j.store.clock.Now()
	retain := layout.Retain{Page: j.page.Page, SummarySum: layout.SummarySum(j.listing.Summary), Mark: layout.StoredAt(now - retention.MaxAge)}
	next := 0
	for i := range j.survivors {
		if s := &j.survivors[i]; !s.gone {
			for ; next < int(s.ordinal); next++ {
				retain.Dead.Add(next)
			}
			if next++; s.mark.Age(now) < retain.Mark.Age(now) {
				retain.Mark = layout.StoredAt(uint64(s.mark.Tick()))
			}
		}
	}
	for ; next < j.listing.Entries; next++ {
		retain.Dead.Add(next)
	}

	j.writeMu.Lock()
	defer j.writeMu.Unlock()
	// As with a copy: listing a record as live after its replacement would bring the past back.
	for _, at := range j.superseded {
		if i, found := slices.BinarySearchFunc(j.survivors, at, func(s survivor, at layout.Position) int { return cmp.Compare(j.position(&s), at) }); found {
			retain.Dead.Add(int(j.survivors[i].ordinal))
		}
	}
	j.advanceClock()
	if err := j.log.Retain(j.page, &retain); err != nil {
		return err
	}
	j.unflushed = true
	j.store.counters.retainedPages.Add(1)
	return nil
}

// drop gives up the page, whose survivors are all gone from it.
func (j *judgement) drop() {
	if j.listing.Damage != nil {
		j.reportScan(j.listing)
		// What the scan did not find is still in the index.
		start, end := j.Start(j.page.Generation), j.Start(j.page.Generation+1)
		lost := j.index.RemoveAll(func(at layout.Position, _ layout.Mark) bool { return at >= start && at < end })
		if j.store.counters.damaged.Add(lost); lost > 0 {
			j.unindexed.until.Store(max(j.unindexed.until.Load(), uint64(j.log.State().Tail)+1))
		}
	}
	j.report()
	j.log.Drop(j.page)
}

// report tells the catalogue, the keeper and the statistics of the page's evictions.
func (j *judgement) report() {
	if j.youngestEvicted >= 0 {
		j.store.counters.evictedAge.Store(int64(max(j.store.clock.Since(j.youngestEvicted), 1)))
		j.store.counters.evictedAt.Store(time.Now().UnixNano())
		j.store.counters.indexIsFull.Store(j.forIndex)
	}
	if j.catalogue.Bytes() == 0 {
		return
	}
	j.Each(j.listing, nil, func(_ int, e *layout.Entry) {
		if e.OrderedKey == nil || j.holds(e.Fingerprint) || !j.uncatalogue(e) {
			return
		}
		if keeper, name := j.store.keeperOf(e.OrderedKey); keeper != nil {
			keeper.Evicted(name)
		}
	})
}

// uncatalogue reports whether the key was in the catalogue but not in the index, which
// is so after an eviction, and not after a deletion.
func (d *drive) uncatalogue(e *layout.Entry) bool {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	return !d.holds(e.Fingerprint) && d.catalogue.Remove(string(e.OrderedKey))
}
