package index

import (
	"cmp"
	"slices"
	"sync"

	"rackcache/pagecache/internal/layout"
)

// BeginLoad sizes the index for about that many entries. Until EndLoad it keeps no
// totals, because goroutines that each fill shards of their own would meet at them.
func (x *Index) BeginLoad(entries int) {
	x.loading = true
	x.eachShard(func(s *shard, number int) { s.fit(max(entries/Shards, s.count), number) })
}

// LoadedWeight is Weight for an index that is being loaded.
func (x *Index) LoadedWeight() (weight int64) {
	for i := range uint64(Shards) {
		s := x.lock(i)
		weight += int64(s.count) + s.mapWeight()
		s.mu.Unlock()
	}
	return weight
}

// EndLoad counts the totals, and gives back what BeginLoad took in vain.
func (x *Index) EndLoad() {
	x.loading = false
	x.clearTotals()
	clear(x.byTick[:])
	x.eachShard(func(s *shard, number int) {
		s.fit(s.count, number)
		x.entries.Add(int64(s.count))
		x.mapWeight.Add(s.mapWeight())
		if s.count < minSummedEntries {
			x.addTotals(s)
		} else {
			x.sumTotals(s)
		}
	})
}

// minSummedEntries are worth the time that sumTotals takes to clear its tables.
const minSummedEntries = 1024

func (x *Index) addTotals(s *shard) {
	for i := range s.slots {
		if found := &s.slots[i]; !found.empty() {
			e := s.entry(found)
			x.addToTotals(&e, found.mark(), 1)
		}
	}
}

// sumTotals is addTotals that spares the other cores: it adds up here, where none of them
// writes. Marks span a few laps, so nearly all have a place in its table.
func (x *Index) sumTotals(s *shard) {
	var recent [4 * layout.TicksPerCapacity]struct {
		mark layout.Mark
		Usage
	}
	var byOwner [MaxOwners]Holdings
	for i := range s.slots {
		found := &s.slots[i]
		if found.empty() {
			continue
		}
		e, mark := s.entry(found), found.mark()
		byOwner[e.Owner].Add(e.holdings())
		sum, usage := &recent[mark.Tick()%len(recent)], e.Usage()
		if sum.Weight > 0 && sum.mark.Tick() != mark.Tick() {
			x.byTick.add(mark, usage, 1)
			continue
		}
		sum.mark, sum.Bytes, sum.Weight = mark, sum.Bytes+usage.Bytes, sum.Weight+usage.Weight
	}
	for i := range recent {
		if recent[i].Weight > 0 {
			x.byTick.add(recent[i].mark, recent[i].Usage, 1)
		}
	}
	for owner := range byOwner {
		if held := byOwner[owner]; held != (Holdings{}) {
			x.holdings.add(held, 1)
			x.byOwner[owner].add(held, 1)
		}
	}
}

// RestoreMarks applies one lane's part of the data of a marks record, while loading.
func (x *Index) RestoreMarks(data []byte, savedAt layout.Position, lane *layout.Lane) {
	for high, mark := range layout.Marks(data) {
		if !lane.Has(high) {
			continue
		}
		s := x.lock(high)
		if s.count > 0 {
			for i := s.seek(rankOf(high)); !s.slots[i].empty() && s.slots[i].rank() == rankOf(high); i++ {
				if s.position(&s.slots[i]) < savedAt {
					s.slots[i].set(markField, uint64(mark))
				}
			}
		}
		s.mu.Unlock()
	}
}

// EvictOldest removes about the given share of the entries, those that were wanted
// longest ago, and counts the objects among them. It removes at least one entry.
func (x *Index) EvictOldest(share float64, clock uint64) (objects int64) {
	type seniority struct {
		age      int
		position layout.Position
	}
	oldestFirst := func(a, b seniority) int { return cmp.Or(b.age-a.age, cmp.Compare(a.position, b.position)) }
	// A table's order is that of a hash, so its first entries are a fair sample.
	const sampleSize = 8192
	var sample []seniority
	for i := uint64(0); i < Shards && len(sample) < sampleSize; i++ {
		s := x.lock(i)
		for j := 0; j < len(s.slots) && len(sample) < sampleSize; j++ {
			if !s.slots[j].empty() {
				sample = append(sample, seniority{s.slots[j].mark().Age(clock), s.position(&s.slots[j])})
			}
		}
		s.mu.Unlock()
	}
	if len(sample) == 0 {
		return 0
	}
	slices.SortFunc(sample, oldestFirst)
	last := sample[min(int(share*float64(len(sample))), len(sample)-1)]
	return x.RemoveAll(func(position layout.Position, mark layout.Mark) bool {
		return oldestFirst(seniority{mark.Age(clock), position}, last) <= 0
	})
}

// Common returns the fingerprints that are in both indexes. Tables are sorted, so this
// is one pass over each. Nothing may change either index meanwhile.
func (x *Index) Common(other *Index) (common []layout.Fingerprint) {
	var mu sync.Mutex // guards common
	x.eachShard(func(ours *shard, number int) {
		theirs, j := &other.shards[number].table, 0
		for i := range ours.slots {
			s := &ours.slots[i]
			for !s.empty() && j < len(theirs.slots) && (theirs.slots[j].empty() || theirs.slots[j].rank() < s.rank()) {
				j++
			}
			f := s.fingerprint(number)
			if !s.empty() && j < len(theirs.slots) && theirs.slots[j].rank() == s.rank() && theirs.find(f) >= 0 {
				mu.Lock()
				common = append(common, f)
				mu.Unlock()
			}
		}
	})
	return common
}
