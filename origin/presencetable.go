package origin

import (
	"hash/maphash"
	"slices"
	"sync"
	"time"
)

// A path may take any of the presenceWays places of its set. With a single place, two of only
// 40 paths would displace each other once in 170 times, however empty the table.
const presenceSets, presenceWays = 1 << 14, 8

// presence is what the buckets have said of late. An answer is forgotten early only
// when its set is full of later ones.
type presence struct {
	slots chan struct{}
	seeds [2]maphash.Seed
	began time.Time

	mu   sync.Mutex // guards the fields below
	sets [presenceSets]answerSet
	// changes counts the calls of forget, by a hash of the path. An answer that was on its
	// way during one may be outdated.
	changes [1 << 12]uint32
}

// An answerSet has its latest answer first, and at most one for a path.
type answerSet [presenceWays]rememberedAnswer

type rememberedAnswer struct {
	check uint64
	size  int64
	until time.Duration // since began
}

func (s *answerSet) find(check uint64) int {
	return slices.IndexFunc(s[:], func(a rememberedAnswer) bool { return a.check == check })
}

// put takes the place of the path's earlier answer, of one that has expired, or else of the oldest.
func (s *answerSet) put(answer rememberedAnswer, now time.Duration) {
	replaced := s.find(answer.check)
	if replaced < 0 {
		replaced = slices.IndexFunc(s[:], func(a rememberedAnswer) bool { return a.until <= now })
	}
	if replaced < 0 {
		replaced = len(s) - 1
	}
	copy(s[1:], s[:replaced])
	s[0] = answer
}

func newPresence() *presence {
	return &presence{slots: make(chan struct{}, maxChecks), seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, began: time.Now()}
}

// lock returns the places of a path, which are the caller's until it unlocks.
func (p *presence) lock(path string) (set *answerSet, check uint64, changes *uint32) {
	hash, check := maphash.String(p.seeds[0], path), maphash.String(p.seeds[1], path)
	p.mu.Lock()
	return &p.sets[hash%presenceSets], check, &p.changes[hash%uint64(len(p.changes))]
}

func (p *presence) version(path string) uint32 {
	_, _, changes := p.lock(path)
	defer p.mu.Unlock()
	return *changes
}

func (p *presence) remember(path string, size int64, period time.Duration) {
	set, check, _ := p.lock(path)
	defer p.mu.Unlock()
	now := time.Since(p.began)
	set.put(rememberedAnswer{check, size, now + period}, now)
}

func (p *presence) rememberIfStill(version uint32, path string, size int64, period time.Duration) {
	set, check, changes := p.lock(path)
	defer p.mu.Unlock()
	if now := time.Since(p.began); *changes == version {
		set.put(rememberedAnswer{check, size, now + period}, now)
	}
}

func (p *presence) forget(path string) {
	set, check, changes := p.lock(path)
	defer p.mu.Unlock()
	*changes++
	if i := set.find(check); i >= 0 {
		set[i].until = 0
	}
}

func (p *presence) forgetAll() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.sets[:])
	for i := range p.changes {
		p.changes[i]++
	}
}

func (p *presence) recall(path string) (size int64, ok bool) {
	set, check, _ := p.lock(path)
	defer p.mu.Unlock()
	if i := set.find(check); i >= 0 {
		return set[i].size, time.Since(p.began) < set[i].until
	}
	return 0, false
}
