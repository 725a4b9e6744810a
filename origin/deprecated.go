package origin

import (
	"context"
	"time"

	"rackcache/pagecache"
)

func (s *Store) bound() *BoundStore {
	return new(s.Bind(context.Background(), Caller{Tenant: s.tenant}))
}

// For returns the store of a tenant.
//
// Deprecated: Use the BoundStore that a request carries.
func (s *Store) For(tenant string) *Store { return &Store{s.shared, tenant} }

// Local returns the device's store, whose keys belong to no tenant.
//
// Deprecated: Use a BoundStore, with a Space that has no Path.
func (s *Store) Local() *pagecache.Store { return s.local }

// GetLocal opens an object that is on the device.
//
// Deprecated: Use BoundStore.GetLocal.
func (s *Store) GetLocal(key Key) (*pagecache.Object, error) { return s.bound().GetLocal(key) }

// SizeLocal returns the size of an object that is on the device.
//
// Deprecated: Use BoundStore.SizeLocal.
func (s *Store) SizeLocal(key Key) (size int64, present bool) { return s.bound().SizeLocal(key) }

// Get opens an object, from the buckets if need be.
//
// Deprecated: Use BoundStore.Get.
func (s *Store) Get(ctx context.Context, key Key) (*pagecache.Object, error) {
	return s.bound().Get(ctx, key)
}

// Sizes sets each of sizes to that of an object, or to pagecache.Absent.
//
// Deprecated: Use BoundStore.Sizes.
func (s *Store) Sizes(ctx context.Context, keys []Key, sizes []int64) {
	s.bound().Sizes(ctx, keys, sizes)
}

// List returns how the paths in the buckets go on that start with a key's.
//
// Deprecated: Use BoundStore.List.
func (s *Store) List(ctx context.Context, prefix Key) []string { return s.bound().List(ctx, prefix) }

// Presign returns a URL that reads an object straight from a bucket.
//
// Deprecated: Use BoundStore.Presign.
func (s *Store) Presign(ctx context.Context, key Key, life time.Duration) (url string, found bool) {
	return s.bound().Presign(ctx, key, life)
}

// Put stores an object that is in memory.
//
// Deprecated: Use BoundStore.Put.
func (s *Store) Put(key Key, meta, data []byte) error { return s.bound().Put(key, meta, data) }

// Commit stores what a writer holds.
//
// Deprecated: Use Writer.Commit.
func (s *Store) Commit(w *pagecache.Writer, key Key, meta []byte) error {
	return (&Writer{w, s.bound()}).Commit(key, meta)
}

// CommitIfAbsent is Commit that does not replace.
//
// Deprecated: Use Writer.CommitIfAbsent.
func (s *Store) CommitIfAbsent(w *pagecache.Writer, key Key, meta []byte) error {
	return (&Writer{w, s.bound()}).CommitIfAbsent(key, meta)
}

// Delete removes an object.
//
// Deprecated: Use BoundStore.Delete.
func (s *Store) Delete(key Key) error { return s.bound().Delete(key) }

// Tenant returns the tenant that was given to For.
//
// Deprecated: It is only for the forwarders of other packages.
func (s *Store) Tenant() string { return s.tenant }
