// Package bazel owns the rules of the remote cache API that do not depend on the
// transport: a blob is stored only under its true digest, and an action result
// is served only while every blob it names is present. The packages below it
// speak HTTP and gRPC.
package bazel

import (
	"context"
	"errors"
	"fmt"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// ErrInvalid reports a client's mistake, such as content that has another digest.
var ErrInvalid = failure.ErrInvalid

// A Service is what the caches of all tenants share.
type Service struct {
	blobLookups, resultLookups server.Lookups
	results                    *origin.Space
	shard                      bool
	proven                     *provenAliases
}

// NewService returns a service. The metrics of those with one set add up.
func NewService(set *metrics.Set) *Service {
	s := NewShard(set)
	// No client waits for these walks, so they have a small budget of their own.
	memory := budget.New(backgroundBytes).Account(nil)
	s.shard, s.results.References = false, func(store *origin.BoundStore, _ []byte, result *pagecache.Object, need func(...origin.Key)) error {
		lease := memory.NewLease()
		defer lease.Close()
		return s.Cache(store, &lease, nil).references(result, need)
	}
	return s
}

const backgroundBytes = 8 << 20

// NewShard is NewService for a box that has only some of the blobs. It serves a result
// without a look at them, and leaves that to the frontend before it.
func NewShard(set *metrics.Set) *Service {
	return &Service{server.NewLookups(set, "bazel", "cas"), server.NewLookups(set, "bazel", "ac"), newResults(), true, new(provenAliases)}
}

// Spaces returns what origin.Options.Spaces needs.
func (s *Service) Spaces() []*origin.Space { return []*origin.Space{s.results, blobs} }

// A Cache is the content-addressable storage and the action caches, as one request sees them.
type Cache struct {
	service *Service
	store   *origin.BoundStore
	memory  *budget.Lease
	trace   *activity.Trace
	unbound *origin.Store // only for the deprecated functions
}

// Cache returns the cache in a request's store. The trace may be nil.
func (s *Service) Cache(store *origin.BoundStore, memory *budget.Lease, trace *activity.Trace) *Cache {
	return &Cache{service: s, store: store, memory: memory, trace: trace}
}

// MaxBlobBytes returns the size of the largest blob.
func (c *Cache) MaxBlobBytes() int64 { return c.store.MaxObjectBytes() }

// OpenBlob opens a blob for a client, once it is on the device. Its error is a miss, or
// a failure of the device or of a bucket.
func (c *Cache) OpenBlob(ctx context.Context, d Digest) (*pagecache.Object, error) {
	object, err := c.open(ctx, d)
	c.countBlob(&d, err)
	return object, err
}

// FindBlob is OpenBlob for a blob that is passed on to a client, and need not reach the device.
func (c *Cache) FindBlob(ctx context.Context, d Digest, by origin.Finder) (origin.Found, error) {
	found, err := c.find(ctx, d, by)
	c.countBlob(&d, err)
	return found, err
}

// OfRead is failure.OfRead for a blob that a bucket may still have. Its client is told to
// ask again, since after a miss it would fail its build.
func (c *Cache) OfRead(err error) error {
	if errors.Is(err, pagecache.ErrLost) && c.store.HasOrigins() {
		return failure.Unavailable.Errorf("%v; ask again", pagecache.ErrLost)
	}
	return failure.OfRead(err)
}

func (c *Cache) open(ctx context.Context, d Digest) (*pagecache.Object, error) {
	found, err := c.find(ctx, d, func(store *origin.BoundStore, ctx context.Context, key origin.Key) (origin.Found, error) {
		object, err := store.Get(ctx, key)
		return origin.Found{Local: object}, err
	})
	return found.Local, err
}

func (c *Cache) find(ctx context.Context, d Digest, by origin.Finder) (origin.Found, error) {
	if d.isEmpty() {
		empty, err := c.store.NewWriter(0).Finish()
		return origin.Found{Local: empty}, err
	}
	object, err := c.store.GetLocal(blobs.Key(d.name()))
	if err != nil {
		return c.findElsewhere(ctx, d, by)
	}
	return checkSize(origin.Found{Local: object}, d)
}

// findElsewhere tries all that is at hand before it asks the buckets.
func (c *Cache) findElsewhere(ctx context.Context, d Digest, by origin.Finder) (origin.Found, error) {
	other := d.otherGuess()
	if d.guessed && c.holds(other) {
		return c.find(ctx, other, by)
	}
	found, err := by(c.store, ctx, blobs.Key(d.name()))
	switch {
	case err == nil:
		return checkSize(found, d)
	case !failure.IsMiss(err):
		return origin.Found{}, err
	case d.guessed:
		return c.find(ctx, other, by)
	}
	return origin.Found{}, notFound(d)
}

func checkSize(found origin.Found, d Digest) (origin.Found, error) {
	if !d.matches(found.Size()) {
		_ = found.Close()
		return origin.Found{}, notFound(d)
	}
	return found, nil
}

func notFound(d Digest) error { return fmt.Errorf("blob %v: %w", d, pagecache.ErrNotFound) }

// holds reports whether the device has a blob, which counts as a use.
func (c *Cache) holds(d Digest) bool {
	size, present := c.store.SizeLocal(blobs.Key(d.name()))
	return present && d.matches(size) || d.isEmpty()
}

// resolve returns a digest under the function by which the device has its blob.
func (c *Cache) resolve(d Digest) (resolved Digest, held bool) {
	if c.holds(d) {
		d.guessed = false
		return d, true
	}
	if d.guessed && c.holds(d.otherGuess()) {
		return d.otherGuess(), true
	}
	return d, false
}

// Holds reports whether a client may skip the upload of a blob. It asks no bucket.
func (c *Cache) Holds(d Digest) bool {
	d, held := c.resolve(d)
	return held && c.settleDuplicate(d) == nil
}

// settleDuplicate makes a blob that the device holds as safe as a new upload of it.
func (c *Cache) settleDuplicate(d Digest) error {
	if err := c.Settle(); err != nil || d.isEmpty() {
		return err
	}
	return c.store.Reuploaded(blobs.Key(d.name()))
}

// Settle returns once the blobs found so far are as safe as an upload of them.
func (c *Cache) Settle() error { return c.store.Settle() }

// PurgeBlob removes a blob.
func (c *Cache) PurgeBlob(d Digest) error {
	if other := d.otherGuess(); d.guessed {
		if err := c.store.Purge(blobs.Key(other.name())); err != nil {
			return err
		}
	}
	return c.store.Purge(blobs.Key(d.name()))
}

// PurgeResult removes an entry of the action cache.
func (c *Cache) PurgeResult(a Action) error { return c.store.Purge(c.resultKey(a)) }

func (c *Cache) resultKey(a Action) origin.Key { return c.service.results.Key(a.name) }
