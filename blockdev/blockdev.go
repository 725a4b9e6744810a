// Package blockdev owns aligned, direct I/O on a block device, a file or
// memory, and the checks that keep a mistyped path from costing a disk.
// It does not know what the bytes mean.
package blockdev

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/ncw/directio"
)

// Alignment is the unit of all I/O. It suits 512 and 4096-byte sectors alike,
// and spares a drive that emulates the former a read-modify-write.
const Alignment = 4096

// ErrMisaligned reports an offset, length or buffer address that is not a
// multiple of Alignment.
var ErrMisaligned = errors.New("misaligned I/O")

// A Device is a fixed run of sectors, safe for concurrent use. Offsets, lengths
// and buffer addresses are multiples of Alignment. A transfer is whole or fails.
type Device interface {
	Read(p []byte, offset int64) error
	// Write may leave any subset of its sectors behind in a power cut, until a
	// later Flush has returned.
	Write(p []byte, offset int64) error
	Flush() error
	Size() int64
	Close() error
}

// AlignUp rounds n up to a multiple of Alignment.
func AlignUp[T ~int | ~int64](n T) T { return AlignDown(n + Alignment - 1) }

// AlignDown rounds n down to a multiple of Alignment.
func AlignDown[T ~int | ~int64](n T) T { return n &^ (Alignment - 1) }

// NewBuffer returns a garbage-collected buffer that is fit for I/O.
func NewBuffer(size int) []byte { return directio.AlignedBlock(size) }

// CheckTransfer returns an error unless p at offset is aligned and lies within
// a device of the given size.
func CheckTransfer(p []byte, offset, size int64) error {
	address := uintptr(unsafe.Pointer(unsafe.SliceData(p)))
	if (int64(address)|int64(len(p))|offset)%Alignment != 0 {
		return fmt.Errorf("%w: %d bytes at offset %d", ErrMisaligned, len(p), offset)
	}
	if offset < 0 || offset+int64(len(p)) > size {
		return fmt.Errorf("%d bytes at offset %d lie outside the device's %d", len(p), offset, size)
	}
	return nil
}
