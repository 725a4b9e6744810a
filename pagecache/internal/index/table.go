package index

import (
	"fmt"
	"math"
	"math/bits"
	"unsafe"

	"golang.org/x/sys/unix"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

const (
	// A table should grow at growLoadPercent, and must at maxLoadPercent. It grows by
	// growthFactor, to 90% full, so an entry costs 28.4 to 30.1 bytes. At 95%, a lookup
	// passes 10 slots, and an insert moves 200.
	growLoadPercent = 95
	maxLoadPercent  = 96
	growthFactor    = 1.06

	// spillSlots follow the last home, so that probing never wraps around.
	spillSlots = 48
	// Tables of up to heapBytes are on the Go heap, which spares a small store two system
	// calls for each shard.
	heapBytes = 4 << 10
	hugeBytes = 4 << 20
)

// A table is a linear-probing hash table whose slots are sorted by fingerprint.
// That ends a miss as early as a hit even when the table is nearly full, and
// makes a resize one sequential pass.
//
// INVARIANT: no empty slot lies between an entry and its home, and the last
// slot is empty.
type table struct {
	arena blockdev.Arena
	slots []slot
	homes uint64
	count int
}

// homesFor returns the smallest size that holds that many entries, from a ladder of
// sizes. Keys spread evenly over the shards, so with one ladder all would grow at the
// same moment; each shard's is therefore shifted by its own fraction of a step.
func homesFor(entries, shard int) int {
	needed, shift := float64(entries+1)*100/growLoadPercent, float64(shard)/Shards
	steps := math.Floor(math.Log(needed)/math.Log(growthFactor)-shift) + 1
	return int(math.Pow(growthFactor, steps+shift)) + 1
}

func (t *table) fullerThan(percent uint64) bool { return uint64(t.count)*100 >= t.homes*percent }

// shouldGrow also looks at the end, which entries can reach before the table is full.
func (t *table) shouldGrow() bool {
	return t.fullerThan(growLoadPercent) || !t.slots[len(t.slots)-2].empty()
}

func (t *table) grow(shard int) {
	t.resize(homesFor(max(t.count, int(t.homes*growLoadPercent/100)), shard))
}

func (t *table) home(rank uint64) int {
	home, _ := bits.Mul64(rank*Shards, t.homes)
	return int(home)
}

// seek returns the first place where an entry of this rank can be.
func (t *table) seek(rank uint64) int {
	i := t.home(rank)
	for !t.slots[i].empty() && t.slots[i].rank() < rank {
		i++
	}
	return i
}

// find returns the place of a fingerprint, or -1.
func (t *table) find(f layout.Fingerprint) int {
	if t.count == 0 {
		return -1
	}
	rank := rankOf(f.High)
	for i := t.seek(rank); !t.slots[i].empty() && t.slots[i].rank() == rank; i++ {
		if uint32(t.slots[i].get(lowField)) == f.Low {
			return i
		}
	}
	return -1
}

// insert adds an entry that is not there.
func (t *table) insert(s slot, shard int) {
	if t.fullerThan(maxLoadPercent) {
		t.grow(shard)
	}
	for {
		at := t.seek(s.rank())
		gap := at
		for !t.slots[gap].empty() {
			gap++
		}
		if gap < len(t.slots)-1 {
			copy(t.slots[at+1:gap+1], t.slots[at:gap])
			t.slots[at] = s
			t.count++
			return
		}
		t.grow(shard)
	}
}

func (t *table) remove(i int) {
	end := i + 1
	for !t.slots[end].empty() && t.home(t.slots[end].rank()) < end {
		end++
	}
	copy(t.slots[i:], t.slots[i+1:end])
	t.slots[end-1] = slot{}
	t.count--
}

// fit sizes the table for that many entries, unless it suits them as it is.
func (t *table) fit(entries, shard int) {
	if homes := homesFor(entries, shard); len(t.slots) != tableBytes(homes)/slotBytes && (entries > 0 || t.slots != nil) {
		t.resize(homes)
	}
}

func tableBytes(homes int) int { return blockdev.AlignUp((homes + spillSlots) * slotBytes) }

func (t *table) resize(homes int) {
	for {
		next := newTable(homes)
		if next.fillFrom(t) {
			t.arena.Free()
			*t = next
			return
		}
		next.arena.Free()
		homes += homes/16 + spillSlots
	}
}

func newTable(homes int) table {
	size, newArena := tableBytes(homes), blockdev.NewArena
	if size <= heapBytes {
		return table{slots: make([]slot, size/slotBytes), homes: uint64(size/slotBytes - spillSlots)}
	}
	if size >= hugeBytes {
		newArena = blockdev.NewHugeArena
	}
	arena, err := newArena(size)
	if err != nil {
		panic(fmt.Sprintf("index: out of memory: %v", err)) // As the Go heap would.
	}
	// Every page will be read and then written. Left to faults, that maps each twice, and
	// the second time interrupts all other cores. Before Linux 5.14 this call only fails.
	_ = unix.Madvise(arena, unix.MADV_POPULATE_WRITE)
	slots := unsafe.Slice((*slot)(unsafe.Pointer(unsafe.SliceData(arena))), size/slotBytes)
	return table{arena: arena, slots: slots, homes: uint64(len(slots) - spillSlots)}
}

// fillFrom reports false if the entries would spill past the end.
func (t *table) fillFrom(old *table) bool {
	next := 0
	for i := range old.slots {
		if s := &old.slots[i]; !s.empty() {
			next = max(next, t.home(s.rank()))
			if next >= len(t.slots)-1 {
				return false
			}
			t.slots[next] = *s
			next++
		}
	}
	t.count = old.count
	return true
}
