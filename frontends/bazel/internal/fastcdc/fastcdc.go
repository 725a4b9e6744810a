// Package fastcdc owns content-defined chunking: FastCDC 2020 as the remote
// cache API fixes it, with normalisation level 2 and seed 0. It streams, and
// keeps no bytes.
package fastcdc

import (
	"bytes"
	"crypto/md5" // The API defines the table by it; it protects nothing.
	"encoding/binary"
)

// Params are an average chunk size, and the paper's masks for two bits more and
// two bits fewer than that.
type Params struct {
	AverageBytes  int
	Strict, Loose uint64
}

// Advised is the size that the API advises, so that all clients share chunks.
var Advised = Params{AverageBytes: 512 << 10, Strict: 0xd91767537000, Loose: 0xd90703537000}

var gear = func() (table [256]uint64) {
	for i := range table {
		sum := md5.Sum(bytes.Repeat([]byte{byte(i)}, 64))
		table[i] = binary.BigEndian.Uint64(sum[:])
	}
	return table
}()

// A Chunker finds the ends of chunks in a blob of known size.
type Chunker struct {
	params Params
	left   int64 // in the blob, from the start of this chunk
	length int   // of this chunk so far
	hash   uint64
}

// New returns a chunker at the start of a blob.
func New(params Params, size int64) *Chunker { return &Chunker{params: params, left: size} }

// Take returns how many bytes of p belong to the current chunk, and whether it
// ends with them. The rest of p is to be offered again.
func (c *Chunker) Take(p []byte) (n int, ends bool) {
	average := c.params.AverageBytes
	limit := int(min(c.left, int64(4*average)))
	// The algorithm steps two bytes at a time, so it never tests an odd last one.
	tested := limit &^ 1
	p = p[:min(len(p), limit-c.length)]

	n = min(max(average/4-c.length, 0), len(p))
	for _, zone := range [...]struct {
		end  int
		mask uint64
	}{{min(average, tested), c.params.Strict}, {tested, c.params.Loose}} {
		hash := c.hash
		for end := min(len(p), zone.end-c.length); n < end; n++ {
			if hash = hash<<1 + gear[p[n]]; hash&zone.mask == 0 {
				return n, c.advance(n, true)
			}
		}
		c.hash = hash
	}
	return len(p), c.advance(len(p), c.length+len(p) == limit)
}

func (c *Chunker) advance(n int, ends bool) bool {
	if c.length += n; ends {
		c.left, c.length, c.hash = c.left-int64(c.length), 0, 0
	}
	return ends
}
