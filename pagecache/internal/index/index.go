// Package index owns the map from a key's fingerprint to its newest record,
// and when each was last wanted. It is sharded, holds no pointers, and answers
// presence and size without the device.
package index

import (
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

const (
	// Shards is the number of independent locks.
	Shards = 256
	// EntryBytes is the most RAM that one unit of Weight costs.
	EntryBytes = 44
	spanWeight = 3
)

// An Entry locates a record.
type Entry struct {
	Kind        layout.Kind
	Position    layout.Position
	HeaderBytes int
	// Size is that of the data, or for a head that of the whole object.
	Size int64
}

// An Index is safe for concurrent use. Its zero value is empty.
type Index struct {
	shards  [Shards]shard
	objects atomic.Int64
	entries atomic.Int64
	spans   atomic.Int64
}

type shard struct {
	mu sync.Mutex
	table
	spans map[spanID]layout.Span
	_     [48]byte // keeps neighbours off this cache line
}

// A spanID is one span of one head. The spans end where they reach its size.
type spanID struct {
	high    uint64
	low     uint32
	ordinal uint32
}

func (x *Index) lock(high uint64) *shard {
	s := &x.shards[high%Shards]
	s.mu.Lock()
	return s
}

// findAt returns the place of a fingerprint whose record is at a position, or -1.
func (s *shard) findAt(f layout.Fingerprint, at layout.Position) int {
	if i := s.find(f); i >= 0 && s.slots[i].position == at {
		return i
	}
	return -1
}

func (s *slot) entry() Entry {
	return Entry{Kind: s.kind, Position: s.position, HeaderBytes: int(uint16(s.lengths)), Size: int64(s.lengths >> 16)}
}

// Objects returns the number of entries that are not extents.
func (x *Index) Objects() int64 { return x.objects.Load() }

// Weight measures the index's RAM in units of EntryBytes.
func (x *Index) Weight() int64 { return x.entries.Load() + spanWeight*x.spans.Load() }

// HeapBytes returns the part of its RAM that is on the Go heap.
func (x *Index) HeapBytes() int64 { return x.spans.Load() * spanWeight * EntryBytes }

// Peek returns an entry and leaves its mark alone. If spans is not nil, a
// head's spans are appended to it.
func (x *Index) Peek(f layout.Fingerprint, spans *[]layout.Span) (Entry, bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.find(f)
	if i < 0 {
		return Entry{}, false
	}
	return s.describe(&s.slots[i], spans), true
}

// Renew is Peek that also renews the entry's mark.
func (x *Index) Renew(f layout.Fingerprint, mark layout.Mark, spans *[]layout.Span) (Entry, bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.find(f)
	if i < 0 {
		return Entry{}, false
	}
	found := &s.slots[i]
	if renewed := found.mark.Renewed(mark); renewed != found.mark {
		found.mark, found.unsaved = renewed, true
	}
	return s.describe(found, spans), true
}

func (s *shard) describe(found *slot, spans *[]layout.Span) Entry {
	entry := found.entry()
	if entry.Kind == layout.KindHead && spans != nil {
		for id, left := (spanID{found.high, found.low, 0}), entry.Size; left > 0; id.ordinal++ {
			span := s.spans[id]
			*spans, left = append(*spans, span), left-span.Length
		}
	}
	return entry
}

// Put adds or replaces an entry. A head's spans must add up to its size.
func (x *Index) Put(f layout.Fingerprint, e Entry, spans []layout.Span, mark layout.Mark) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.find(f); i >= 0 {
		x.remove(s, i)
	}
	s.insert(slot{
		high: f.High, low: f.Low, mark: mark, kind: e.Kind,
		position: e.Position, lengths: uint64(e.Size)<<16 | uint64(e.HeaderBytes),
	})
	if len(spans) > 0 && s.spans == nil {
		s.spans = map[spanID]layout.Span{}
	}
	for ordinal, span := range spans {
		s.spans[spanID{f.High, f.Low, uint32(ordinal)}] = span
	}
	x.entries.Add(1)
	x.spans.Add(int64(len(spans)))
	if e.Kind != layout.KindExtent {
		x.objects.Add(1)
	}
}

