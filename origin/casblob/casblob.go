// Package casblob owns the header that bazel-remote puts before a compressed blob, in its
// directory and in its buckets. It parses and checks the header, and neither decodes nor
// hashes what follows.
//
// The header is little-endian. It is a skippable zstd frame, so a decoder may be given the whole file.
//
//	0       4         8            16      17           21  29
//	+-------+---------+------------+-------+------------+---+-----------+----------+
//	| magic | 21 + 8n | plain size | codec | chunk size | n | n offsets | chunks … |
//	+-------+---------+------------+-------+------------+---+-----------+----------+
//
// The offsets are those of the chunks in the file, and then the file's size. They are
// written last, so they tell a finished file from one that is still being uploaded.
package casblob

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	// PrefixBytes is the length of the fields before the offsets.
	PrefixBytes = 29

	magic       = 0x184D2A50
	offsetBytes = 8
	// frameHeaderBytes are the magic and the length, which the length does not count.
	frameHeaderBytes = 8
	// maxChunks bounds a table at 8 MiB. That allows a blob of 1 TiB, in the usual chunks of 1 MiB.
	maxChunks = 1 << 20
)

// ErrInvalid reports a file that is damaged, cut short, unfinished or of another format.
var ErrInvalid = errors.New("not a whole bazel-remote blob")

// A Header describes a blob.
type Header struct {
	// PlainBytes is the size of the content, which is never empty.
	PlainBytes int64
	// Compressed says that each chunk is a zstd frame. Otherwise the content follows the header as it is.
	Compressed bool
	// ChunkBytes is the plain size of each compressed chunk but the last.
	ChunkBytes int64
	// Offsets are where each chunk starts in the file, and then the file's size. The first
	// is the header's length. ParsePrefix leaves them nil.
	Offsets []int64
}

// ParsePrefix checks a file's first PrefixBytes, which are enough to learn the plain size.
func ParsePrefix(prefix []byte) (Header, error) {
	h, _, err := parsePrefix(prefix)
	return h, err
}

func parsePrefix(prefix []byte) (h Header, offsets int64, err error) {
	if len(prefix) < PrefixBytes {
		return Header{}, 0, invalid("it ends within its header")
	}
	order, codec := binary.LittleEndian, prefix[16]
	h = Header{PlainBytes: int64(order.Uint64(prefix[8:])), Compressed: codec == 1, ChunkBytes: int64(order.Uint32(prefix[17:]))}
	offsets = int64(order.Uint64(prefix[21:]))
	switch {
	case order.Uint32(prefix) != magic:
		err = invalid("it does not start with the magic number")
	case codec > 1:
		err = invalid("its codec is %d", codec)
	case offsets < 2 || offsets > maxChunks+1 || int64(order.Uint32(prefix[4:])) != headerBytes(offsets)-frameHeaderBytes:
		err = invalid("its header cannot have %d offsets", offsets)
	case h.PlainBytes <= 0:
		err = invalid("its size is %d", h.PlainBytes)
	case h.Compressed && (h.ChunkBytes == 0 || (h.PlainBytes-1)/h.ChunkBytes+1 != offsets-1):
		err = invalid("%d bytes do not make %d chunks of %d", h.PlainBytes, offsets-1, h.ChunkBytes)
	}
	if err != nil {
		return Header{}, 0, err
	}
	return h, offsets, nil
}

func headerBytes(offsets int64) int64 { return PrefixBytes + offsetBytes*offsets }

// ReadHeader reads and checks the header of a file of fileBytes, and leaves r at the first
// chunk. An error is ErrInvalid, unless r has failed.
func ReadHeader(r io.Reader, fileBytes int64) (Header, error) {
	var prefix [PrefixBytes]byte
	if err := readFull(r, prefix[:], fileBytes); err != nil {
		return Header{}, err
	}
	h, offsets, err := parsePrefix(prefix[:])
	if err != nil {
		return Header{}, err
	}
	start := headerBytes(offsets)
	if start >= fileBytes {
		return Header{}, invalid("it has %d bytes, and its header %d", fileBytes, start)
	}
	table := make([]byte, start-PrefixBytes)
	if err := readFull(r, table, fileBytes-PrefixBytes); err != nil {
		return Header{}, err
	}
	h.Offsets = make([]int64, offsets)
	for i := range h.Offsets {
		if h.Offsets[i] = int64(binary.LittleEndian.Uint64(table[offsetBytes*i:])); i > 0 && h.Offsets[i] <= h.Offsets[i-1] {
			return Header{}, invalid("its offsets do not rise")
		}
	}
	switch first, last := h.Offsets[0], h.Offsets[offsets-1]; {
	case first != start || last != fileBytes:
		return Header{}, invalid("its chunks lie from %d to %d, not from %d to %d", first, last, start, fileBytes)
	case !h.Compressed && fileBytes-start != h.PlainBytes:
		return Header{}, invalid("it has %d of %d bytes", fileBytes-start, h.PlainBytes)
	}
	return h, nil
}

// readFull tells a file that ends too soon from a reader that fails, even with io.ErrUnexpectedEOF.
func readFull(r io.Reader, p []byte, leftBytes int64) error {
	if int64(len(p)) > leftBytes {
		return invalid("it ends within its header")
	}
	for len(p) > 0 {
		n, err := r.Read(p)
		switch p = p[n:]; {
		case len(p) > 0 && errors.Is(err, io.EOF):
			return invalid("it ends within its header")
		case len(p) > 0 && err != nil:
			return err
		}
	}
	return nil
}

func invalid(format string, figures ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, figures...))
}
