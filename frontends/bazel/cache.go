// Package bazel owns the rules of the remote cache API that do not depend on the
// transport: a blob is stored only under its true digest, and an action result
// is served only while every blob it names is present. The packages below it
// speak HTTP and gRPC.
package bazel

import (
	"context"
	"fmt"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// ErrInvalid reports a client's mistake, such as content that has another digest.
var ErrInvalid = failure.ErrInvalid

// A Service is what the caches of all tenants share.
type Service struct{ blobLookups, resultLookups server.Lookups }

// NewService returns a service. The metrics of those with one set add up.
func NewService(set *metrics.Set) *Service {
	return &Service{server.NewLookups(set, "bazel", "cas"), server.NewLookups(set, "bazel", "ac")}
}

// A Cache is the content-addressable storage and the action caches, as one request sees them.
type Cache struct {
	service *Service
	store   *origin.BoundStore
	memory  *budget.Lease
	unbound *origin.Store // only for the deprecated functions
}

// Cache returns the cache in a request's store.
func (s *Service) Cache(store *origin.BoundStore, memory *budget.Lease) *Cache {
	return &Cache{service: s, store: store, memory: memory}
}

// MaxBlobBytes returns the size of the largest blob.
func (c *Cache) MaxBlobBytes() int64 { return c.store.MaxObjectBytes() }

// OpenBlob opens a blob for a client. Its error is a miss or a failure of the device.
func (c *Cache) OpenBlob(ctx context.Context, d Digest) (*pagecache.Object, error) {
	object, err := c.open(ctx, d)
	c.service.blobLookups.Count(err == nil)
	return object, err
}

func (c *Cache) open(ctx context.Context, d Digest) (*pagecache.Object, error) {
	if d.isEmpty() {
		return c.store.NewWriter(0).Finish()
	}
	object, err := c.store.GetLocal(blobs.Key(d.name()))
	if err != nil {
		return c.openElsewhere(ctx, d)
	}
	return checkSize(object, d)
}

// openElsewhere tries all that is at hand before it asks the buckets.
func (c *Cache) openElsewhere(ctx context.Context, d Digest) (*pagecache.Object, error) {
	other := d.otherGuess()
	if d.guessed && c.holds(other) {
		return c.open(ctx, other)
	}
	object, err := c.store.Get(ctx, blobs.Key(d.name()))
	switch {
	case err == nil:
		return checkSize(object, d)
	case !failure.IsMiss(err):
		return nil, err
	case d.guessed:
		return c.open(ctx, other)
	}
	return nil, notFound(d)
}

func checkSize(object *pagecache.Object, d Digest) (*pagecache.Object, error) {
	if !d.matches(object.Size()) {
		_ = object.Close()
		return nil, notFound(d)
	}
	return object, nil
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
	_, held := c.resolve(d)
	return held && c.Settle() == nil
}

// Settle returns once the blobs found so far are as safe as an upload of them.
func (c *Cache) Settle() error { return c.store.Settle() }

// PurgeBlob removes a blob.
func (c *Cache) PurgeBlob(d Digest) error {
	if other := d.otherGuess(); d.guessed {
		if err := c.store.Delete(blobs.Key(other.name())); err != nil {
			return err
		}
	}
	return c.store.Delete(blobs.Key(d.name()))
}

// PurgeResult removes an entry of the action cache.
func (c *Cache) PurgeResult(a Action) error { return c.store.Delete(results.Key(a.name)) }
