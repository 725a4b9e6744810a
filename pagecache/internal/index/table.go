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

// A slot is 32 bytes and holds no pointer.
type slot struct {
	high     uint64
	low      uint32
	mark     layout.Mark
	state    uint16 // from the top: the owner, the unsaved bit, and the kind, which is 0 if the slot is empty
	position layout.Position
	lengths  uint64 // from the top: the compressed length, the size, and the header's length
}

func (s *slot) empty() bool       { return s.state == 0 }
func (s *slot) kind() layout.Kind { return layout.Kind(s.state & (unsaved - 1)) }
func (s *slot) owner() OwnerID    { return OwnerID(s.state >> ownerShift) }

const (
	// unsaved says that the mark is newer than anything that the log implies.
	unsaved, ownerShift = 1 << 3, 4

	slotBytes = int(unsafe.Sizeof(slot{}))

	// A head is never compressed, so its size takes all the bits above sizeShift.
	sizeShift, compressedShift = 16, 40

	// A table should grow at growLoadPercent, and must at maxLoadPercent. It grows by
	// growthFactor, to 74% full, so an entry costs 36 to 43 bytes.
	growLoadPercent = 87
	maxLoadPercent  = 88
	growthFactor    = 1.175

	// spillSlots follow the last home, so that probing never wraps around.
	spillSlots = 32
	hugeBytes  = 4 << 20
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

func (t *table) home(high uint64) int {
	home, _ := bits.Mul64(high, t.homes)
	return int(home)
}

// seek returns the first place where an entry with these high bits can be.
func (t *table) seek(high uint64) int {
	i := t.home(high)
	for !t.slots[i].empty() && t.slots[i].high < high {
		i++
	}
	return i
}

// find returns the place of a fingerprint, or -1.
func (t *table) find(f layout.Fingerprint) int {
	if t.count == 0 {
		return -1
	}
	for i := t.seek(f.High); !t.slots[i].empty() && t.slots[i].high == f.High; i++ {
		if t.slots[i].low == f.Low {
			return i
		}
	}
	return -1
}

// insert adds an entry that is not there.
func (t *table) insert(s slot) {
	if t.fullerThan(maxLoadPercent) {
		t.resize(homesFor(t.count, int(s.high%Shards)))
	}
	for {
		at := t.seek(s.high)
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
		t.resize(int(t.homes + t.homes/16 + 1))
	}
}

func (t *table) remove(i int) {
	end := i + 1
	for !t.slots[end].empty() && t.home(t.slots[end].high) < end {
		end++
	}
	copy(t.slots[i:], t.slots[i+1:end])
	t.slots[end-1] = slot{}
	t.count--
}

// fit sizes the table for that many entries, unless it suits them as it is.
func (t *table) fit(entries, shard int) {
	if homes := homesFor(entries, shard); len(t.arena) != arenaBytes(homes) && (entries > 0 || t.arena != nil) {
		t.resize(homes)
	}
}

func arenaBytes(homes int) int { return blockdev.AlignUp((homes + spillSlots) * slotBytes) }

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
	size, newArena := arenaBytes(homes), blockdev.NewArena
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
			next = max(next, t.home(s.high))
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
