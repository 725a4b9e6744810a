package origin

import (
	"context"
	"crypto/hmac"
	"errors"
	"time"

	"rackcache/pagecache"
)

// A Caller is whom a store is bound to.
type Caller struct {
	// Tenant and Login are empty for the shared cache and for an anonymous client.
	Tenant, Login string
	// Permit, if set, is asked before each change.
	Permit Permit
	// Author is kept with what the caller stores. Its writer defaults to the login.
	Author Author
}

// A Permit says whether a login is still in force, since an upload may take hours.
type Permit interface{ Check() error }

// A BoundStore is the store as one request sees it. It reaches the objects of its
// caller's tenant and no others. It is safe for concurrent use.
type BoundStore struct {
	*shared
	caller Caller
	ctx    context.Context
	// quiet is set for the store's own work, whose reads are no use by a client.
	quiet bool
	// inspects is set for an operator's look, whose presence checks are no use either.
	inspects bool
	// via names the boxes that the request has come through, each before a comma.
	via string
}

// Bind returns a caller's store, whose writers wait for room only until ctx ends.
// The servers call it for each request, and frontends never do.
func (s *Store) Bind(ctx context.Context, caller Caller) BoundStore {
	return BoundStore{shared: s.shared, caller: caller, ctx: ctx}
}

func (s *shared) inBackground(tenant string) *BoundStore {
	return &BoundStore{shared: s, caller: Caller{Tenant: tenant}, ctx: s.lifetime, quiet: true}
}

// Detached returns the same tenant's store for work that outlasts the request.
func (s *BoundStore) Detached() *BoundStore {
	return &BoundStore{shared: s.shared, caller: Caller{Tenant: s.caller.Tenant, Login: s.caller.Login, Author: s.caller.Author}, ctx: s.lifetime}
}

// Context returns the one that the store was bound with.
func (s *BoundStore) Context() context.Context { return s.ctx }

// Tenant returns the caller's tenant, to key state that is kept in memory.
func (s *BoundStore) Tenant() string { return s.caller.Tenant }

// GetLocal opens an object that is on the device.
func (s *BoundStore) GetLocal(key Key) (*pagecache.Object, error) {
	local := s.localKey(key)
	if s.quiet {
		return s.local.Peek(local)
	}
	object, err := s.local.Get(local)
	if err == nil {
		s.noteUse(key, local)
	}
	return object, err
}

// PeekLocal is GetLocal that does not count as a use.
func (s *BoundStore) PeekLocal(key Key) (*pagecache.Object, error) {
	return s.local.Peek(s.localKey(key))
}

// SizeLocal returns the size of an object that is on the device, which counts as a use.
// The object is then promised: see Get.
func (s *BoundStore) SizeLocal(key Key) (size int64, present bool) {
	local := s.localKey(key)
	if s.inspects {
		return s.local.PeekSize(local)
	}
	if size, present = s.local.Size(local); present {
		s.noteUse(key, local)
		s.promiseValue(key)
	}
	return size, present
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
	s.compactor.throttle()
	defer s.keys.Lock(local.Name).Unlock()
	// Queueing first leaves no moment in which a read-through could bring it back.
	return errors.Join(s.enqueue(key, remove, time.Now(), true), s.local.Delete(local))
}

// Reuploaded says that a client has sent, or offered, an object that the device has. The
// buckets get it if they lack it: its client may have been told that it was missing there.
func (s *BoundStore) Reuploaded(key Key) error {
	if !s.replicates(key) {
		return nil
	}
	local := s.localKey(key)
	if key.Space.Verify == nil { // The client's value may differ, so ours must not pass for a new one.
		s.due.expire(local)
		s.noteUse(key, local)
		return nil
	}
	s.compactor.throttle()
	defer s.keys.Lock(local.Name).Unlock()
	if _, present := s.local.PeekSize(local); !present {
		return nil
	}
	return s.enqueue(key, confirm, time.Now(), false)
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

// replicates reports whether an origin may have to be asked about a key, or told of it.
func (s *BoundStore) replicates(key Key) bool { return s.HasOrigins() && key.Space.Path != nil }

// enqueue needs the key's lock.
func (s *BoundStore) enqueue(key Key, work task, written time.Time, replacedLocally bool) error {
	s.spaces.add(key.Space)
	t := s.target(key)
	if work.writes() {
		s.due.stored(t.local, written)
	}
	return s.replicate(entry{target: t, task: work, tenant: s.caller.Tenant, written: written}, replacedLocally)
}

// Sign returns a signature that lets its holder use the tenant's store for one
// path, without a login. It lasts as long as the device's format.
func (s *BoundStore) Sign(purpose, path, expiry string) string {
	return s.signers.sign(s.local, purpose, path, s.caller.Tenant, expiry)
}

// Redeem returns the store that made a signature, or nil if none did. It is the only
// way from one tenant's store to another's.
func (s *BoundStore) Redeem(purpose, path, expiry, tenant string, signature []byte) *BoundStore {
	theirs := &BoundStore{shared: s.shared, caller: Caller{Tenant: tenant, Author: Author{Tool: s.caller.Author.Tool}}, ctx: s.ctx}
	if !hmac.Equal(signature, []byte(theirs.Sign(purpose, path, expiry))) {
		return nil
	}
	return theirs
}
