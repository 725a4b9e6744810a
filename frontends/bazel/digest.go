package bazel

import (
	"cmp"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"hash"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/zeebo/blake3"
	"google.golang.org/protobuf/encoding/protowire"

	"rackcache/frontends/bazel/internal/wire"
	"rackcache/pagecache"
)

// A Function is a digest function. Its number is part of each stored key.
type Function = repb.DigestFunction_Value

const (
	// Inferred goes by the length of the hash, where 32 bytes mean SHA-256.
	Inferred Function = repb.DigestFunction_UNKNOWN
	// Guessed is Inferred where 32 bytes may also mean BLAKE3. It is the function of
	// a client that names none, such as Buck2 and any over HTTP.
	Guessed Function = -1
)

type algorithm struct {
	function  Function
	hashBytes int
	newHash   func() hash.Hash
}

// Of two with one length, the first is the one to infer.
var algorithms = [...]algorithm{
	{repb.DigestFunction_SHA256, sha256.Size, sha256.New},
	{repb.DigestFunction_BLAKE3, 32, func() hash.Hash { return blake3.New() }},
	{repb.DigestFunction_SHA1, sha1.Size, sha1.New},
	{repb.DigestFunction_SHA384, sha512.Size384, sha512.New384},
	{repb.DigestFunction_SHA512, sha512.Size, sha512.New},
}

const sha256Index, blake3Index = 0, 1

var emptyHashes = func() (hashes [len(algorithms)]string) {
	for i, a := range algorithms {
		hashes[i] = string(a.newHash().Sum(nil))
	}
	return hashes
}()

// Functions returns the digest functions that are supported.
func Functions() []Function {
	functions := make([]Function, len(algorithms))
	for i, a := range algorithms {
		functions[i] = a.function
	}
	return functions
}

// A Digest names a blob or an action. It is comparable.
type Digest struct {
	// Size may be pagecache.UnknownSize, which matches any.
	Size      int64
	algorithm uint8
	guessed   bool                  // it may be BLAKE3 instead
	key       [1 + sha512.Size]byte // the function's number, then the hash
}

// ParseDigest reads a hash in lowercase hex. Its errors are ErrInvalid.
func ParseDigest[Text string | []byte](function Function, hash Text, size int64) (Digest, error) {
	d, err := ParseHash(function, hash)
	d.Size = size
	return d, cmp.Or(err, checkDigestSize(size))
}

func checkDigestSize(size int64) error {
	if size < 0 {
		return fmt.Errorf("%w digest: the size %d is negative", ErrInvalid, size)
	}
	return nil
}

// ParseHash is ParseDigest for a client that does not say the size.
func ParseHash[Text string | []byte](function Function, hash Text) (Digest, error) {
	d := Digest{Size: pagecache.UnknownSize}
	err := setHash(&d, function, hash)
	return d, err
}

func setHash[Text string | []byte](d *Digest, function Function, hash Text) error {
	known := function == Inferred || function == Guessed
	for i := range algorithms {
		a := &algorithms[i]
		known = known || function == a.function
		if len(hash) == 2*a.hashBytes && (function == a.function || function == Inferred || function == Guessed) {
			clear(d.key[:])
			d.setAlgorithm(i)
			d.guessed = function == Guessed && a.hashBytes == algorithms[blake3Index].hashBytes
			if !decodeHex(d.hash(), hash) {
				return fmt.Errorf("%w digest: the hash %q is not lowercase hex", ErrInvalid, string(hash))
			}
			return nil
		}
	}
	if !known {
		return fmt.Errorf("%w digest: the function %v is not supported", ErrInvalid, function)
	}
	return fmt.Errorf("%w digest: a hash of %d digits does not fit the digest function", ErrInvalid, len(hash))
}

// decodeHex differs from encoding/hex in refusing capitals, as the API does, and in
// taking eight digits at once. Every hash's length is a multiple of that.
func decodeHex[Text string | []byte](dst []byte, text Text) bool {
	const each = 0x0101010101010101 // A 1 in the place of each digit.
	var wrong uint64
	for ; len(dst) >= 4; dst, text = dst[4:], text[8:] {
		digits := binary.LittleEndian.Uint64([]byte(text[:8]))
		values := (digits&(0xf*each) + 9*(digits>>6&each)) & (0xf * each)
		// A digit is sound if its value is written that way.
		letters := (values + 6*each) >> 4 & each
		wrong |= digits ^ (values + '0'*each + ('a'-'0'-10)*letters)

		pairs := (values<<4 | values>>8) & 0x00ff00ff00ff00ff
		quads := (pairs | pairs>>8) & 0x0000ffff0000ffff
		binary.LittleEndian.PutUint32(dst, uint32(quads|quads>>16))
	}
	return wrong == 0
}

// sumOf returns the digest of what was written to a hash of the same function.
func (d Digest) sumOf(h hash.Hash, size int64) Digest {
	d.Size = size
	h.Sum(d.key[:1])
	return d
}

func (d *Digest) setAlgorithm(i int) {
	d.algorithm, d.key[0] = uint8(i), byte(algorithms[i].function)
}

// otherGuess returns the BLAKE3 digest that a guessed one may stand for.
func (d Digest) otherGuess() Digest {
	d.setAlgorithm(blake3Index)
	d.guessed = false
	return d
}

func (d *Digest) name() []byte       { return d.key[:1+algorithms[d.algorithm].hashBytes] }
func (d *Digest) hash() []byte       { return d.name()[1:] }
func (d *Digest) newHash() hash.Hash { return algorithms[d.algorithm].newHash() }

func (d *Digest) isEmpty() bool { return d.Size <= 0 && string(d.hash()) == emptyHashes[d.algorithm] }

func (d *Digest) matches(size int64) bool {
	return size != pagecache.Absent && (d.Size == size || d.Size == pagecache.UnknownSize)
}

// Function returns the digest's function.
func (d Digest) Function() Function { return algorithms[d.algorithm].function }

// childFunction is the function of the digests in the message that a digest names.
func (d Digest) childFunction() Function {
	if d.guessed {
		return Guessed
	}
	return d.Function()
}

// Proto returns the digest as a message.
func (d Digest) Proto() *repb.Digest {
	return &repb.Digest{Hash: hex.EncodeToString(d.hash()), SizeBytes: d.Size}
}

// AppendField appends the digest to a message, as the field of that number.
func (d Digest) AppendField(message []byte, number protowire.Number) []byte {
	digits := 2 * len(d.hash())
	length := 1 + protowire.SizeBytes(digits) + 1 + protowire.SizeVarint(uint64(d.Size))
	message = wire.AppendLength(wire.AppendLength(message, number, length), digestHash, digits)
	return wire.AppendInt(hex.AppendEncode(message, d.hash()), digestSize, d.Size)
}

func (d Digest) String() string {
	if d.Size == pagecache.UnknownSize {
		return hex.EncodeToString(d.hash())
	}
	return fmt.Sprintf("%x/%d", d.hash(), d.Size)
}
