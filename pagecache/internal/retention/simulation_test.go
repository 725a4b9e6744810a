package retention_test

import (
	"math/rand/v2"
	"testing"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/retention"
)

// The simulated store has a million pages of 16 MiB. Each holds 16 equal records, which
// are nothing but their marks; the policy and the reserve are the real ones.
const (
	pageCount, pageBytes = 1 << 20, 16 << 20
	recordsPerPage       = 16
	recordBytes          = pageBytes / recordsPerPage
	capacity             = pageCount * pageBytes
	recordsPerTick       = pageCount * recordsPerPage / layout.TicksPerCapacity
	stretchRecords       = 128 << 20 / recordBytes
	// visitsPerRecord is how many pages reclaim gets through while one record is uploaded,
	// unless it copies. Real uploads of 2 GB/s leave time for about that many.
	visitsPerRecord = 2
)

type page struct {
	clock uint32
	live  uint8
	marks [recordsPerPage]layout.Mark
}

type simulation struct {
	policy  *retention.Policy
	reserve *retention.Reserve
	rules   map[uint32]retention.Rules // of this tick, by the page's clock
	byTick  [layout.MarkTicks]int64

	queue       []page // a ring
	front, used int
	open        page

	uploaded, waits, early int
	copied                 [stretchRecords]int // records, for each of the latest uploads
	inStretch, worst       int
}

func (s *simulation) UsageAt(clock uint64) index.Usage {
	records := s.byTick[layout.StoredAt(clock).Tick()]
	return index.Usage{Bytes: records * recordBytes, Weight: records}
}

func (s *simulation) now() uint64 { return uint64(s.uploaded / recordsPerTick) }

func (s *simulation) room() int64 {
	return int64(pageCount-1-s.used)*pageBytes - int64(s.open.live)*recordBytes
}

func (s *simulation) enqueue(p page) {
	p.clock = uint32(s.now())
	s.queue[(s.front+s.used)%pageCount] = p
	s.used++
}

func (s *simulation) append(mark layout.Mark) {
	s.open.marks[s.open.live] = mark
	if s.open.live++; s.open.live == recordsPerPage {
		s.enqueue(s.open)
		s.open = page{}
	}
}

func (s *simulation) reclaim(urgent bool) {
	oldest, shortage := s.queue[s.front], retention.Shortage{Device: true, Urgent: urgent}
	s.front, s.used = (s.front+1)%pageCount, s.used-1
	rules, known := s.rules[oldest.clock]
	if !known {
		rules = s.policy.Rules(s, s.now(), uint64(oldest.clock))
		s.rules[oldest.clock] = rules
	}
	var tally retention.Tally
	for _, mark := range oldest.marks[:oldest.live] {
		tally[rules.Classify(mark, false)] += recordBytes
	}
	plan, kept := s.policy.Plan(&rules, tally, shortage), page{}
	for _, mark := range oldest.marks[:oldest.live] {
		if rules.Classify(mark, false) >= plan.Keep {
			kept.marks[kept.live] = mark
			kept.live++
		} else if s.byTick[mark.Tick()]--; mark.Age(s.now()) < retention.Window {
			s.early++
		}
	}
	outcome := retention.Outcome{Retained: plan.Retain}
	if plan.Retain {
		s.enqueue(kept)
	} else {
		for _, mark := range kept.marks[:kept.live] {
			s.append(mark)
		}
		outcome.CopiedBytes = int64(kept.live) * recordBytes
		s.copied[s.uploaded%stretchRecords] += int(kept.live)
		s.inStretch += int(kept.live)
		s.worst = max(s.worst, s.inStretch)
	}
	s.policy.Done(plan, shortage, outcome, s.used)
	s.reserve.Reclaimed(outcome, s.room())
}

func (s *simulation) upload(records int) {
	for range records {
		for visits := 0; visits < visitsPerRecord && s.reserve.Low(s.room()) && s.reserve.MayCopy(); visits++ {
			s.reclaim(false)
		}
		for ; !s.reserve.Admits(s.room()); s.waits++ {
			s.reclaim(true)
		}
		s.append(layout.StoredAt(s.now()))
		s.byTick[layout.StoredAt(s.now()).Tick()]++
		s.reserve.Uploaded(recordBytes)
		if s.uploaded++; s.uploaded%(recordsPerTick/4) == 0 {
			clear(s.rules)
		}
		next := &s.copied[s.uploaded%stretchRecords]
		s.inStretch, *next = s.inStretch-*next, 0
	}
}

// use marks some records of each page, which is chosen by its place in the queue from 0 to 1.
func (s *simulation) use(records func(place float64) int) {
	for i := range s.used {
		p := &s.queue[(s.front+i)%pageCount]
		for j := range min(records(float64(i)/pageCount), int(p.live)) {
			s.byTick[p.marks[j].Tick()]--
			p.marks[j] = layout.UsedAt(s.now())
			s.byTick[p.marks[j].Tick()]++
		}
	}
	clear(s.rules)
}

func TestCopyingIsBoundedInAMillionPages(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	oldest := func(share float64, records int) func(float64) int {
		return func(place float64) int {
			if place < share {
				return records
			}
			return 0
		}
	}
	for name, c := range map[string]struct {
		used       func(place float64) int
		overloaded bool
	}{
		"a hot run":                 {oldest(0.48, 16), false},
		"a run just short of whole": {oldest(0.6, 13), false},
		"half of every page":        {oldest(1, 8), false},
		"scattered":                 {func(float64) int { return random.IntN(17) }, false},
		"everything":                {oldest(1, 16), true},
		"nearly everything":         {oldest(1, 13), true},
	} {
		geometry := retention.Geometry{Capacity: capacity, PageBytes: pageBytes, MaxWeight: 1 << 40}
		s := &simulation{policy: retention.NewPolicy(geometry), reserve: retention.NewReserve(geometry), rules: map[uint32]retention.Rules{}, queue: make([]page, pageCount)}
		const lap = pageCount * recordsPerPage
		s.upload(lap)
		s.use(c.used)
		s.upload(lap / 3)
		t.Logf("%s: at most %.2f bytes copied for each uploaded; %d pages were reclaimed while writers waited", name, float64(s.worst)/stretchRecords, s.waits)
		if s.worst > 8*stretchRecords || s.early > 0 != c.overloaded {
			t.Errorf("%s: %d records were copied in one stretch, and %d evicted early", name, s.worst, s.early)
		}
	}
}
