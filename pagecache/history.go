package pagecache

import (
	"slices"
	"time"

	"rackcache/pagecache/internal/keyhistory"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/sizing"
)

// An Absence is what is known of a key that the store lacks.
type Absence = keyhistory.Absence

// The causes of an Absence.
const (
	CauseUnknown = keyhistory.Unknown
	NeverStored  = keyhistory.NeverStored
	Evicted      = keyhistory.Evicted
	Deleted      = keyhistory.Deleted
)

// removalTableBytes remember a removal for each 2 KiB of memory, and at most two million.
func removalTableBytes(memoryBytes int64) int64 { return min(memoryBytes/128, 32<<20) }

// Explain says why a key is absent.
func (s *Store) Explain(key Key) Absence { return s.explain(s.fingerprint(&key)) }

func (s *Store) fingerprint(key *Key) layout.Fingerprint {
	var scratch [usualKeyBytes]byte
	return s.hasher.Fingerprint(key.encode(scratch[:]))
}

func (s *Store) explain(f layout.Fingerprint) Absence {
	// It may lie on a device that is missing or cannot be read, or have been stored meanwhile.
	if len(s.absent) > 0 || slices.ContainsFunc(s.drives, func(d *drive) bool { return d.holds(f) }) {
		return Absence{}
	}
	return s.removals.Explain(f)
}

// CountMiss is Explain for a lookup by a client, and counts it toward the Estimate. Hits
// count by themselves. A blob is an object whose owner would be Verified.
func (s *Store) CountMiss(key Key, blob bool) Absence {
	f := s.fingerprint(&key)
	s.sizing.Miss(f, kindOf(blob))
	return s.explain(f)
}

// NoteDeleted has Explain say so of a key that was deleted where the store had no copy.
func (s *Store) NoteDeleted(key Key) { s.removals.Note(s.fingerprint(&key), Deleted) }

// LastUse returns about when a present object was last stored, read or reported present. It is
// exact for a recent read. Otherwise it may be early by the time in which a thousandth of
// the capacity was uploaded.
func (s *Store) LastUse(key Key) (last time.Time) {
	f := s.fingerprint(&key)
	for _, d := range s.drives {
		if mark, present := d.index.Mark(f); present && mark.Used() {
			last = s.clock.Began(mark.Age(s.clock.Now()))
		}
	}
	if read := s.reads.Last(f); read.After(last) {
		return read
	}
	return last
}

// An Estimate says what stores of the SizeFactors would have gained, since Open. The kinds are
// values and then blobs.
type Estimate = sizing.Estimate

// SizeFactors are the multiples of the capacity, and of the index, that are estimated.
func SizeFactors() [len(sizing.Factors)]float64 { return sizing.Factors }

// Estimate returns a snapshot.
func (s *Store) Estimate() Estimate { return s.sizing.Estimate() }

func kindOf(blob bool) sizing.Kind {
	if blob {
		return sizing.Blob
	}
	return sizing.Value
}

// sampleUse tells the simulator of an object.
func (d *drive) sampleUse(f layout.Fingerprint, isLookup bool) {
	var spans []layout.Span
	l := lookup{drive: d, why: asGlance}
	entry, found := l.find(f, &spans)
	if !found || !l.findExtents(spans) {
		return
	}
	kind := sizing.Uncounted
	if isLookup {
		kind = kindOf(d.store.owners.tagOf(entry.Owner).Verified())
	}
	d.store.sizing.Use(f, entry.Size, l.usage, kind)
}

// EvictionAges are the upper bounds of Stats.EvictedByAge, whose last item has none.
func EvictionAges() [evictionAges]time.Duration {
	const day = 24 * time.Hour
	return [...]time.Duration{time.Minute, 10 * time.Minute, time.Hour, 3 * time.Hour, 12 * time.Hour, day, 3 * day, 7 * day, 30 * day}
}

const evictionAges = 9

func (c *counters) countAge(unused time.Duration) {
	bounds := EvictionAges()
	place, _ := slices.BinarySearch(bounds[:], unused)
	c.evictedByAge[place].Add(1)
	c.evictedSeconds.Add(int64(unused.Seconds()))
}