func (x *Index) remove(s *shard, i int) {
	gone := &s.slots[i]
	id := spanID{gone.high, gone.low, 0}
	if gone.kind == layout.KindHead {
		for left := gone.entry().Size; left > 0; id.ordinal++ {
			left -= s.spans[id].Length
			delete(s.spans, id)
		}
	}
	x.entries.Add(-1)
	x.spans.Add(-int64(id.ordinal))
	if gone.kind != layout.KindExtent {
		x.objects.Add(-1)
	}
	s.remove(i)
}

// Remove removes an entry, if there is one.
func (x *Index) Remove(f layout.Fingerprint) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.find(f); i >= 0 {
		x.remove(s, i)
	}
}

// RemoveAt removes an entry only if its record is at the given position.
func (x *Index) RemoveAt(f layout.Fingerprint, at layout.Position) bool {
	return x.Judge(f, at, func(layout.Mark) bool { return false }) == Evicted
}

// A Verdict is the outcome of Judge.
type Verdict int

// The verdicts.
const (
	Superseded Verdict = iota // the index no longer points at the record
	Kept
	Evicted
)

// Judge removes the entry for the record at a position unless keep says
// otherwise. No use can slip in between the question and the removal.
func (x *Index) Judge(f layout.Fingerprint, at layout.Position, keep func(layout.Mark) bool) Verdict {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.findAt(f, at)
	switch {
	case i < 0:
		return Superseded
	case keep(s.slots[i].mark):
		return Kept
	}
	x.remove(s, i)
	return Evicted
}

// Move points an entry at a fresh copy of its record.
func (x *Index) Move(f layout.Fingerprint, from, to layout.Position) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.findAt(f, from); i >= 0 {
		moved := &s.slots[i]
		moved.position, moved.mark, moved.unsaved = to, moved.mark.Rewritten(), false
	}
}

// RemoveBefore removes every entry whose record lies before a position. It
// visits the whole index.
func (x *Index) RemoveBefore(at layout.Position) {
	x.eachShard(func(s *shard) {
		for i := 0; i < len(s.slots); i++ {
			for s.slots[i].kind != 0 && s.slots[i].position < at {
				x.remove(s, i)
			}
		}
	})
}

// AppendUnsavedMarks appends the marks of one shard that a restart would lose,
// as the data of a marks record.
func (x *Index) AppendUnsavedMarks(data []byte, shard int) []byte {
	s := x.lock(uint64(shard))
	defer s.mu.Unlock()
	for i := range s.slots {
		if found := &s.slots[i]; found.unsaved {
			data = layout.AppendMark(data, found.high, found.mark)
		}
	}
	return data
}

// RestoreMarks applies the data of a marks record.
func (x *Index) RestoreMarks(data []byte) {
	for high, mark := range layout.Marks(data) {
		s := x.lock(high)
		if s.count > 0 {
			for i := s.seek(high); s.slots[i].kind != 0 && s.slots[i].high == high; i++ {
				s.slots[i].mark = mark
			}
		}
		s.mu.Unlock()
	}
}

// Reserve sizes an empty index for about that many entries.
func (x *Index) Reserve(entries int) {
	x.eachShard(func(s *shard) { s.fit(entries / Shards) })
}

// Trim gives back what Reserve took in vain.
func (x *Index) Trim() {
	x.eachShard(func(s *shard) { s.fit(s.count) })
}

// Clear empties the index and frees its memory.
func (x *Index) Clear() {
	x.eachShard(func(s *shard) {
		s.arena.Free()
		s.table, s.spans = table{}, nil
	})
	x.objects.Store(0)
	x.entries.Store(0)
	x.spans.Store(0)
}

func (x *Index) eachShard(visit func(*shard)) {
	for i := range uint64(Shards) {
		s := x.lock(i)
		visit(s)
		s.mu.Unlock()
	}
}
