// Package index owns the map from a key's fingerprint to its newest record,
// and when each was last wanted. It is sharded, holds no pointers, and answers
// presence and size without the device.
package index

import (
	"cmp"
	"runtime"
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

const (
	// Shards is the number of independent locks.
	Shards = 256
	// EntryBytes is the most RAM that one unit of Weight costs.
	EntryBytes = 44
	// spanWeight is what a span in a Go map takes, in units of EntryBytes.
	spanWeight = 3
)

// An Entry locates a record.
type Entry struct {
	Kind layout.Kind
	// Renewed says that this lookup has changed the mark.
	Renewed     bool
	Owner       OwnerID
	Position    layout.Position
	HeaderBytes int
	// Size is that of the data as readers see it, or for a head that of the whole object.
	Size int64
	// CompressedBytes is the length of the data if it is compressed, and otherwise zero.
	CompressedBytes int
}

// DataBytes returns the stored length of a value's or an extent's data, and zero for a head.
func (e Entry) DataBytes() int {
	if e.Kind == layout.KindHead {
		return 0
	}
	return cmp.Or(e.CompressedBytes, int(e.Size))
}

// An Index is safe for concurrent use. Its zero value is empty.
type Index struct {
	shards   [Shards]shard
	entries  atomic.Int64
	spans    atomic.Int64
	holdings sharedHoldings
	byOwner  [MaxOwners]sharedHoldings
	byTick   usageByTick
	loading  bool // see BeginLoad
}

type shard struct {
	mu sync.Mutex
	table
	spans   map[spanID]layout.Span
	writers atomic.Int32 // between BeginWrite and EndWrite
	_       [36]byte     // keeps neighbours off this cache line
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
	e := Entry{Kind: s.kind(), Owner: s.owner(), Position: s.position, HeaderBytes: int(uint16(s.lengths)), Size: int64(s.lengths >> sizeShift)}
	if s.kind() != layout.KindHead {
		e.Size, e.CompressedBytes = e.Size&(1<<(compressedShift-sizeShift)-1), int(s.lengths>>compressedShift)
	}
	return e
}

// Objects returns the number of entries that are not extents.
func (x *Index) Objects() int64 { return x.holdings.objects.Load() }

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
	entry := s.describe(found, spans)
	if renewed := found.mark.Renewed(mark); renewed != found.mark {
		x.byTick.add(found.mark, found.usage(), -1)
		x.byTick.add(renewed, found.usage(), 1)
		found.mark, found.state, entry.Renewed = renewed, found.state|unsaved, true
	}
	return entry, true
}

// Mark returns an entry's mark.
func (x *Index) Mark(f layout.Fingerprint) (layout.Mark, bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.find(f); i >= 0 {
		return s.slots[i].mark, true
	}
	return 0, false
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

// Put adds or replaces an entry, and returns the position of the one that it replaced.
// A head's spans must add up to its size.
func (x *Index) Put(f layout.Fingerprint, e Entry, spans []layout.Span, mark layout.Mark) (old layout.Position, replaced bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.find(f); i >= 0 {
		old, replaced = s.slots[i].position, true
		x.remove(s, i)
	}
	added := slot{
		high: f.High, low: f.Low, mark: mark, state: uint16(e.Owner)<<ownerShift | uint16(e.Kind),
		position: e.Position, lengths: uint64(e.CompressedBytes)<<compressedShift | uint64(e.Size)<<sizeShift | uint64(e.HeaderBytes),
	}
	s.insert(added)
	if len(spans) > 0 && s.spans == nil {
		s.spans = map[spanID]layout.Span{}
	}
	for ordinal, span := range spans {
		s.spans[spanID{f.High, f.Low, uint32(ordinal)}] = span
	}
	x.account(&added, len(spans), 1)
	return old, replaced
}

func (x *Index) remove(s *shard, i int) {
	gone := &s.slots[i]
	id := spanID{gone.high, gone.low, 0}
	if gone.kind() == layout.KindHead {
		for left := gone.entry().Size; left > 0; id.ordinal++ {
			left -= s.spans[id].Length
			delete(s.spans, id)
		}
	}
	x.account(gone, int(id.ordinal), -1)
	s.remove(i)
}

// account adds an entry to the totals, or with a sign of -1 takes it away.
func (x *Index) account(s *slot, spans int, sign int64) {
	if x.loading {
		return
	}
	x.entries.Add(sign)
	if spans > 0 {
		x.spans.Add(sign * int64(spans))
	}
	x.holdings.add(s.holdings(), sign)
	x.byOwner[s.owner()].add(s.holdings(), sign)
	x.byTick.add(s.mark, s.usage(), sign)
}

// Remove removes an entry, if there is one, and returns its position.
func (x *Index) Remove(f layout.Fingerprint) (old layout.Position, removed bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.find(f)
	if i < 0 {
		return 0, false
	}
	old = s.slots[i].position
	x.remove(s, i)
	return old, true
}

// RemoveAt removes an entry only if its record is at the given position.
func (x *Index) RemoveAt(f layout.Fingerprint, at layout.Position) bool {
	return x.RemoveIf(f, func(position layout.Position, _ layout.Mark) bool { return position == at })
}

// RemoveIf removes an entry if the condition holds. No use can slip in between the
// question and the removal.
func (x *Index) RemoveIf(f layout.Fingerprint, condition func(layout.Position, layout.Mark) bool) bool {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.find(f)
	if i < 0 || !condition(s.slots[i].position, s.slots[i].mark) {
		return false
	}
	x.remove(s, i)
	return true
}

// Review returns the mark of the record at a position, unless the index no longer
// points at it. It is for reclaim, after which the log dates a survivor too late; so
// the true mark is saved at the next stop.
func (x *Index) Review(f layout.Fingerprint, at layout.Position) (mark layout.Mark, live bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.findAt(f, at)
	if i < 0 {
		return 0, false
	}
	s.slots[i].state |= unsaved
	return s.slots[i].mark, true
}

// Move points an entry at a fresh copy of its record.
func (x *Index) Move(f layout.Fingerprint, from, to layout.Position) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.findAt(f, from); i >= 0 {
		s.slots[i].position = to
	}
}

