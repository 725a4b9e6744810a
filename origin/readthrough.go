package origin

import (
	"bytes"
	"context"
	"errors"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

var backingLimits = bucket.Limits{
	Answer: answerTime, Total: answerTime, Stall: 5 * time.Second,
	Attempts: 2, Backoff: 20 * time.Millisecond, MaxBackoff: 20 * time.Millisecond,
}

// readThrough returns once the object is on the device, or will not be.
func (s *BoundStore) readThrough(ctx context.Context, key Key) {
	key.Name = bytes.Clone(key.Name)
	local, path := s.localKey(key), s.path(key)
	f, _, err := s.flights.join(ctx, &plan{
		key: local, path: path, slots: s.flights.objectSlots,
		sources: func() (sources []source) {
			for _, b := range s.usable(local) {
				sources = append(sources, b.source)
			}
			return hedge.Rank(sources, source.healthOf)
		},
		limits: func(last bool) bucket.Limits {
			limits := backingLimits
			if !last {
				limits.Attempts = 1
			}
			return limits
		},
		accept: func(_ source, reply *bucket.Reply) (meta []byte, check Verifier) {
			if key.Space.Verify != nil {
				return nil, key.Space.Verify(key.Name)
			}
			return reply.Meta, newChecksum(reply.Labels)
		},
	})
	if err == nil {
		_, err = f.await(ctx, wholeBody)
	}
	switch {
	case errors.Is(err, hedge.ErrAbsent) && f.sawDamage():
		// A presence check would find the bad copy, and no client would replace it.
		s.presence.remember(path, pagecache.Absent, damagedTime)
	case errors.Is(err, hedge.ErrAbsent):
		s.presence.remember(path, pagecache.Absent, absentTime)
	}
}
