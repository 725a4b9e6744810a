// Package origin owns S3 buckets, and the store that frontends see: the device
// first, and then the buckets. It knows no client protocol.
//
// An upload is acknowledged from the device, and an entry in a replication queue
// has it written behind to every backing bucket. A miss becomes one download, however
// many ask: it is raced among the buckets, streams into the log, and is verified
// before it is visible. Pages of other buckets' objects are read in the same way.
package origin

import (
	"context"
	"fmt"
	"log/slog"
	"path"
	"sync"

	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

// Options are the settings of a Store.
type Options struct {
	// Buckets are the backing buckets, the nearest first. There may be none.
	Buckets []Address
	// HedgeQuantile is the share of reads that are not hedged; 0 hedges none.
	HedgeQuantile float64
	Logger        *slog.Logger
}

// A Store is the device and the buckets, for all tenants. Objects are reached through
// Bind. It is safe for concurrent use.
type Store struct {
	*shared
	tenant string // only for the deprecated methods
}

type shared struct {
	local    *pagecache.Store
	logger   *slog.Logger
	racer    *hedge.Racer
	backings []*backing
	backlog  *backlog
	flights  *flights
	presence *presence

	// lifetime ends the work in the background.
	lifetime   context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// NewStore returns a store, and takes up any backlog that the
// device holds. Nothing may have been written to that since it was opened.
func NewStore(local *pagecache.Store, options Options) (*Store, error) {
	s := &shared{local: local, logger: options.Logger, racer: hedge.NewRacer(options.HedgeQuantile)}
	var err error
	if s.backings, err = newBackings(options.Buckets); err != nil {
		return nil, err
	}
	s.lifetime, s.stop = context.WithCancel(context.Background())
	s.flights, s.backlog = newFlights(s), &backlog{shared: s}
	if len(s.backings) > 0 {
		s.presence = newPresence()
		local.SetKeeper(replicationQueue, s.backlog)
	}
	for _, b := range s.backings {
		s.background.Go(func() { s.writeBehind(b) })
		s.background.Go(func() { s.probe(b) })
	}
	return &Store{shared: s}, nil
}

// Check returns what NewStore or NewPages would find wrong with their buckets. It
// sends no request.
func Check(backing []Address, allowed []string) error {
	for _, pattern := range allowed {
		if _, err := path.Match(pattern, ""); err != nil {
			return fmt.Errorf("%q is neither a bucket's name nor a pattern such as media-*", pattern)
		}
	}
	_, err := newBackings(backing)
	return err
}

// Health returns why the store refuses writes, or nil.
func (s *shared) Health() error { return s.local.Health() }

// MaxObjectBytes returns the size of the largest object.
func (s *shared) MaxObjectBytes() int64 { return s.local.MaxObjectBytes() }

// HasBuckets reports whether there are backing buckets.
func (s *shared) HasBuckets() bool { return len(s.backings) > 0 }

// Stats returns the figures of the device's store.
func (s *Store) Stats() pagecache.Stats { return s.local.Stats() }

// Devices returns the figures of each device.
func (s *Store) Devices() []pagecache.DeviceStats { return s.local.Devices() }

// Close gives the backlog until ctx ends to reach the buckets that work, and then
// ends all work in the background. It leaves the device's store open.
func (s *Store) Close(ctx context.Context) {
	s.awaitBacklog(ctx)
	s.stop()
	s.background.Wait()
}
