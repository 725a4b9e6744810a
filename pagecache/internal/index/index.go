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
	EntryBytes = 32
	// These are what a span and a set of long lengths take in a Go map, in units of EntryBytes.
	spanWeight, longLengthsWeight = 4, 3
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

// Locate returns the entry for a record, but for its owner and a head's size.
func Locate(e *layout.Entry) Entry {
	located := Entry{Kind: e.Kind, Position: e.Position, HeaderBytes: e.HeaderBytes, Size: int64(e.Size())}
	if e.PlainBytes > 0 {
		located.CompressedBytes = e.DataBytes
	}
	return located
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
	shards  [Shards]shard
	entries atomic.Int64
	// mapWeight is the part of Weight that is in the shards' maps.
	mapWeight atomic.Int64
	holdings  sharedHoldings
	byOwner   [MaxOwners]sharedHoldings
	byTick    usageByTick
	loading   bool // see BeginLoad
}

type shard struct {
	mu sync.Mutex
	table
	newest      layout.Position // of all that the shard has held
	spans       map[spanID]layout.Span
	longLengths map[slotID]lengths
	writers     atomic.Int32 // between BeginWrite and EndWrite
	_           [28]byte     // keeps neighbours off this cache line
}

// A spanID is one span of one head. The spans end where they reach its size.
type spanID struct {
	rank    uint64
	low     uint32
	ordinal uint32
}

func (s *slot) firstSpan() spanID { return spanID{s.rank(), uint32(s.get(lowField)), 0} }

func (s *shard) mapWeight() int64 {
	return int64(spanWeight*len(s.spans) + longLengthsWeight*len(s.longLengths))
}

func (x *Index) lock(high uint64) *shard {
	s := &x.shards[high%Shards]
	s.mu.Lock()
	return s
}

// findAt returns the place of a fingerprint whose record is at a position, or -1.
func (s *shard) findAt(f layout.Fingerprint, at layout.Position) int {
	if i := s.find(f); i >= 0 && s.position(&s.slots[i]) == at {
		return i
	}
	return -1
}

// Objects returns the number of entries that are not extents.
func (x *Index) Objects() int64 { return x.holdings.objects.Load() }

// Weight measures the index's RAM in units of EntryBytes.
func (x *Index) Weight() int64 { return x.entries.Load() + x.mapWeight.Load() }

// HeapBytes returns the part of its RAM that is on the Go heap.
func (x *Index) HeapBytes() int64 { return x.mapWeight.Load() * EntryBytes }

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
	if old := found.mark(); old.Renewed(mark) != old {
		x.byTick.add(old, entry.Usage(), -1)
		x.byTick.add(old.Renewed(mark), entry.Usage(), 1)
		found.set(markField, uint64(old.Renewed(mark)))
		found.set(unsavedField, 1)
		entry.Renewed = true
	}
	return entry, true
}

// Mark returns an entry's mark.
func (x *Index) Mark(f layout.Fingerprint) (layout.Mark, bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.find(f); i >= 0 {
		return s.slots[i].mark(), true
	}
	return 0, false
}

func (s *shard) describe(found *slot, spans *[]layout.Span) Entry {
	entry := s.entry(found)
	if entry.Kind == layout.KindHead && spans != nil {
		for id, left := found.firstSpan(), entry.Size; left > 0; id.ordinal++ {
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
		old, replaced = s.position(&s.slots[i]), true
		x.remove(s, i)
	}
	added := newSlot(f, &e, mark)
	s.insert(added, int(f.High%Shards))
	s.newest = max(s.newest, e.Position)
	if len(spans) > 0 && s.spans == nil {
		s.spans = map[spanID]layout.Span{}
	}
	id := added.firstSpan()
	for _, span := range spans {
		s.spans[id] = span
		id.ordinal++
	}
	if added.hasLongLengths() {
		if s.longLengths == nil {
			s.longLengths = map[slotID]lengths{}
		}
		s.longLengths[added.id()] = lengths{e.Size, int32(e.HeaderBytes), int32(e.CompressedBytes)}
	}
	x.account(&e, mark, len(spans), 1)
	return old, replaced
}

func (x *Index) remove(s *shard, i int) {
	gone := &s.slots[i]
	e, id := s.entry(gone), gone.firstSpan()
	if e.Kind == layout.KindHead {
		for left := e.Size; left > 0; id.ordinal++ {
			left -= s.spans[id].Length
			delete(s.spans, id)
		}
	}
	if gone.hasLongLengths() {
		delete(s.longLengths, gone.id())
	}
	x.account(&e, gone.mark(), int(id.ordinal), -1)
	s.remove(i)
}

// account adds an entry to the totals, or with a sign of -1 takes it away.
func (x *Index) account(e *Entry, mark layout.Mark, spans int, sign int64) {
	if x.loading {
		return
	}
	x.entries.Add(sign)
	if weight := e.mapWeight(spans); weight > 0 {
		x.mapWeight.Add(sign * weight)
	}
	x.addToTotals(e, mark, sign)
}

func (x *Index) addToTotals(e *Entry, mark layout.Mark, sign int64) {
	x.holdings.add(e.holdings(), sign)
	x.byOwner[e.Owner].add(e.holdings(), sign)
	x.byTick.add(mark, e.Usage(), sign)
}

// Remove removes an entry, if there is one, and returns its position.
func (x *Index) Remove(f layout.Fingerprint) (old layout.Position, removed bool) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	i := s.find(f)
	if i < 0 {
		return 0, false
	}
	old = s.position(&s.slots[i])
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
	if i < 0 || !condition(s.position(&s.slots[i]), s.slots[i].mark()) {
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
	s.slots[i].set(unsavedField, 1)
	return s.slots[i].mark(), true
}

// Move points an entry at a fresh copy of its record.
func (x *Index) Move(f layout.Fingerprint, from, to layout.Position) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if i := s.findAt(f, from); i >= 0 {
		s.slots[i].set(positionField, uint64(to))
		s.newest = max(s.newest, to)
	}
}

// BeginWrite is for a caller who is about to use a fingerprint under a lock that all
// writers share, and has not taken it yet. A shard grows here, and only while no such
// caller is under way, so growth holds up that shard's users and nobody else.
func (x *Index) BeginWrite(f layout.Fingerprint) {
	s := x.lock(f.High)
	defer s.mu.Unlock()
	if s.writers.Add(1) == 1 && s.shouldGrow() {
		s.grow(int(f.High % Shards))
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
		if found := &s.slots[i]; found.get(unsavedField) != 0 || all && !found.empty() {
			data = layout.AppendMark(data, found.fingerprint(shard).High, found.mark())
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
			for !s.slots[i].empty() && condition(s.position(&s.slots[i]), s.slots[i].mark()) {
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
		s.table, s.newest, s.spans, s.longLengths = table{}, 0, nil, nil
	})
	x.clearTotals()
}

func (x *Index) clearTotals() {
	x.entries.Store(0)
	x.mapWeight.Store(0)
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
