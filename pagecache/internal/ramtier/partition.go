package ramtier

import (
	"math/bits"
	"sync"
	"sync/atomic"
	"unsafe"

	"rackcache/pagecache/internal/layout"
)

const (
	ways    = 8 // slots in which one item can be
	maxHits = 3
	// minItemBytes bounds the items in a frame, and so its list of them.
	minItemBytes = 256
	// maxTurns bounds the frames that one Add looks at.
	maxTurns = 64

	slotBytes = int(unsafe.Sizeof(slot{}))
)

type slotState uint8

const (
	empty slotState = iota
	ghost           // evicted from probation; the slot remembers only the ID
	live
)

// A slot is an entry of a set-associative table. It holds no pointer. When its
// set is full the least useful one is overwritten, which merely forgets an item.
type slot struct {
	position   layout.Position
	start, end uint32
	state      slotState
	hits       uint8
	frame      uint16 // a partition has a few thousand at most
	drive      uint8
	form       Form
	offset     uint32
	length     uint32
}

func (s *slot) holds(id ID) bool {
	return s.position == id.Position && s.drive == id.Drive && s.form == id.Form && s.start == id.Start && s.end == id.End && s.state != empty
}

type frame struct {
	pins      atomic.Int32 // raised only under the partition's lock
	partition *partition
	number    uint16
	bytes     []byte
	filled    int
	items     []uint32 // slots that pointed here at some time
	shares    int
	// wasShared says that the kernel may still read the pages, even once no share is left.
	wasShared bool
}

// A queue holds frames, oldest first.
type queue struct {
	frames []*frame
	open   *frame // takes items that are too small to need a frame of their own
}

type partition struct {
	mu                            sync.Mutex // guards all but the frames' pins and pinned bytes
	slots                         []slot
	frames                        []frame
	free                          []*frame
	probation, main               queue
	hits                          int64
	frameBytes                    int
	sharedFrames, maxSharedFrames int
}

func (p *partition) init(memory []byte, frameBytes int, slots []slot) {
	p.slots, p.frames, p.frameBytes = slots, make([]frame, len(memory)/frameBytes), frameBytes
	for i := range p.frames {
		f := &p.frames[i]
		f.partition, f.number, f.bytes = p, uint16(i), memory[i*frameBytes:][:frameBytes]
		p.free = append(p.free, f)
	}
}

// lookup returns the slot that holds id, or else the one to overwrite.
func (p *partition) lookup(id ID, hash uint64) (number uint32, s *slot) {
	set, _ := bits.Mul64(hash, uint64(len(p.slots)/ways))
	victim := int(set) * ways
	for i := int(set) * ways; i < int(set+1)*ways; i++ {
		s, v := &p.slots[i], &p.slots[victim]
		if s.holds(id) {
			return uint32(i), s
		}
		if s.state < v.state || s.state == v.state && s.hits < v.hits {
			victim = i
		}
	}
	return uint32(victim), &p.slots[victim]
}

func (p *partition) get(id ID, hash uint64) (Pin, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.slots == nil {
		return Pin{}, false
	}
	_, s := p.lookup(id, hash)
	if s.state != live || !s.holds(id) {
		return Pin{}, false
	}
	s.hits = min(s.hits+1, maxHits)
	p.hits++
	f := &p.frames[s.frame]
	f.pins.Add(1)
	return Pin{Bytes: f.bytes[s.offset:][:s.length:s.length], frame: f}, true
}

// add copies outside the lock; the pin keeps the frame from being evicted.
func (p *partition) add(id ID, hash uint64, data []byte) (Pin, bool) {
	f, offset := p.reserve(id, hash, len(data))
	if f == nil {
		return Pin{}, false
	}
	pin := Pin{Bytes: f.bytes[offset:][:len(data):len(data)], frame: f}
	copy(pin.Bytes, data)

	p.mu.Lock()
	defer p.mu.Unlock()
	if p.slots != nil {
		number, s := p.lookup(id, hash)
		*s = slot{
			position: id.Position, drive: id.Drive, form: id.Form, start: id.Start, end: id.End, state: live,
			frame: f.number, offset: uint32(offset), length: uint32(len(data)),
		}
		f.items = append(f.items, number)
	}
	return pin, true
}

func (p *partition) reserve(id ID, hash uint64, size int) (f *frame, offset int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.slots == nil {
		return nil, 0
	}
	q := &p.probation
	if _, s := p.lookup(id, hash); s.state == ghost && s.holds(id) {
		q = &p.main
	}
	// One frame stays free, for eviction to move survivors into.
	for turn := 0; !q.fits(size) && len(p.free) < 2; turn++ {
		if turn == maxTurns {
			return nil, 0
		}
		p.evictOne(turn >= maxTurns/2)
	}
	f, offset = p.place(q, size)
	f.pins.Add(1)
	return f, offset
}

func (q *queue) fits(size int) bool { return q.open != nil && q.open.filled+size <= len(q.open.bytes) }

// place finds room in a queue. Either the item fits or a frame is free.
func (p *partition) place(q *queue, size int) (f *frame, offset int) {
	if f = q.open; !q.fits(size) {
		f, p.free = p.free[0], p.free[1:]
		q.frames = append(q.frames, f)
		if q.open == nil || size < q.open.filled {
			q.open = f
		}
	}
	offset = f.filled
	f.filled += max(size, minItemBytes)
	return f, offset
}

// evictOne deals with the oldest frame of the queue whose turn it is. It frees
// that frame or requeues it. In a hurry it spares nothing that is not pinned.
func (p *partition) evictOne(hurry bool) {
	from := &p.main
	if len(p.probation.frames) > len(p.frames)/10 || len(p.main.frames) == 0 {
		from = &p.probation
	}
	f := from.frames[0]
	from.frames = from.frames[1:]
	if from.open == f {
		from.open = nil
	}

	survivingBytes := 0
	p.eachItem(f, func(_ uint32, s *slot) {
		if s.hits > 0 {
			survivingBytes += int(s.length)
		}
	})
	// Moving the frame itself is cheaper than copying most of it.
	if f.pins.Load() > 0 || !hurry && survivingBytes > p.frameBytes/2 {
		p.eachItem(f, func(_ uint32, s *slot) { s.hits = max(s.hits, 1) - 1 })
		p.main.frames = append(p.main.frames, f)
		return
	}

	p.eachItem(f, func(number uint32, s *slot) {
		switch {
		case s.hits > 0 && !hurry && (p.main.fits(int(s.length)) || len(p.free) > 0):
			to, offset := p.place(&p.main, int(s.length))
			copy(to.bytes[offset:], f.bytes[s.offset:][:s.length])
			to.items = append(to.items, number)
			s.frame, s.offset, s.hits = to.number, uint32(offset), s.hits-1
		case from == &p.probation:
			s.state, s.hits = ghost, 0
		default:
			*s = slot{}
		}
	})
	f.leaveToKernel()
	f.filled, f.items = 0, f.items[:0]
	p.free = append(p.free, f)
}

func (p *partition) eachItem(f *frame, visit func(uint32, *slot)) {
	for _, number := range f.items {
		if s := &p.slots[number]; s.state == live && s.frame == f.number {
			visit(number, s)
		}
	}
}

func (p *partition) addStats(stats *Stats) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stats.Hits += p.hits
	stats.Bytes += int64((len(p.frames) - len(p.free)) * p.frameBytes)
	stats.SharedBytes += int64(p.sharedFrames * p.frameBytes)
	for i := range p.frames {
		stats.Pins += int(p.frames[i].pins.Load())
	}
}

func (p *partition) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.slots = nil
}
