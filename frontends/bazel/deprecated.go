package bazel

import (
	"context"
	"io"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/budget"
	"rackcache/origin"
	"rackcache/pagecache"
)

// NewCache returns the shared tenant's cache in a store, with a budget of its own.
//
// Deprecated: Use Service.Cache, with a request's store.
func NewCache(store *origin.Store, set *metrics.Set) *Cache {
	memory := budget.New(budget.DefaultBytes).Account(nil).NewLease()
	return (&Cache{service: NewService(set), memory: &memory, unbound: store}).For(store.Tenant())
}

// For returns a tenant's cache. It is only for a cache from NewCache.
//
// Deprecated: Use Service.Cache, with a request's store.
func (c *Cache) For(tenant string) *Cache {
	return &Cache{c.service, new(c.unbound.Bind(context.Background(), origin.Caller{Tenant: tenant})), c.memory, nil, c.unbound}
}

// Parts returns what NewCache made a cache of.
//
// Deprecated: It is only for the forwarders of other packages.
func (c *Cache) Parts() (*Service, *origin.Store) { return c.service, c.unbound }

// Health returns why uploads are refused, or nil.
//
// Deprecated: Use the store's Health.
func (c *Cache) Health() error { return c.store.Health() }

// Compress writes a blob from an offset on as zstd.
//
// Deprecated: The transports compress what they send.
func (c *Cache) Compress(w io.Writer, blob *pagecache.Object, offset int64) (int64, error) {
	reader := blob.NewZstdReader(offset)
	defer reader.Close()
	return reader.WriteTo(w)
}

// Size returns the plain bytes received.
//
// Deprecated: Read what has to be looked at into memory, instead of into an entry.
func (e *Entry) Size() int64 { return e.writer.Size() }

// Reread calls read with what was received.
//
// Deprecated: Read what has to be looked at into memory, instead of into an entry.
func (e *Entry) Reread(read func(io.Reader) error) error { return e.writer.Reread(read) }
