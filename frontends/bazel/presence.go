package bazel

import (
	"context"
	"sync"

	"rackcache/origin"
)

// batchDigests are looked up together, and so go to the buckets in parallel.
const batchDigests = 256

// A Survey finds which of any number of blobs are missing, in constant memory.
// Each blob that it finds counts as used.
type Survey struct {
	cache   *Cache
	ctx     context.Context
	missing func(Digest)

	// hopeless spares the buckets a second question for each blob, once one is
	// missing under both guesses. Only a result guesses, and it needs them all.
	hopeless bool

	count   int
	digests [batchDigests]Digest
	keys    [batchDigests]origin.Key
	sizes   [batchDigests]int64
}

var surveys = sync.Pool{New: func() any { return new(Survey) }}

// NewSurvey returns a survey that calls missing, in the order of Add.
func (c *Cache) NewSurvey(ctx context.Context, missing func(Digest)) *Survey {
	s := surveys.Get().(*Survey)
	s.cache, s.ctx, s.missing, s.hopeless = c, ctx, missing, false
	return s
}

// Add asks about one more blob.
func (s *Survey) Add(d Digest) {
	if d.isEmpty() {
		return
	}
	if d.guessed {
		if other := d.otherGuess(); !s.cache.holds(d) && s.cache.holds(other) {
			return
		}
	}
	s.digests[s.count] = d
	s.keys[s.count] = blobs.Key(s.digests[s.count].name())
	if s.count++; s.count == batchDigests {
		s.flush()
	}
}

func (s *Survey) flush() {
	s.cache.store.Sizes(s.ctx, s.keys[:s.count], s.sizes[:s.count])
	for i := range s.count {
		if d := &s.digests[i]; !d.matches(s.sizes[i]) && !s.isOtherGuess(i) {
			s.missing(*d)
		}
	}
	s.count = 0
}

// isOtherGuess reports whether a digest that was not found is one of BLAKE3.
func (s *Survey) isOtherGuess(i int) bool {
	if !s.digests[i].guessed || s.hopeless {
		return false
	}
	s.digests[i] = s.digests[i].otherGuess()
	s.cache.store.Sizes(s.ctx, s.keys[i:i+1], s.sizes[i:i+1])
	s.hopeless = !s.digests[i].matches(s.sizes[i])
	return !s.hopeless
}

// Finish reports the last blobs, and ends the survey.
func (s *Survey) Finish() {
	s.flush()
	s.cache, s.ctx, s.missing = nil, nil, nil
	surveys.Put(s)
}

// Settle returns once the blobs found so far are as safe as an upload of them.
func (c *Cache) Settle() error { return c.store.Local().Settle() }
