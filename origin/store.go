// Package origin owns the store that frontends see.
package origin

import (
	"context"

	"rackcache/pagecache"
)

// A Space is one kind of a frontend's objects.
type Space struct {
	Namespace pagecache.Namespace
}

// Key returns the key of that name. It does not copy the name.
func (s *Space) Key(name []byte) Key { return Key{s, name} }

// A Key names an object.
type Key struct {
	Space *Space
	Name  []byte
}

// Local returns the object's key on the device.
func (k Key) Local() pagecache.Key { return k.Space.Namespace.Key(k.Name) }

// A Store is safe for concurrent use.
type Store struct {
	local *pagecache.Store
}

// NewStore returns a store on a device.
func NewStore(local *pagecache.Store) *Store { return &Store{local: local} }

// Local returns the device's store, for writers and for what stays on this box.
func (s *Store) Local() *pagecache.Store { return s.local }

// Get opens an object.
func (s *Store) Get(_ context.Context, key Key) (*pagecache.Object, error) {
	return s.local.Get(key.Local())
}

// Sizes sets each of sizes to that of an object, or to pagecache.Absent.
func (s *Store) Sizes(_ context.Context, keys []Key, sizes []int64) {
	for i, key := range keys {
		size, present := s.local.Size(key.Local())
		if !present {
			size = pagecache.Absent
		}
		sizes[i] = size
	}
}

// Put stores an object that is in memory.
func (s *Store) Put(key Key, meta, data []byte) error { return s.local.Put(key.Local(), meta, data) }

// Commit stores what a writer holds, and replaces any object of that key.
func (s *Store) Commit(w *pagecache.Writer, key Key, meta []byte) error {
	return w.Commit(key.Local(), meta)
}

// CommitIfAbsent is Commit that returns pagecache.ErrExists instead of replacing.
func (s *Store) CommitIfAbsent(w *pagecache.Writer, key Key, meta []byte) error {
	return w.CommitIfAbsent(key.Local(), meta)
}
