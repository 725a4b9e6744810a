package origin

import (
	"hash/maphash"
	"math/bits"
	"sync"
	"time"
)

const (
	// promiseTime is for how long Bazel takes a blob to stay, by default.
	promiseTime = 3 * time.Hour
	// With promiseBits set in one word for each, maxPromises in 1 MiB are wrong 1 time in 200.
	promiseWords, promiseBits, maxPromises = 1 << 17, 5, 1 << 19
)

// promises are the paths that clients were told are present, on a bucket's word. They
// are two Bloom filters, of which the older is dropped when the newer is full or old.
// A false match only makes a failure of what could have been a miss.
type promises struct {
	seed maphash.Seed

	mu           sync.Mutex // guards the fields below
	newer, older []uint64
	count        int
	began        time.Time
}

// lock returns the word of a path and its bits. The caller unlocks.
func (p *promises) lock(path string) (word int, mask uint64) {
	hash := maphash.String(p.seed, path)
	for i := range promiseBits {
		mask |= 1 << (bits.RotateLeft64(hash, 6*(i+1)) % 64)
	}
	p.mu.Lock()
	if age := time.Since(p.began); p.count == maxPromises || age > promiseTime {
		if p.older = p.newer; age > 2*promiseTime {
			p.older = nil
		}
		p.newer, p.count, p.began = make([]uint64, promiseWords), 0, time.Now()
	}
	return int(hash % promiseWords), mask
}

func (p *promises) add(path string) {
	word, mask := p.lock(path)
	defer p.mu.Unlock()
	if p.newer[word]&mask != mask {
		p.newer[word] |= mask
		p.count++
	}
}

func (p *promises) has(path string) bool {
	word, mask := p.lock(path)
	defer p.mu.Unlock()
	return p.newer[word]&mask == mask || p.older != nil && p.older[word]&mask == mask
}
