// Package sizing owns the estimate of how many more or fewer hits a store of another size would
// have had. It follows a sample of the keys, chosen by their hash, through one LRU for each size,
// in which each stands for as many as were passed over. That is SHARDS of fixed size (Waldspurger
// et al., FAST 2015), except that a large object is more likely to be chosen. Otherwise one
// archive in the sample would stand for a whole device, and most samples would have none.
//
// Only the differences between the LRUs are used, and added to the real store's hits. A hot key
// hits in all of them, so it does not matter whether the sample happens to hold one. And what the
// real store gains over an LRU is in the real figure already.
package sizing

import (
	"math"
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
)

// Factors are the sizes, as multiples of the store's.
var Factors = [...]float64{0.5, 1, 2, 4}

const (
	sizes, actual = len(Factors), 1
	// maxKeys take about 2.5 MiB, and leave some 3,000 in the LRU of the actual size.
	maxKeys = 1 << 14
	// Above usualBytes, the chance of being in the sample grows with the size.
	usualBytes = 64 << 10
)

// A Kind of object has an estimate of its own.
type Kind int

// Values may be replaced; blobs are named by their content.
const (
	Value Kind = iota
	Blob
	// Uncounted is for a use that is no lookup, such as an upload.
	Uncounted
)

// An Estimate counts from the start.
type Estimate struct {
	// GainedHits is, by kind and factor, what a store of that size would have had beyond this one's.
	GainedHits [Uncounted][sizes]float64
	// Filled says which sizes have been full. One that has not may gain more once it is.
	Filled [sizes]bool
}

type key struct {
	fingerprint layout.Fingerprint
	size        int64
	usage       index.Usage
	// standsFor is one over its chance of being in the sample.
	standsFor float64
	// A key's links are nil in an LRU that lacks it.
	newer, older [sizes]*key
}

// A Simulator is safe for concurrent use.
type Simulator struct {
	// threshold is the highest hash that a small object in the sample has. It only falls.
	threshold atomic.Uint32
	capacity  index.Usage

	mu   sync.Mutex // guards the fields below
	keys map[layout.Fingerprint]*key
	// ends closes each LRU to a ring: the key that is older than it is the newest.
	ends     key
	used     [sizes]struct{ bytes, weight float64 }
	estimate Estimate
}

// NewSimulator returns one for a store that can hold that much.
func NewSimulator(capacity index.Usage) *Simulator {
	s := &Simulator{capacity: capacity, keys: map[layout.Fingerprint]*key{}}
	s.threshold.Store(math.MaxUint32)
	for size := range sizes {
		s.ends.newer[size], s.ends.older[size] = &s.ends, &s.ends
	}
	return s
}

// Samples reports whether an object of that size is in the sample.
func (s *Simulator) Samples(f layout.Fingerprint, size int64) bool {
	return float64(f.Low) < s.chance(size)*(1<<32)
}

func (s *Simulator) chance(size int64) float64 {
	return min((float64(s.threshold.Load())+1)/(1<<32)*float64(max(size, usualBytes))/usualBytes, 1)
}

// Use is for an object that the real store has. A store that lacked it would have been sent it.
func (s *Simulator) Use(f layout.Fingerprint, objectSize int64, usage index.Usage, kind Kind) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Samples(f, objectSize) {
		return
	}
	k := s.keys[f]
	if k == nil {
		k = &key{fingerprint: f}
		s.keys[f] = k
	}
	s.count(k, kind)
	s.unlinkAll(k)
	k.size, k.usage, k.standsFor = objectSize, usage, 1/s.chance(objectSize)
	for size := range sizes {
		s.link(k, size)
	}
	for s.trim(); len(s.keys) > maxKeys; s.trim() {
		s.lowerThreshold()
	}
}

// Miss is for a lookup of an object that the real store lacks.
func (s *Simulator) Miss(f layout.Fingerprint, kind Kind) {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := s.keys[f]
	if k == nil {
		return
	}
	s.count(k, kind)
	for size := range sizes {
		if s.unlink(k, size) {
			s.link(k, size)
		}
	}
}

// Delete removes a key from every size.
func (s *Simulator) Delete(f layout.Fingerprint) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if k := s.keys[f]; k != nil {
		s.drop(k)
	}
}

// Estimate returns a snapshot.
func (s *Simulator) Estimate() Estimate {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.estimate
}

func (s *Simulator) count(k *key, kind Kind) {
	for size := 0; size < sizes && kind != Uncounted; size++ {
		if has := k.newer[size] != nil; has && k.newer[actual] == nil {
			s.estimate.GainedHits[kind][size] += k.standsFor
		} else if !has && k.newer[actual] != nil {
			s.estimate.GainedHits[kind][size] -= k.standsFor
		}
	}
}

func (s *Simulator) link(k *key, size int) {
	newest := s.ends.older[size]
	k.newer[size], k.older[size], newest.newer[size], s.ends.older[size] = &s.ends, newest, k, k
	s.charge(k, size, k.standsFor)
}

func (s *Simulator) charge(k *key, size int, copies float64) {
	s.used[size].bytes += copies * float64(k.usage.Bytes)
	s.used[size].weight += copies * float64(k.usage.Weight)
}

func (s *Simulator) unlink(k *key, size int) (was bool) {
	if k.newer[size] == nil {
		return false
	}
	k.newer[size].older[size], k.older[size].newer[size] = k.older[size], k.newer[size]
	k.newer[size], k.older[size] = nil, nil
	s.charge(k, size, -k.standsFor)
	return true
}

func (s *Simulator) unlinkAll(k *key) {
	for size := range sizes {
		s.unlink(k, size)
	}
}

func (s *Simulator) drop(k *key) {
	s.unlinkAll(k)
	delete(s.keys, k.fingerprint)
}

// trim evicts from each LRU what its device, or its index, has no room for.
func (s *Simulator) trim() {
	for size, factor := range Factors {
		used := &s.used[size]
		for s.ends.newer[size] != &s.ends && (used.bytes > factor*float64(s.capacity.Bytes) || used.weight > factor*float64(s.capacity.Weight)) {
			oldest := s.ends.newer[size]
			if s.estimate.Filled[size] = true; size == sizes-1 {
				s.drop(oldest)
			} else {
				s.unlink(oldest, size)
			}
		}
	}
}

func (s *Simulator) lowerThreshold() {
	s.threshold.Store(s.threshold.Load() / 8 * 7)
	for f, k := range s.keys {
		if !s.Samples(f, k.size) {
			s.drop(k)
			continue
		}
		before := k.standsFor
		k.standsFor = 1 / s.chance(k.size)
		for size := range sizes {
			if k.newer[size] != nil {
				s.charge(k, size, k.standsFor-before)
			}
		}
	}
}
