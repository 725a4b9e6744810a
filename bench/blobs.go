package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash"
	"sync/atomic"

	"rackcache/blockdev/testbed"
)

const (
	kib = testbed.KiB
	mib = testbed.MiB
	gib = testbed.GiB
)

const serialBytes = 8

// A family is numbered, incompressible blobs of one size that differ in their
// last bytes. So the load generator needs neither to keep nor to hash them whole.
type family struct {
	size   int
	common []byte
	hashed hash.Cloner
	issued atomic.Int64
}

func newFamily(size int) *family {
	f := &family{size: size, common: testbed.Content(size, size-serialBytes)}
	f.hashed = sha256.New().(hash.Cloner)
	f.hashed.Write(f.common)
	return f
}

// A blob is one of a family.
type blob struct {
	*family
	serial [serialBytes]byte
	hash   string
}

func (f *family) blob(number int) blob {
	b := blob{family: f}
	binary.BigEndian.PutUint64(b.serial[:], uint64(number))
	h, _ := f.hashed.Clone()
	h.Write(b.serial[:])
	b.hash = hex.EncodeToString(h.Sum(nil))
	return b
}

// fresh returns a blob that it has not returned before.
func (f *family) fresh() blob { return f.blob(int(f.issued.Add(1) - 1)) }

// first returns the first blobs that fresh returned.
func (f *family) first(count int) []blob {
	blobs := make([]blob, count)
	for i := range blobs {
		blobs[i] = f.blob(i)
	}
	return blobs
}

// slice returns part of a blob, which is copied only if it reaches the serial.
func (b blob) slice(offset, length int) []byte {
	if offset+length <= len(b.common) {
		return b.common[offset:][:length]
	}
	start := min(offset, len(b.common))
	return append(bytes.Clone(b.common[start:]), b.serial[:]...)[offset-start:][:length]
}

var errWrongBytes = errors.New("the server sent wrong bytes")

// A checker compares what is written to it with part of a blob.
type checker struct {
	blob
	offset, end int
}

func (b blob) checker() *checker { return &checker{b, 0, b.size} }

func (c *checker) Write(p []byte) (int, error) {
	shared := min(max(len(c.common)-c.offset, 0), len(p))
	if len(p) > c.end-c.offset || !bytes.Equal(p[:shared], c.slice(c.offset, shared)) ||
		!bytes.Equal(p[shared:], c.slice(c.offset+shared, len(p)-shared)) {
		return 0, errWrongBytes
	}
	c.offset += len(p)
	return len(p), nil
}

// complete returns the error of a transfer, or else whether bytes are missing.
func (c *checker) complete(err error) error {
	if err == nil && c.offset != c.end {
		return errWrongBytes
	}
	return err
}
