package origin

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

const (
	// An answer is remembered for so long. Another box may store what is absent,
	// and a lifecycle rule may remove what is present.
	absentTime  = 10 * time.Second
	presentTime = 5 * time.Minute
	damagedTime = time.Hour

	checksPerCall = 64
	maxChecks     = 256
)

// Sizes sets each of sizes to that of an object, or to pagecache.Absent. It asks
// the buckets about all that the device lacks, and downloads nothing. A blob that
// it finds is promised: see Get.
func (s *BoundStore) Sizes(ctx context.Context, keys []Key, sizes []int64) {
	var checks *errgroup.Group
	var keyspace *Space
	var local pagecache.Key
	for i, key := range keys {
		if key.Space != keyspace {
			keyspace, local = key.Space, s.localKey(key)
		}
		local.Name = key.Name
		var present bool
		if s.inspects {
			sizes[i], present = s.local.PeekSize(local)
		} else if sizes[i], present = s.local.Size(local); present && s.HasOrigins() {
			s.noteUse(key, local)
		}
		if present {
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
	t := s.target(key)
	if len(s.readable(t)) == 0 {
		return
	}
	report := func(found int64) {
		if *size = found; found != pagecache.Absent && !t.mutable {
			s.promises.add(t.local)
		}
	}
	if remembered, ok := s.presence.recall(t.path); ok {
		report(remembered)
		return
	}
	checks.Go(func() error {
		if held := s.askAll(ctx, key.clone()); held != nil {
			report(held.Size)
		}
		return nil
	})
}

// readable returns the buckets whose word that they have a key can be passed on.
func (s *shared) readable(t target) []*backing {
	return slices.DeleteFunc(s.usable(t), func(b *backing) bool { return b.problems.has(readsRefused) })
}

// askAll takes the first bucket's word that has the object. The other requests
// run out, which keeps their connections, and shows up a bucket that hangs.
func (s *BoundStore) askAll(ctx context.Context, key Key) *bucket.Info {
	select {
	case s.presence.slots <- struct{}{}:
		defer func() { <-s.presence.slots }()
	case <-ctx.Done():
		return nil
	}
	type answer struct {
		held *bucket.Info
		err  error
	}
	t := s.target(key)
	asked := s.presence.version(t.path)
	backings := s.readable(t)
	ctx = bucket.WithVia(s.lifetime, s.route())
	answers := make(chan answer, len(backings))
	for _, b := range backings {
		go func() {
			held, err := b.lookUp(ctx, t)
			answers <- answer{held, err}
		}()
	}
	unanimous := len(backings) > 0
	for range backings {
		a := <-answers
		if a.held != nil {
			s.presence.rememberIfStill(asked, t.path, a.held.Size, presentTime)
			s.noteCopy(key, *a.held)
			return a.held
		}
		unanimous = unanimous && a.err == nil
	}
	if unanimous {
		s.presence.rememberIfStill(asked, t.path, pagecache.Absent, absentTime)
	}
	return nil
}

func (b *backing) damageKey(path string) string { return string(b.id[:]) + path }

// markDamaged keeps a version from being reported present, or no client would replace it.
func (b *backing) markDamaged(path string, version bucket.Info) {
	b.logger.Error(b.about("a bucket holds a damaged object; it is a miss"), "bucket", b.address, "key", b.prefix+path)
	b.presence.remember(b.damageKey(path), int64(fingerprintOf([]byte(version.ETag))), damagedTime)
	b.presence.forget(path)
}

// markSound takes back a mark, as the damage was done on the way.
func (b *backing) markSound(path string, version bucket.Info) {
	if b.isDamaged(path, version) {
		b.presence.forget(b.damageKey(path))
		b.presence.forget(path)
	}
}

func (b *backing) isDamaged(path string, version bucket.Info) bool {
	tag, marked := b.presence.recall(b.damageKey(path))
	return marked && tag == int64(fingerprintOf([]byte(version.ETag)))
}
