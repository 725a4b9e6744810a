// Package keyhistory owns what a store remembers of keys beside its index: why and when they
// were removed, and when they were last read. Both tables have a fixed size and forget, but
// neither ever answers with a guess.
package keyhistory

import (
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/layout"
)

// A Cause says why a key is absent.
type Cause uint8

// The causes.
const (
	Unknown Cause = iota
	Evicted
	Deleted
	NeverStored
)

// An Absence is what is known of a key that is not in the index.
type Absence struct {
	Cause Cause
	// Since is when it was evicted or deleted. If the cause is unknown, the key has been
	// absent since then at least, unless that is zero.
	Since time.Time
}

const (
	ways         = 8
	removalBytes = 16
	causeBits    = 2
)

type removal struct {
	fingerprint uint64
	// when is in Unix nanoseconds, with the cause in its lowest bits. Zero is a free place.
	when int64
}

// Removals is a set-associative table in which the newest removal replaces the oldest. So a set
// with a free place holds every removal of its keys, and a full one all since its oldest.
// It is safe for concurrent use.
type Removals struct {
	locks [256]sync.Mutex
	sets  [][ways]removal
	// forgotten is the latest time at which a key may have gone without a note.
	forgotten atomic.Int64
}

// NewRemovals returns a table of about that size.
func NewRemovals(bytes int64) *Removals {
	return &Removals{sets: make([][ways]removal, max(bytes/removalBytes/ways, 1))}
}

func (r *Removals) lock(f layout.Fingerprint) (*[ways]removal, *sync.Mutex) {
	i := int(f.Low) % len(r.sets)
	mu := &r.locks[i%len(r.locks)]
	mu.Lock()
	return &r.sets[i], mu
}

// Note must come before a lookup can miss the key.
func (r *Removals) Note(f layout.Fingerprint, cause Cause) {
	set, mu := r.lock(f)
	defer mu.Unlock()
	place := &set[0]
	for i := range set {
		if set[i].fingerprint == f.High {
			place = &set[i]
			break
		} else if set[i].when < place.when {
			place = &set[i]
		}
	}
	*place = removal{f.High, time.Now().UnixNano()>>causeBits<<causeBits | int64(cause)}
}

// Forget says that keys have gone without a note.
func (r *Removals) Forget() { r.forgotten.Store(time.Now().UnixNano()) }

// Explain is for a key that is in no index.
func (r *Removals) Explain(f layout.Fingerprint) Absence {
	set, mu := r.lock(f)
	defer mu.Unlock()
	forgotten, oldest := r.forgotten.Load(), set[0].when
	for _, known := range set {
		if known.fingerprint == f.High && known.when > forgotten {
			if cause := Cause(known.when & (1<<causeBits - 1)); cause != Unknown {
				return Absence{cause, time.Unix(0, known.when)}
			}
			return Absence{}
		}
		oldest = min(oldest, known.when)
	}
	if since := max(oldest, forgotten); since > 0 {
		return Absence{Unknown, time.Unix(0, since)}
	}
	return Absence{Cause: NeverStored}
}

// Reads has the second in which keys were last read. A place has 34 bits of a fingerprint
// beside that time, and goes to the latest key that wants it. It takes no lock.
type Reads struct {
	places [1 << 16]atomic.Uint64
	// second is the present one, or zero if that has to be looked up. The clock would cost a small read 1%.
	second atomic.Uint64
}

// Seconds count from readsEpoch, the start of 2024, and last until 2058.
const readsEpoch, secondsBits = 1704067200, 30

// Note says that a key is read now.
func (r *Reads) Note(f layout.Fingerprint) {
	place := &r.places[f.Low%uint32(len(r.places))]
	// Cores that read one key would otherwise take its cache line from each other.
	if read := f.High>>secondsBits<<secondsBits | r.now(); place.Load() != read {
		place.Store(read)
	}
}

func (r *Reads) now() uint64 {
	second := r.second.Load()
	if second == 0 {
		now := time.Now()
		if second = uint64(now.Unix()-readsEpoch) & (1<<secondsBits - 1); r.second.CompareAndSwap(0, second) {
			time.AfterFunc(time.Second-time.Duration(now.Nanosecond()), func() { r.second.Store(0) })
		}
	}
	return second
}

// Last returns the zero time for a key that it does not know.
func (r *Reads) Last(f layout.Fingerprint) time.Time {
	read := r.places[f.Low%uint32(len(r.places))].Load()
	if read == 0 || read>>secondsBits != f.High>>secondsBits {
		return time.Time{}
	}
	return time.Unix(readsEpoch+int64(read&(1<<secondsBits-1)), 0)
}
