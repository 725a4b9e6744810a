package blockdev

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// An Arena is zeroed, aligned memory outside the Go heap. It costs nothing
// until it is touched, and the garbage collector neither scans nor doubles it.
type Arena []byte

// NewArena maps size bytes.
func NewArena(size int) (Arena, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("map %d bytes of memory: %w", size, err)
	}
	return memory, nil
}

// NewHugeArena maps size bytes on huge pages, which the kernel copies to
// sockets and pins for direct I/O much faster than small ones.
func NewHugeArena(size int) (Arena, error) {
	arena, err := NewArena(size)
	if err == nil {
		_ = unix.Madvise(arena, unix.MADV_HUGEPAGE) // Without them it is only slower.
	}
	return arena, err
}

// Free unmaps the arena. No slice of it may be used afterwards.
func (a Arena) Free() {
	if a == nil {
		return
	}
	if err := unix.Munmap(a); err != nil {
		panic(fmt.Sprintf("blockdev: free of an arena that is not mapped: %v", err))
	}
}
