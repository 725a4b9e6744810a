// Package buffers owns the memory that transfers pass through. It is fixed at
// the start, aligned for direct I/O, and reused while it is warm in the CPU's
// cache. Nobody ever waits for it, so stalled clients cannot block others:
// when the large buffers are out, transfers go on in small ones.
package buffers

import (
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
type Pool struct{ small, large stack }

// NewPool returns a pool with that many bytes of each size of buffer.
func NewPool(smallBytes, largeBytes int) (*Pool, error) {
	small, err := blockdev.NewArena(smallBytes)
	if err != nil {
		return nil, err
	}
	large, err := blockdev.NewHugeArena(largeBytes)
	if err != nil {
		small.Free()
		return nil, err
	}
	return &Pool{small: stack{size: SmallBytes, arena: small}, large: stack{size: LargeBytes, arena: large}}, nil
}

// TryLarge returns a large buffer, unless all are lent.
func (p *Pool) TryLarge() (Buffer, bool) { return p.large.pop() }

// Get returns a buffer of at least size bytes. If the pool has none it comes
// from the heap, which the server's limit on requests bounds; so ask for more
// than SmallBytes only what cannot be done in pieces.
func (p *Pool) Get(size int) Buffer {
	from := &p.large
	if size <= SmallBytes {
		from = &p.small
	}
	if buffer, ok := from.pop(); ok {
		return buffer
	}
	return Buffer{Bytes: blockdev.NewBuffer(size)}
}

// Lent returns how many of the pool's buffers are out.
func (p *Pool) Lent() int { return p.small.countLent() + p.large.countLent() }

// Close frees the memory as soon as the last buffer is back.
func (p *Pool) Close() {
	p.small.close()
	p.large.close()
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
