package origin

import (
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

// maxListed bounds what List takes from each bucket.
const maxListed = 10_000

// List returns, sorted, how the paths in the buckets go on that start with a
// key's. It asks all buckets that work, and passes over any that fails.
func (s *BoundStore) List(ctx context.Context, prefix Key) []string {
	backings, path := s.usable(s.localKey(prefix)), s.path(prefix)
	lists := make([][]string, len(backings))
	var listers sync.WaitGroup
	for i, b := range backings {
		listers.Go(func() {
			keys, err := b.bucket.List(ctx, b.prefix+path, maxListed, answerTime)
			if ctx.Err() == nil {
				b.health.Count(err == nil)
			}
			for _, key := range keys {
				lists[i] = append(lists[i], strings.TrimPrefix(key, b.prefix+path))
			}
		})
	}
	listers.Wait()
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...))))
}

// Presign returns a URL that reads an object straight from a bucket, if one has it.
func (s *BoundStore) Presign(ctx context.Context, key Key, life time.Duration) (url string, found bool) {
	path := s.path(key)
	for _, b := range hedge.Rank(s.usable(s.localKey(key)), (*backing).healthOf) {
		if size, err := b.size(ctx, path); err == nil && size != pagecache.Absent {
			url, err = b.bucket.Presign(ctx, b.prefix+path, life)
			return url, err == nil
		}
	}
	return "", false
}
