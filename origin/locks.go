package origin

import (
	"hash/maphash"
	"sync"

	"rackcache/pagecache"
)

// Locks make several steps on one name a single one. The zero value is ready.
type Locks [256]sync.Mutex

var lockSeed = maphash.MakeSeed()

// Lock takes the lock of a name, which a few other names share.
func (l *Locks) Lock(name []byte) *sync.Mutex {
	mu := &l[maphash.Bytes(lockSeed, name)%uint64(len(l))]
	mu.Lock()
	return mu
}

// keyLocks give each key a lock of its own, for steps that take long, or take another
// key's lock. The zero value is ready.
type keyLocks struct {
	mu   sync.Mutex
	held map[string]chan struct{} // closed on release
}

func (k *keyLocks) lock(key pagecache.Key) (unlock func()) {
	name, ours := string(key.Append(nil)), make(chan struct{})
	k.mu.Lock()
	defer k.mu.Unlock()
	for k.held[name] != nil {
		released := k.held[name]
		k.mu.Unlock()
		<-released
		k.mu.Lock()
	}
	if k.held == nil {
		k.held = map[string]chan struct{}{}
	}
	k.held[name] = ours
	return func() {
		k.mu.Lock()
		defer k.mu.Unlock()
		delete(k.held, name)
		close(ours)
	}
}
