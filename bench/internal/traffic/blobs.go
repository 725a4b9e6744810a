package traffic

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash"
	"sync/atomic"
)

const serialBytes = 8

// A Family is numbered blobs of one size that differ in their
// last bytes. So the load generator needs neither to keep nor to hash them whole.
type Family struct {
	Size   int
	Common []byte
	hashed hash.Cloner
	issued atomic.Int64
}

// NewFamily returns an incompressible family that no server has seen.
func NewFamily(size int) *Family {
	content := make([]byte, size)
	rand.Read(content)
	return NewFamilyOf(content)
}

// NewFamilyOf returns the family of blobs that are like this one.
func NewFamilyOf(content []byte) *Family {
	f := &Family{Size: len(content), Common: content[:len(content)-serialBytes]}
	f.hashed = sha256.New().(hash.Cloner)
	f.hashed.Write(f.Common)
	return f
}

// NewFamiliesFrom returns families that are slices from all over some content, which is repeated if it is too short.
func NewFamiliesFrom(content []byte, size int) []*Family {
	if len(content) < size {
		content = bytes.Repeat(content, size/len(content)+1)
	}
	families := make([]*Family, min(max(len(content)/size, 4), 256))
	for i := range families {
		families[i] = NewFamilyOf(content[(len(content)-size)/(len(families)-1)*i:][:size])
	}
	return families
}

// A Blob is one of a family.
type Blob struct {
	*Family
	Serial [serialBytes]byte
	Hash   string
}

// Blob returns the one of that number.
func (f *Family) Blob(number int) Blob {
	b := Blob{Family: f}
	binary.BigEndian.PutUint64(b.Serial[:], uint64(number))
	h, _ := f.hashed.Clone()
	h.Write(b.Serial[:])
	b.Hash = hex.EncodeToString(h.Sum(nil))
	return b
}

// Fresh returns a blob that it has not returned before.
func (f *Family) Fresh() Blob { return f.Blob(int(f.issued.Add(1) - 1)) }

// First returns the first blobs that fresh returned.
func (f *Family) First(count int) []Blob {
	blobs := make([]Blob, count)
	for i := range blobs {
		blobs[i] = f.Blob(i)
	}
	return blobs
}

// Slice returns part of a blob, which is copied only if it reaches the serial.
func (b Blob) Slice(offset, length int) []byte {
	if offset+length <= len(b.Common) {
		return b.Common[offset:][:length]
	}
	start := min(offset, len(b.Common))
	return append(bytes.Clone(b.Common[start:]), b.Serial[:]...)[offset-start:][:length]
}

// ErrWrongBytes ends any run.
var ErrWrongBytes = errors.New("the server sent wrong bytes")

// A Checker compares what is written to it with part of a blob.
type Checker struct {
	Blob
	offset, end int
}

// Checker returns one for the whole blob.
func (b Blob) Checker() *Checker { return &Checker{b, 0, b.Size} }

func (c *Checker) Write(p []byte) (int, error) {
	shared := min(max(len(c.Common)-c.offset, 0), len(p))
	if len(p) > c.end-c.offset || !bytes.Equal(p[:shared], c.Slice(c.offset, shared)) ||
		!bytes.Equal(p[shared:], c.Slice(c.offset+shared, len(p)-shared)) {
		return 0, ErrWrongBytes
	}
	c.offset += len(p)
	return len(p), nil
}

// Complete returns the error of a transfer, or else whether bytes are missing.
func (c *Checker) Complete(err error) error {
	if err == nil && c.offset != c.end {
		return ErrWrongBytes
	}
	return err
}
