package origin

import (
	"sync"

	"rackcache/pagecache"
)

const (
	// The uploadLane is crowded once its entries fill a crowdedShare of the device.
	crowdedShare = 16
	// releaseBatch values share one record of the staleSet, and one flush.
	releaseBatch = 256
)

// A releaseSet has the entries that reclaim may evict along with their objects.
//
// Keeping an entry until the compactor has seen its object go costs a copy and a tombstone.
// In a store of small objects that would be most of the log, and would evict recent uploads.
// So while the uploadLane is crowded, a value goes into the staleSet ahead of time, and
// its entry is released once that is durable. A blob's entry hides nothing, and needs no wait.
type releaseSet struct {
	mu sync.Mutex // guards the fields below
	// keys has, by keyFingerprint, the time of each value that is waiting, or else released.
	keys    map[fingerprint]int64
	waiting []release
}

const released = 0

type release struct {
	key fingerprint
	staleKey
}

// revoke is called before a key's entry is replaced or removed. It reports whether that was released.
func (r *releaseSet) revoke(local pagecache.Key) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.keys) == 0 {
		return false
	}
	key := keyFingerprint(local)
	state, known := r.keys[key]
	delete(r.keys, key)
	return known && state == released
}

func (r *releaseSet) has(local pagecache.Key) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.keys) == 0 {
		return false
	}
	state, known := r.keys[keyFingerprint(local)]
	return known && state == released
}

// offerRelease takes an entry that has just joined the uploadLane.
func (b *backing) offerRelease(e *entry) {
	// What is recorded ahead of time leaves a quarter of the staleSet to what has to be.
	if int64(b.length(uploadLane)) < b.capacity/crowdedShare/entryBytes || e.task.hides() && b.stale.unswept() > b.staleLimit()*3/4 {
		return
	}
	r, key := &b.releases, keyFingerprint(e.local)
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.keys) >= maxStaleKeys || len(r.waiting) >= maxStaleKeys {
		return
	} else if r.keys == nil {
		r.keys = map[fingerprint]int64{}
	}
	if r.keys[key] = released; e.task.hides() {
		r.keys[key] = e.written.UnixNano()
		if r.waiting = append(r.waiting, release{key, staleKey{pathFingerprint(e.path), r.keys[key]}}); len(r.waiting) >= releaseBatch {
			signal(b.compactor.wake)
		}
	}
}

// releaseWaiting is the compactor's part.
func (b *backing) releaseWaiting() error {
	r := &b.releases
	r.mu.Lock()
	var batch []release
	var stale []staleKey
	if len(r.waiting) >= releaseBatch {
		batch, r.waiting = r.waiting, nil
	}
	for _, w := range batch {
		if r.keys[w.key] == w.nanoseconds { // Or it was sent or written again meanwhile.
			stale = append(stale, w.staleKey)
		}
	}
	r.mu.Unlock()
	if err := b.addStale(stale); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range batch {
		if r.keys[w.key] == w.nanoseconds {
			r.keys[w.key] = released
		}
	}
	return nil
}
