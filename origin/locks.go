package origin

import (
	"hash/maphash"
	"sync"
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
