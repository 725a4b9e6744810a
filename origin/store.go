// Package origin owns S3 buckets, and the store that frontends see: the device
// first, and then the buckets. It knows no client protocol.
//
// An upload is acknowledged from the device, and a marker in the log has it
// written behind to every backing bucket. A miss becomes one download, however
// many ask: it is raced among the buckets, streams into the log, and is verified
// before it is visible. Pages of other buckets' objects are read in the same way.
package origin

import (
	"context"
	"errors"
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

// A Store is one tenant's view of the box. It is safe for concurrent use.
type Store struct {
	*shared
	tenant string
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

// NewStore returns the default tenant's store, and takes up any backlog that the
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
		local.SetKeeper(markers, s.backlog)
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

// For returns the store of a tenant, which shares no object with any other.
func (s *Store) For(tenant string) *Store {
	if tenant == s.tenant {
		return s
	}
	return &Store{s.shared, tenant}
}

// Local returns the device's store, for writers and for its figures. Its keys
// belong to no tenant.
func (s *Store) Local() *pagecache.Store { return s.local }

// Close gives the backlog until ctx ends to reach the buckets that work, and then
// ends all work in the background. It leaves the device's store open.
func (s *Store) Close(ctx context.Context) {
	s.awaitBacklog(ctx)
	s.stop()
	s.background.Wait()
}

// GetLocal opens an object that is on the device.
func (s *Store) GetLocal(key Key) (*pagecache.Object, error) { return s.local.Get(s.localKey(key)) }

// SizeLocal returns the size of an object that is on the device, which counts as a use.
func (s *Store) SizeLocal(key Key) (size int64, present bool) { return s.local.Size(s.localKey(key)) }

// Get opens an object, from the buckets if need be. Its only error is
// pagecache.ErrNotFound: a bucket that fails makes a miss.
func (s *Store) Get(ctx context.Context, key Key) (*pagecache.Object, error) {
	object, err := s.GetLocal(key)
	if err == nil || len(s.backings) == 0 {
		return object, err
	}
	s.readThrough(ctx, key)
	return s.GetLocal(key)
}

// Put stores an object that is in memory, and replaces any of that key.
func (s *Store) Put(key Key, meta, data []byte) error {
	return s.store(key, meta, func(local pagecache.Key) error { return s.local.Put(local, meta, data) })
}

// Commit stores what a writer holds, and replaces any object of that key.
func (s *Store) Commit(w *pagecache.Writer, key Key, meta []byte) error {
	return s.store(key, meta, func(local pagecache.Key) error { return w.Commit(local, meta) })
}

// CommitIfAbsent is Commit that returns pagecache.ErrExists if the device has the key.
func (s *Store) CommitIfAbsent(w *pagecache.Writer, key Key, meta []byte) error {
	return s.store(key, meta, func(local pagecache.Key) error { return w.CommitIfAbsent(local, meta) })
}

func (s *Store) store(key Key, meta []byte, publish func(pagecache.Key) error) error {
	local := s.localKey(key)
	if len(meta) > MaxMetaBytes {
		return fmt.Errorf("%w: %d bytes of metadata; the limit is %d", pagecache.ErrTooLarge, len(meta), MaxMetaBytes)
	}
	if len(s.backings) == 0 {
		return publish(local)
	}
	defer s.backlog.Lock(local.Name).Unlock()
	if err := publish(local); err != nil {
		return err
	}
	work := replace
	if key.Space.Verify != nil {
		work = add
	}
	return s.mark(key, work)
}

// Delete removes an object from the device at once, and from the buckets soon.
func (s *Store) Delete(key Key) error {
	local := s.localKey(key)
	if len(s.backings) == 0 {
		return s.local.Delete(local)
	}
	defer s.backlog.Lock(local.Name).Unlock()
	// Marking first leaves no moment in which a read-through could bring it back.
	return errors.Join(s.mark(key, remove), s.local.Delete(local))
}

func (s *Store) mark(key Key, work task) error {
	local, path := s.localKey(key), s.path(key)
	err := s.backlog.mark(local, path, work)
	s.flights.outdate(local)
	s.presence.forget(path)
	return err
}
