// Package origin owns S3 buckets, and the store that frontends see: the device
// first, and then the buckets. It serves no client protocol.
//
// An upload is acknowledged from the device, and an entry in a replication queue
// has it written behind to every backing bucket. A miss becomes one download, however
// many ask: it is raced among the buckets, streams into the log, and is verified
// before any client has the whole of it. Pages of other buckets' objects are read in the
// same way. Boxes that share a bucket order their changes by time, and tell each other of
// deletes through a journal in it. An upstream is another program's cache, which is read in
// the same way and never written to. docs/architecture.md has the map.
package origin

import (
	"cmp"
	"context"
	"encoding/hex"
	"fmt"
	"log/slog"
	"os"
	"path"
	"sync"
	"time"

	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

// Options are the settings of a Store.
type Options struct {
	// Buckets are the backing buckets and the upstreams, the nearest first. There may be none.
	Buckets []Address
	// HedgeQuantile is the share of reads that are not hedged; 0 hedges none.
	HedgeQuantile float64
	Logger        *slog.Logger

	// Refresh is the age from which a bucket's copy of an object in use is renewed. With 0,
	// a use neither renews an object nor sends one that a bucket lacks.
	Refresh time.Duration
	// Spaces are the keyspaces that have References or a Folder. Any other becomes known at its first
	// use, which may be too late for a backlog from before the start.
	Spaces []*Space
	// Probe has each bucket tried in the background, as the function Probe does, until it passes.
	Probe bool
	// PollInterval spaces the looks for other boxes' deletes. Zero means 5 seconds.
	PollInterval time.Duration
	// ReadAheadBytes bounds the RAM for reading large objects in parallel. Zero means 16 MiB.
	// As much again bounds the RAM for decoding an upstream's compressed blobs.
	ReadAheadBytes   int64
	InstanceFallback InstanceFallback
}

// A Store is the device and the buckets, for all tenants. Objects are reached through
// Bind. It is safe for concurrent use.
type Store struct {
	*shared
	tenant string // only for the deprecated methods
}

type shared struct {
	local   *pagecache.Store
	logger  *slog.Logger
	racer   *hedge.Racer
	flights *flights
	signers signers

	// viaName names this process in the ViaHeader.
	viaName          string
	instanceFallback InstanceFallback

	// The rest is unused without origins. Those are the backings, which are written to, and the
	// upstreams, in the order of preference.
	origins, backings, upstreams []*backing

	capacity     int64
	pollInterval time.Duration
	// box names this store in the buckets, across restarts.
	box string
	// keys make a change of an object and of its queue entries one step. A key's busy
	// lock in a bucket comes before its lock here.
	keys      Locks
	spaces    spaceSet
	compactor *compactor
	presence  *presence
	due       *dueTable
	purges    purges
	// unswept are the folders that hold no values.
	unswept []string
	// usedBlobs are the promises of blobs on the device, which a full one may evict before
	// they are read. There are so many that they would crowd out the other promises.
	promises, usedBlobs *promises

	// lifetime ends the work in the background.
	lifetime   context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

// NewStore returns a store, and takes up any backlog that the
// device holds. Nothing may have been written to that since it was opened.
func NewStore(local *pagecache.Store, options Options) (*Store, error) {
	s := &shared{local: local, logger: cmp.Or(options.Logger, slog.New(slog.DiscardHandler)), racer: hedge.NewRacer(options.HedgeQuantile)}
	var err error
	if s.origins, err = newBackings(options.Buckets); err != nil {
		return nil, err
	}
	for _, b := range s.origins {
		if b.readOnly() {
			s.upstreams = append(s.upstreams, b)
		} else {
			s.backings = append(s.backings, b)
		}
	}
	s.viaName, s.instanceFallback = newViaName(), options.InstanceFallback
	s.lifetime, s.stop = context.WithCancel(context.Background())
	s.flights = newFlights(s, cmp.Or(options.ReadAheadBytes, defaultReadAheadBytes))
	if !s.HasBuckets() {
		if waiting := s.countEntries(); waiting > 0 {
			s.logger.Warn("the device holds a backlog, but no bucket is named; it is lost unless one is before the device fills", "entries", waiting)
		}
	}
	if s.HasOrigins() {
		err = s.startReplication(options)
	}
	if err != nil {
		s.stop()
		return nil, fmt.Errorf("take up the buckets' backlog: %w", err)
	}
	return &Store{shared: s}, nil
}

func (s *shared) startReplication(options Options) error {
	stats := s.local.Stats()
	// The host's name tells apart stores that were copied from one image.
	host, _ := os.Hostname()
	s.box = hex.EncodeToString(s.local.Secret("box " + host)[:8])
	s.capacity, s.pollInterval = stats.CapacityBytes, cmp.Or(options.PollInterval, defaultPollInterval)
	s.presence, s.promises, s.usedBlobs = newPresence(), newPromises(), newPromises()
	s.compactor = &compactor{shared: s, wake: make(chan struct{}, 1)}
	s.unswept = []string{tombstoneFolder, journalFolder, probeFolder}
	for _, space := range options.Spaces {
		if s.spaces.add(space); space.Folder != "" {
			s.unswept = append(s.unswept, space.Folder)
		}
	}
	if options.Refresh > 0 && s.HasBuckets() {
		s.due = newDueTable(options.Refresh, s.capacity)
	}
	for _, b := range s.origins {
		b.attach(s)
	}
	s.local.SetKeeper(backlogSpace, s.compactor)
	for _, b := range s.origins {
		if err := b.loadStale(); err != nil {
			return err
		}
	}
	if err := cmp.Or(s.loadRules(), s.adoptOrphans()); err != nil {
		return err
	}
	if s.HasBuckets() {
		s.background.Go(s.resumeRules)
	}
	s.background.Go(s.compactor.run)
	s.background.Go(func() { s.promises.expire(s.lifetime) })
	s.background.Go(func() { s.usedBlobs.expire(s.lifetime) })
	if s.due != nil {
		s.background.Go(func() { s.due.run(s.lifetime) })
	}
	for _, b := range s.origins {
		b.start(options, stats.Objects == 0)
	}
	// The device may hold what was purged while this box was stopped.
	ctx, cancel := context.WithTimeout(s.lifetime, firstRulesTime)
	defer cancel()
	for _, b := range s.backings {
		b.awaitRules(ctx)
	}
	return nil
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

// HasOrigins reports whether there are backing buckets or upstreams, so that a miss may take a request.
func (s *shared) HasOrigins() bool { return len(s.origins) > 0 }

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

// AwaitBacklog returns once the buckets that work have caught up, or with ctx's error.
func (s *Store) AwaitBacklog(ctx context.Context) error {
	s.awaitBacklog(ctx)
	return ctx.Err()
}
