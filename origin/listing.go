package origin

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"rackcache/origin/internal/hedge"
)

// maxListed bounds what List takes from each bucket.
const maxListed = 10_000

// List returns, sorted, how the paths in the buckets go on that start with a
// key's. It asks all buckets that work, and passes over any that fails.
func (s *BoundStore) List(ctx context.Context, prefix Key) []string {
	rests, _ := s.ListAll(ctx, prefix)
	return rests
}

// ListAll is List that also returns ErrUnavailable if it had to pass over a bucket.
func (s *BoundStore) ListAll(ctx context.Context, prefix Key) (rests []string, err error) {
	return s.Search(ctx, prefix, func(string) bool { return true })
}

// Search is ListAll for only some of the paths, however many others there are.
func (s *BoundStore) Search(ctx context.Context, prefix Key, wanted func(rest string) bool) (rests []string, err error) {
	path := s.path(prefix)
	backings := slices.DeleteFunc(s.usable(s.target(prefix)), (*backing).readOnly)
	lists, failures := make([][]string, len(backings)), make([]error, len(backings))
	var listers sync.WaitGroup
	for i, b := range backings {
		listers.Go(func() {
			err := b.bucket.List(ctx, b.prefix+path, "", lookupLimits, func(key string) bool {
				if rest := strings.TrimPrefix(key, b.prefix+path); wanted(rest) {
					lists[i] = append(lists[i], rest)
				}
				return len(lists[i]) < maxListed
			})
			if ctx.Err() == nil {
				b.health.Count(err == nil)
			}
			failures[i] = err
		})
	}
	listers.Wait()
	if len(backings) < len(s.backings) || errors.Join(failures...) != nil {
		err = ErrUnavailable
	}
	return slices.Compact(slices.Sorted(slices.Values(slices.Concat(lists...)))), err
}

// Presign returns a URL that reads an object straight from a bucket, if one has it.
func (s *BoundStore) Presign(ctx context.Context, key Key, life time.Duration) (url string, found bool) {
	t := s.target(key)
	for _, b := range hedge.Rank(slices.DeleteFunc(s.readable(t), (*backing).readOnly), (*backing).healthOf) {
		if held, _ := b.lookUp(ctx, t); held != nil {
			s.noteCopy(key, *held)
			url, err := b.bucket.Presign(ctx, b.prefix+t.path, life)
			return url, err == nil
		}
	}
	return "", false
}
