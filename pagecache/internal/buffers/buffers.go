// Package buffers owns the memory that transfers pass through. It is fixed at
// the start, aligned for direct I/O, and reused while it is warm in the CPU's
// cache. Nobody ever waits for it, so stalled clients cannot block others:
// when the large buffers are out, transfers go on in small ones.
package buffers

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"

	"rackcache/blockdev"
)

const (
	// LargeBytes holds a whole extent's record at any alignment.
	LargeBytes = 512 << 10
	// SmallBytes holds one block, or the largest header, at any alignment.
	SmallBytes = 24 << 10
)

// A Buffer is borrowed memory. The zero value is no buffer.
type Buffer struct {
	Bytes []byte
	home  *stack // nil if the garbage collector owns it
}

// Release returns the buffer. It may be called again, and on the zero value.
func (b *Buffer) Release() {
	if b.home != nil {
		b.home.push(b.Bytes)
	}
	*b = Buffer{}
}

// A Pool lends buffers. It is safe for concurrent use.
type Pool struct{ small, large stacks }

// NewPool returns a pool with that many bytes of each size of buffer.
func NewPool(smallBytes, largeBytes int) (*Pool, error) {
	small, smallError := newStacks(SmallBytes, smallBytes, blockdev.NewArena)
	large, largeError := newStacks(LargeBytes, largeBytes, blockdev.NewHugeArena)
	p := &Pool{small, large}
	if err := errors.Join(smallError, largeError); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

// TryLarge returns a large buffer, unless all are lent.
func (p *Pool) TryLarge() (Buffer, bool) { return p.large.pop() }

// Get returns a buffer of at least size bytes. If the pool has none it comes
// from the heap, which the server's limit on requests bounds; so ask for more
// than SmallBytes only what cannot be done in pieces.
func (p *Pool) Get(size int) Buffer {
	from := p.large
	if size <= SmallBytes {
		from = p.small
	}
	if buffer, ok := from.pop(); ok {
		return buffer
	}
	return Buffer{Bytes: blockdev.NewBuffer(size)}
}

// Lent returns how many of the pool's buffers are out.
func (p *Pool) Lent() (lent int) {
	for _, s := range slices.Concat(p.small, p.large) {
		lent += s.countLent()
	}
	return lent
}

// Close frees the memory as soon as the last buffer is back.
func (p *Pool) Close() {
	for _, s := range slices.Concat(p.small, p.large) {
		s.close()
	}
}

const coresPerStack, maxStacks = 2, 16

// stacks hold the buffers of one size, so that all cores do not share one lock.
type stacks []*stack

func newStacks(size, totalBytes int, newArena func(int) (blockdev.Arena, error)) (all stacks, err error) {
	count := min((runtime.GOMAXPROCS(0)+coresPerStack-1)/coresPerStack, maxStacks)
	for range count {
		arena, err := newArena(totalBytes / count / size * size)
		if err != nil {
			return all, err
		}
		all = append(all, &stack{size: size, arena: arena})
	}
	return all, nil
}

func (all stacks) pop() (Buffer, bool) {
	first := rand.IntN(len(all))
	for i := range all {
		if buffer, ok := all[(first+i)%len(all)].pop(); ok {
			return buffer, true
		}
	}
	return Buffer{}, false
}

type stack struct {
	size int

	mu     sync.Mutex // guards the fields below
	arena  blockdev.Arena
	carved int // bytes of arena that were ever lent; the rest is untouched
	free   [][]byte
	lent   int
	closed bool
}

func (s *stack) pop() (Buffer, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var bytes []byte
	switch last := len(s.free) - 1; {
	case s.closed:
		return Buffer{}, false
	case last >= 0:
		bytes, s.free = s.free[last], s.free[:last]
	case s.carved+s.size <= len(s.arena):
		bytes = s.arena[s.carved:][:s.size:s.size]
		s.carved += s.size
	default:
		return Buffer{}, false
	}
	s.lent++
	return Buffer{Bytes: bytes, home: s}, true
}

func (s *stack) push(bytes []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.free = append(s.free, bytes)
	s.lent--
	s.freeIfDone()
}

func (s *stack) countLent() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.lent
}

func (s *stack) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	s.freeIfDone()
}

func (s *stack) freeIfDone() {
	if s.closed && s.lent == 0 {
		s.arena.Free()
		s.arena, s.free = nil, nil
	}
}
