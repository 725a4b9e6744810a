package origin

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const (
	maxBackings = 8
	// answerTime bounds the wait for a backing bucket's headers. Beyond it,
	// building anew is likely to be quicker.
	answerTime = 2 * time.Second
	probePause = 250 * time.Millisecond
)

// A backing is a bucket that is written behind and read through.
type backing struct {
	source
	address Address
	// id starts the names of the bucket's queue entries.
	id     [idBytes]byte
	queued chan struct{}

	uploaded, lost            atomic.Int64
	readFailure, writeFailure atomic.Pointer[error] // the latest, until a success
}

const idBytes = 8

func newBackings(addresses []Address) ([]*backing, error) {
	if len(addresses) > maxBackings {
		return nil, fmt.Errorf("there are %d backing buckets; the limit is %d", len(addresses), maxBackings)
	}
	var backings []*backing
	for _, address := range addresses {
		client, err := bucket.NewClient(context.Background(), address.settings)
		if err != nil {
			return nil, fmt.Errorf("%v: %w", address, err)
		}
		place := sha256.Sum256([]byte(address.place()))
		b := &backing{
			source:  source{bucket.Bucket{Client: client, Name: address.name}, address.prefix, new(hedge.Health)},
			address: address, id: [idBytes]byte(place[:]), queued: make(chan struct{}, 1),
		}
		if slices.ContainsFunc(backings, func(other *backing) bool { return other.id == b.id }) {
			return nil, fmt.Errorf("the bucket %v is named twice", address)
		}
		backings = append(backings, b)
	}
	return backings, nil
}

// usable returns the buckets that work, and that hold nothing outdated for a key.
func (s *shared) usable(local pagecache.Key) []*backing {
	return slices.DeleteFunc(slices.Clone(s.backings), func(b *backing) bool {
		return b.health.Report().BreakerOpen || s.backlog.outdates(b, local)
	})
}

// probe asks a bucket that has failed until it answers again, so that no client
// has to wait to find out.
func (s *shared) probe(b *backing) {
	for pause(s.lifetime, probePause) {
		if b.health.Report().ConsecutiveFailures == 0 {
			if b.readFailure.Swap(nil) != nil {
				s.logger.Info("a bucket answers again", "bucket", b.address)
			}
			continue
		}
		_, err := b.size(s.lifetime, "probe")
		if err != nil && b.health.Report().BreakerOpen && b.readFailure.Swap(&err) == nil {
			s.logger.Error("a bucket fails; it is not read until it answers again", "bucket", b.address, "error", err)
		}
	}
}

// size returns an object's size, or pagecache.Absent.
func (b *backing) size(ctx context.Context, path string) (int64, error) {
	size, err := b.bucket.Size(ctx, b.prefix+path, answerTime)
	if errors.Is(err, bucket.ErrNoKey) {
		size, err = pagecache.Absent, nil
	}
	if ctx.Err() == nil {
		b.health.Count(err == nil)
	}
	return size, err
}

// pause reports false if ctx has ended.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-time.After(length):
		return true
	case <-ctx.Done():
		return false
	}
}
