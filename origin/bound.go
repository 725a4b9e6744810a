package origin

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"

	"rackcache/pagecache"
)

// A Caller is whom a store is bound to.
type Caller struct {
	// Tenant and Login are empty for the shared cache and for an anonymous client.
	Tenant, Login string
	// Permit, if set, is asked before each change.
	Permit Permit
}

// A Permit says whether a login is still in force, since an upload may take hours.
type Permit interface{ Check() error }

// A BoundStore is the store as one request sees it. It reaches the objects of its
// caller's tenant and no others. It is safe for concurrent use.
type BoundStore struct {
	*shared
	caller Caller
	ctx    context.Context
}

// Bind returns a caller's store, whose writers wait for room only until ctx ends.
// The servers call it for each request, and frontends never do.
func (s *Store) Bind(ctx context.Context, caller Caller) BoundStore {
	return BoundStore{s.shared, caller, ctx}
}

// Detached returns the same tenant's store for work that outlasts the request.
func (s *BoundStore) Detached() *BoundStore {
	return &BoundStore{s.shared, Caller{Tenant: s.caller.Tenant, Login: s.caller.Login}, s.lifetime}
}

// Context returns the one that the store was bound with.
func (s *BoundStore) Context() context.Context { return s.ctx }

// Tenant returns the caller's tenant, to key state that is kept in memory.
func (s *BoundStore) Tenant() string { return s.caller.Tenant }

// GetLocal opens an object that is on the device.
func (s *BoundStore) GetLocal(key Key) (*pagecache.Object, error) {
	return s.local.Get(s.localKey(key))
}

// PeekLocal is GetLocal that does not count as a use.
func (s *BoundStore) PeekLocal(key Key) (*pagecache.Object, error) {
	return s.local.Peek(s.localKey(key))
}

// SizeLocal returns the size of an object that is on the device, which counts as a use.
func (s *BoundStore) SizeLocal(key Key) (size int64, present bool) {
	return s.local.Size(s.localKey(key))
}

// HasLocal reports whether an object is on the device, and does not count as a use.
func (s *BoundStore) HasLocal(key Key) bool {
	_, present := s.local.PeekSize(s.localKey(key))
	return present
}

// ListLocal returns up to limit objects on the device whose names start with the
// prefix's, newest first. The keyspace must be ordered.
func (s *BoundStore) ListLocal(prefix Key, limit int) []pagecache.Listed {
	return s.local.List(s.localKey(prefix), limit)
}

// CountLocal returns how many objects ListLocal could find.
func (s *BoundStore) CountLocal(prefix Key) int { return s.local.Count(s.localKey(prefix)) }

// Get opens an object, from the buckets if need be. Its errors are
// pagecache.ErrUnavailable and then ErrNotFound: a bucket that fails makes a miss.
func (s *BoundStore) Get(ctx context.Context, key Key) (*pagecache.Object, error) {
	object, err := s.GetLocal(key)
	if err == nil || !s.replicates(key) {
		return object, err
	}
	s.readThrough(ctx, key)
	return s.GetLocal(key)
}

// Has reports whether the device or a bucket has an object. It downloads nothing.
func (s *BoundStore) Has(ctx context.Context, key Key) (size int64, present bool) {
	var sizes [1]int64
	s.Sizes(ctx, []Key{key}, sizes[:])
	return sizes[0], sizes[0] != pagecache.Absent
}

// Put stores an object that is in memory, and replaces any of that key.
func (s *BoundStore) Put(key Key, meta, data []byte) error {
	w := s.NewWriter(int64(len(data)))
	defer w.Close()
	_, _ = w.Write(data) // Commit has the error.
	return w.Commit(key, meta)
}

// Delete removes an object from the device at once, and from the buckets soon.
func (s *BoundStore) Delete(key Key) error {
	if err := s.permitted(); err != nil {
		return err
	}
	local := s.localKey(key)
	if !s.replicates(key) {
		return s.local.Delete(local)
	}
	defer s.backlog.Lock(local.Name).Unlock()
	// Queueing first leaves no moment in which a read-through could bring it back.
	return errors.Join(s.enqueue(key, remove), s.local.Delete(local))
}

// Sync returns once all that is visible is also durable.
func (s *BoundStore) Sync() error { return s.local.Sync() }

// Settle returns once all that is visible is as safe as an acknowledged write. Call
// it before telling a client that it need not upload what is already here.
func (s *BoundStore) Settle() error {
	if err := s.permitted(); err != nil {
		return err
	}
	return s.local.Settle()
}

func (s *BoundStore) permitted() error {
	if s.caller.Permit == nil {
		return nil
	}
	return s.caller.Permit.Check()
}

func (s *BoundStore) replicates(key Key) bool { return len(s.backings) > 0 && key.Space.Path != nil }

func (s *BoundStore) enqueue(key Key, work task) error {
	local, path := s.localKey(key), s.path(key)
	err := s.backlog.enqueue(local, path, work)
	s.flights.outdate(local)
	s.presence.forget(path)
	return err
}

// Sign returns a signature that lets its holder use the tenant's store for one
// path, without a login. It lasts as long as the device's format.
func (s *BoundStore) Sign(purpose, path, expiry string) string {
	mac := hmac.New(sha256.New, s.local.Secret(purpose))
	fmt.Fprintf(mac, "%q %q %q", path, s.caller.Tenant, expiry)
	return hex.EncodeToString(mac.Sum(nil))
}

// Redeem returns the store that made a signature, or nil if none did. It is the only
// way from one tenant's store to another's.
func (s *BoundStore) Redeem(purpose, path, expiry, tenant string, signature []byte) *BoundStore {
	theirs := &BoundStore{s.shared, Caller{Tenant: tenant}, s.ctx}
	if !hmac.Equal(signature, []byte(theirs.Sign(purpose, path, expiry))) {
		return nil
	}
	return theirs
}