// BeginWrite is for a caller who is about to use a fingerprint under a lock that all
// writers share, and has not taken it yet. A shard grows here, and only while no such
// caller is under way, so growth holds up that shard's users and nobody else.
func (x *Index) BeginWrite(f layout.Fingerprint) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if s.writers.Add(1) == 1 && s.fullerThan(growLoadPercent) {
		s.resize(homesFor(s.count, int(f.High%Shards)))
	}
}

// EndWrite ends what BeginWrite began.
func (x *Index) EndWrite(f layout.Fingerprint) { x.shards[f.High%Shards].writers.Add(-1) }

// AppendUnsavedMarks appends the marks of one shard that a restart would lose, or
// all of them, as the data of a marks record.
func (x *Index) AppendUnsavedMarks(data []byte, shard int, all bool) []byte {
	s := x.lock(uint64(shard))
	defer s.mu.Unlock()
	for i := range s.slots {
		if found := &s.slots[i]; found.state&unsaved != 0 || all && !found.empty() {
			data = layout.AppendMark(data, found.high, found.mark)
		}
	}
	return data
}

// RemoveAll removes every entry for which the condition holds, and counts the objects
// among them. It visits the whole index, from several goroutines.
func (x *Index) RemoveAll(condition func(layout.Position, layout.Mark) bool) (objects int64) {
	var removed atomic.Int64
	x.eachShard(func(s *shard, _ int) {
		count := int64(0)
		for i := range s.slots {
			for !s.slots[i].empty() && condition(s.slots[i].position, s.slots[i].mark) {
				if s.slots[i].kind() != layout.KindExtent {
					count++
				}
				x.remove(s, i)
			}
		}
		removed.Add(count)
	})
	return removed.Load()
}

// Clear empties the index and frees its memory. It leaves the usage by age as it is.
func (x *Index) Clear() {
	x.eachShard(func(s *shard, _ int) {
		s.arena.Free()
		s.table, s.spans = table{}, nil
	})
	x.clearTotals()
}

func (x *Index) clearTotals() {
	x.entries.Store(0)
	x.spans.Store(0)
	x.holdings.clear()
	for i := range x.byOwner {
		x.byOwner[i].clear()
	}
}

// eachShard visits the shards on all cores, each under its lock.
func (x *Index) eachShard(visit func(s *shard, number int)) {
	var next atomic.Uint64
	var workers sync.WaitGroup
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < Shards; i = next.Add(1) - 1 {
				s := x.lock(i)
				visit(s, int(i))
				s.mu.Unlock()
			}
		})
	}
	workers.Wait()
}
