package origin

import (
	"context"
	"hash/maphash"
	"math/bits"
	"sync/atomic"
	"time"

	"rackcache/pagecache"
)

const (
	// promiseTime is for how long Bazel takes a blob to stay, by default.
	promiseTime = 3 * time.Hour
	// With promiseBits set in one word for each, maxPromises in 1 MiB are wrong 1 time in 200.
	promiseWords, promiseBits, maxPromises = 1 << 17, 5, 1 << 19
)

// promises are keys that clients were told are present. They are two Bloom filters, of which
// the older is dropped when the newer is full or old. A false match only makes a failure of
// what could have been a miss. Hits on the device add to them, so they take no lock.
type promises struct {
	seed    maphash.Seed
	current atomic.Pointer[promiseFilters]
}

type promiseFilters struct {
	newer, older *[promiseWords]atomic.Uint64
	began        time.Time
	count        atomic.Int64
}

func newPromises() *promises {
	p := &promises{seed: maphash.MakeSeed()}
	p.current.Store(&promiseFilters{newer: new([promiseWords]atomic.Uint64), older: new([promiseWords]atomic.Uint64), began: time.Now()})
	return p
}

// expire drops old promises until ctx ends. It saves each hit a look at the clock.
func (p *promises) expire(ctx context.Context) {
	for pause(ctx, time.Minute) {
		if f := p.current.Load(); time.Since(f.began) > promiseTime {
			p.rotate(f)
		}
	}
}

func (p *promises) rotate(from *promiseFilters) {
	p.current.CompareAndSwap(from, &promiseFilters{newer: new([promiseWords]atomic.Uint64), older: from.newer, began: time.Now()})
}

func (p *promises) bitsOf(local pagecache.Key) (word, mask uint64) {
	hash := hashKey(p.seed, local)
	for i := range promiseBits {
		mask |= 1 << (bits.RotateLeft64(hash, 6*(i+1)) % 64)
	}
	return hash % promiseWords, mask
}

func (p *promises) add(local pagecache.Key) {
	word, mask := p.bitsOf(local)
	if f := p.current.Load(); f.newer[word].Load()&mask != mask {
		if f.newer[word].Or(mask); f.count.Add(1) == maxPromises {
			p.rotate(f)
		}
	}
}

func (p *promises) has(local pagecache.Key) bool {
	word, mask := p.bitsOf(local)
	f := p.current.Load()
	return f.newer[word].Load()&mask == mask || f.older[word].Load()&mask == mask
}

func hashKey(seed maphash.Seed, local pagecache.Key) uint64 {
	return maphash.Bytes(seed, local.Name) + maphash.Comparable(seed, local.Namespace)
}

// isPromised reports whether a client counts on an object, so that a bucket's failure is no miss.
func (s *shared) isPromised(t target) bool {
	return s.promises.has(t.local) || !t.mutable && s.usedBlobs.has(t.local)
}

// promiseValue is for an object that the device has. A blob is left to noteUse.
func (s *BoundStore) promiseValue(key Key) {
	if s.replicates(key) && key.Space.Verify == nil {
		s.promises.add(s.localKey(key))
	}
}
