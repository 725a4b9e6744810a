package blockdev

import (
	"os"
	"sync"
)

// Memory is a Device that lasts until it is closed.
type Memory struct {
	size int64

	mu    sync.RWMutex // held shared for I/O, so that Close cannot unmap under it
	arena Arena
}

// NewMemory returns a zeroed device of the given size.
func NewMemory(size int64) (*Memory, error) {
	arena, err := NewHugeArena(int(size))
	if err != nil {
		return nil, err
	}
	return &Memory{size: size, arena: arena}, nil
}

// Read implements Device.
func (m *Memory) Read(p []byte, offset int64) error {
	return m.transfer(p, offset, func(stored []byte) { copy(p, stored) })
}

// Write implements Device.
func (m *Memory) Write(p []byte, offset int64) error {
	return m.transfer(p, offset, func(stored []byte) { copy(stored, p) })
}

func (m *Memory) transfer(p []byte, offset int64, move func(stored []byte)) error {
	if err := CheckTransfer(p, offset, m.size); err != nil {
		return err
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	if m.arena == nil {
		return os.ErrClosed
	}
	move(m.arena[offset:])
	return nil
}

// Flush implements Device.
func (m *Memory) Flush() error { return nil }

// Size implements Device.
func (m *Memory) Size() int64 { return m.size }

// Close frees the memory.
func (m *Memory) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.arena.Free()
	m.arena = nil
	return nil
}
