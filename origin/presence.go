package origin

import (
	"context"
	"hash/maphash"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/pagecache"
)

const (
	// An answer is remembered for so long. Another box may store what is absent,
	// and a lifecycle rule may remove what is present.
	absentTime  = 10 * time.Second
	presentTime = 5 * time.Minute
	damagedTime = time.Hour

	rememberedAnswers = 1 << 17
	checksPerCall     = 64
	maxChecks         = 256
)

// Sizes sets each of sizes to that of an object, or to pagecache.Absent. It asks
// the buckets about all that the device lacks, and downloads nothing.
func (s *BoundStore) Sizes(ctx context.Context, keys []Key, sizes []int64) {
	var checks *errgroup.Group
	var keyspace *Space
	var local pagecache.Key
	for i, key := range keys {
		if key.Space != keyspace {
			keyspace, local = key.Space, s.localKey(key)
		}
		local.Name = key.Name
		size, present := s.local.Size(local)
		if sizes[i] = size; present {
			continue
		}
		if sizes[i] = pagecache.Absent; !s.replicates(key) {
			continue
		}
		if checks == nil {
			checks = new(errgroup.Group)
			checks.SetLimit(checksPerCall)
		}
		s.check(ctx, checks, key, &sizes[i])
	}
	if checks != nil {
		_ = checks.Wait()
	}
}

func (s *BoundStore) check(ctx context.Context, checks *errgroup.Group, key Key, size *int64) {
	local, path := s.localKey(key), s.path(key)
	if len(s.usable(local)) == 0 {
		return
	}
	if remembered, ok := s.presence.recall(path); ok {
		*size = remembered
		return
	}
	select {
	case s.presence.slots <- struct{}{}:
	case <-ctx.Done():
		return
	}
	checks.Go(func() error {
		defer func() { <-s.presence.slots }()
		*size = s.askAll(s.usable(local), path)
		return nil
	})
}

// askAll takes the first bucket's word that has the object. The other requests
// run out, which keeps their connections, and shows up a bucket that hangs.
func (s *shared) askAll(backings []*backing, path string) int64 {
	type answer struct {
		size int64
		err  error
	}
	answers := make(chan answer, len(backings))
	for _, b := range backings {
		go func() {
			size, err := b.size(s.lifetime, path)
			answers <- answer{size, err}
		}()
	}
	denied := false
	for range backings {
		a := <-answers
		if a.err == nil && a.size != pagecache.Absent {
			s.presence.remember(path, a.size, presentTime)
			return a.size
		}
		denied = denied || a.err == nil
	}
	if denied {
		s.presence.remember(path, pagecache.Absent, absentTime)
	}
	return pagecache.Absent
}

// presence is what the buckets have said of late. A new answer takes the place
// of whichever shares its slot.
type presence struct {
	slots chan struct{}
	seeds [2]maphash.Seed
	began time.Time

	mu      sync.Mutex // guards answers
	answers [rememberedAnswers]rememberedAnswer
}

type rememberedAnswer struct {
	check uint64
	size  int64
	until time.Duration // since began
}

func newPresence() *presence {
	return &presence{slots: make(chan struct{}, maxChecks), seeds: [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}, began: time.Now()}
}

func (p *presence) locate(path string) (slot *rememberedAnswer, check uint64) {
	return &p.answers[maphash.String(p.seeds[0], path)%rememberedAnswers], maphash.String(p.seeds[1], path)
}

func (p *presence) remember(path string, size int64, period time.Duration) {
	slot, check := p.locate(path)
	p.mu.Lock()
	defer p.mu.Unlock()
	*slot = rememberedAnswer{check, size, time.Since(p.began) + period}
}

func (p *presence) forget(path string) {
	if _, remembered := p.recall(path); remembered {
		p.remember(path, pagecache.Absent, 0)
	}
}

func (p *presence) recall(path string) (size int64, ok bool) {
	slot, check := p.locate(path)
	p.mu.Lock()
	defer p.mu.Unlock()
	return slot.size, slot.check == check && time.Since(p.began) < slot.until
}
