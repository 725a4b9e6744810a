package origin

import (
	"bytes"
	"fmt"
	"hash"
	"hash/crc32"
	"io"

	"rackcache/origin/internal/bucket"
)

// A Verifier is written an object's content, and says whether that was right.
type Verifier interface {
	io.Writer
	Verified() bool
}

// HashVerifier returns a verifier of content that must have a hash.
func HashVerifier(h hash.Hash, want []byte) Verifier { return hashVerifier{h, want} }

type hashVerifier struct {
	hash.Hash
	want []byte
}

func (v hashVerifier) Verified() bool { return bytes.Equal(v.Sum(nil), v.want) }

// A checksum covers an object's metadata and then its content.
type checksum struct {
	hash.Hash32
	want string
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func newChecksum(labels bucket.Labels) checksum {
	sum := checksum{crc32.New(castagnoli), labels.CRC32C}
	sum.Write(labels.Meta)
	return sum
}

func (c checksum) String() string { return fmt.Sprintf("%08x", c.Sum32()) }

// Verified trusts an object that someone else has put in the bucket.
func (c checksum) Verified() bool { return c.want == "" || c.want == c.String() }
