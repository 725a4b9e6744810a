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

	count   int
	digests [batchDigests]Digest
	keys    [batchDigests]origin.Key
	sizes   [batchDigests]int64
}

var surveys = sync.Pool{New: func() any { return new(Survey) }}

// NewSurvey returns a survey that calls missing, in the order of Add.
func (c *Cache) NewSurvey(ctx context.Context, missing func(Digest)) *Survey {
	s := surveys.Get().(*Survey)
	s.cache, s.ctx, s.missing = c, ctx, missing
	return s
}

// Add asks about one more blob.
func (s *Survey) Add(d Digest) {
	if d.isEmpty() {
		return
	}
	// Under either guess, what is at hand comes before a question to the buckets.
	if d.guessed && (d.Size == 0 || s.cache.store.HasOrigins()) {
		if _, held := s.cache.resolve(d); held {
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
	s.dropPresent()
	guesses := false
	for i := range s.count {
		if d := &s.digests[i]; d.guessed {
			d.setAlgorithm(blake3Index)
			guesses = true
		}
	}
	if guesses {
		s.dropPresent()
	}
	for i := range s.count {
		s.missing(s.digests[i])
	}
	s.count = 0
}

func (s *Survey) dropPresent() {
	s.cache.store.Sizes(s.ctx, s.keys[:s.count], s.sizes[:s.count])
	kept := 0
	for i := range s.count {
		if !s.digests[i].matches(s.sizes[i]) {
			s.digests[kept] = s.digests[i]
			s.keys[kept] = blobs.Key(s.digests[kept].name())
			kept++
		}
	}
	s.count = kept
}

// Finish reports the last blobs, and ends the survey.
func (s *Survey) Finish() {
	s.flush()
	s.cache, s.ctx, s.missing = nil, nil, nil
	surveys.Put(s)
}
