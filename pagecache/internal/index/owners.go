package index

import (
	"iter"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

// An OwnerID numbers the owners that a running store has met. It is never stored.
type OwnerID uint16

// MaxOwners is how many ids there are.
const MaxOwners = 1 << 12

// Holdings is what some entries add up to. Objects are the entries that are not extents.
type Holdings struct{ Objects, PlainBytes, StoredBytes int64 }

// Add adds others to them.
func (h *Holdings) Add(others Holdings) {
	h.Objects, h.PlainBytes, h.StoredBytes = h.Objects+others.Objects, h.PlainBytes+others.PlainBytes, h.StoredBytes+others.StoredBytes
}

func (e *Entry) holdings() Holdings {
	if e.Kind == layout.KindExtent {
		return Holdings{StoredBytes: int64(e.DataBytes())}
	}
	return Holdings{1, e.Size, int64(e.DataBytes())}
}

type sharedHoldings struct{ objects, plainBytes, storedBytes atomic.Int64 }

func (s *sharedHoldings) add(h Holdings, sign int64) {
	if h.Objects != 0 {
		s.objects.Add(sign * h.Objects)
		s.plainBytes.Add(sign * h.PlainBytes)
	}
	s.storedBytes.Add(sign * h.StoredBytes)
}

func (s *sharedHoldings) load() Holdings {
	return Holdings{s.objects.Load(), s.plainBytes.Load(), s.storedBytes.Load()}
}

func (s *sharedHoldings) clear() {
	s.objects.Store(0)
	s.plainBytes.Store(0)
	s.storedBytes.Store(0)
}

// Holdings returns those of all entries.
func (x *Index) Holdings() Holdings { return x.holdings.load() }

// HoldingsOf returns those of one owner.
func (x *Index) HoldingsOf(owner OwnerID) Holdings { return x.byOwner[owner].load() }

// scanSlots are looked at under one hold of a shard's lock, which takes some microseconds.
const scanSlots = 4096

// Scan yields the fingerprints of the entries that are wanted, without holding up lookups.
// It passes over none that is there throughout, and may yield one twice.
func (x *Index) Scan(wanted func(OwnerID, layout.Kind) bool) iter.Seq[layout.Fingerprint] {
	return func(yield func(layout.Fingerprint) bool) {
		var found []layout.Fingerprint
		for number := range uint64(Shards) {
			for from, more := uint64(0), true; more; {
				s := x.lock(number)
				found, from, more = s.scan(int(number), from, wanted, found[:0])
				s.mu.Unlock()
				for _, f := range found {
					if !yield(f) {
						return
					}
				}
			}
		}
	}
}

// scan goes on from a rank and not from a place, since entries move between two calls.
func (t *table) scan(shard int, from uint64, wanted func(OwnerID, layout.Kind) bool, found []layout.Fingerprint) (_ []layout.Fingerprint, next uint64, more bool) {
	if t.count == 0 {
		return found, 0, false
	}
	first := t.seek(from)
	for i := first; i < len(t.slots); i++ {
		switch s := &t.slots[i]; {
		case s.empty():
		case i-first >= scanSlots && s.rank() > from:
			return found, s.rank(), true
		case wanted(s.owner(), s.kind()):
			found = append(found, s.fingerprint(shard))
		}
	}
	return found, 0, false
}
