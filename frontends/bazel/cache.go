// Package bazel owns the rules of the remote cache API that do not depend on the
// transport: a blob is stored only under its true digest, and an action result
// is served only while every blob it names is present. The packages below it
// speak HTTP and gRPC.
package bazel

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/bazel/internal/compression"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// ErrInvalid reports a client's mistake, such as content that has another digest.
var ErrInvalid = errors.New("invalid")

// A Cache is the content-addressable storage and the action caches.
type Cache struct {
	store *origin.Store
	codec *compression.Codec

	blobLookups, resultLookups server.Lookups
}

// NewCache returns the cache in a store.
func NewCache(store *origin.Store, set *metrics.Set) *Cache {
	return &Cache{
		store: store, codec: compression.New(store.Local()),
		blobLookups:   server.NewLookups(set, "bazel", "cas"),
		resultLookups: server.NewLookups(set, "bazel", "ac"),
	}
}

// For returns a tenant's cache.
func (c *Cache) For(tenant string) *Cache {
	store := c.store.For(tenant)
	if store == c.store {
		return c
	}
	theirs := *c
	theirs.store = store
	return &theirs
}

// MaxBlobBytes returns the size of the largest blob.
func (c *Cache) MaxBlobBytes() int64 { return c.store.Local().MaxObjectBytes() }

// Health returns why uploads are refused, or nil.
func (c *Cache) Health() error { return c.store.Local().Health() }

// OpenBlob opens a blob for a client, or returns pagecache.ErrNotFound.
func (c *Cache) OpenBlob(ctx context.Context, d Digest) (*pagecache.Object, error) {
	object, err := c.open(ctx, d)
	c.blobLookups.Count(err == nil)
	return object, err
}

func (c *Cache) open(ctx context.Context, d Digest) (*pagecache.Object, error) {
	if d.isEmpty() {
		return c.store.Local().NewWriter(0).Finish()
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

// Holds reports whether a client may skip the upload of a blob. It asks no bucket.
func (c *Cache) Holds(d Digest) bool { return c.holds(d) && c.store.Local().Settle() == nil }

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

// Compress writes a blob from an offset on as zstd, one frame to each Write.
func (c *Cache) Compress(w io.Writer, blob *pagecache.Object, offset int64) (int64, error) {
	return c.codec.Compress(w, blob, offset)
}
