package layout

import "github.com/dchest/siphash"

// A Key is a namespace and a name, as stored in a record.
//
//	+---------------------------+-----------+------+
//	| 1 bit ordered, 7 length   | namespace | name |
//	+---------------------------+-----------+------+
//
// The empty namespace holds extents, named by stream (8 bytes) and ordinal (4).
type Key []byte

const (
	// MaxNamespaceBytes fit the length in the first byte.
	MaxNamespaceBytes = 127
	// MaxKeyBytes bounds a whole Key.
	MaxKeyBytes = 4096
	// ExtentKeyBytes is the length of an extent's key.
	ExtentKeyBytes = 13

	orderedBit = 0x80
)

// AppendKey appends an object's key to dst. The namespace may come in parts.
func AppendKey(dst []byte, ordered bool, name []byte, namespace ...string) Key {
	first := len(dst)
	dst = append(dst, 0)
	for _, part := range namespace {
		dst = append(dst, part...)
	}
	if dst[first] = byte(len(dst) - first - 1); ordered {
		dst[first] |= orderedBit
	}
	return append(dst, name...)
}

// Split returns a key's parts, unless it is too short for them.
func (k Key) Split() (namespace, name []byte, ok bool) {
	if len(k) == 0 || len(k) <= int(k[0]&^orderedBit) {
		return nil, nil, false
	}
	end := 1 + int(k[0]&^orderedBit)
	return k[1:end], k[end:], true
}

// AppendExtentKey appends an extent's key to dst.
func AppendExtentKey(dst []byte, stream Stamp, ordinal uint32) Key {
	return le.AppendUint32(le.AppendUint64(append(dst, 0), uint64(stream)), ordinal)
}

// Ordered reports whether the key can be found by prefix.
func (k Key) Ordered() bool { return len(k) > 0 && k[0]&orderedBit != 0 }

// A Fingerprint stands for a key in summaries and in the index: 96 bits of
// SipHash under the store's secret seed, so clients cannot aim for a collision.
type Fingerprint struct {
	High uint64
	Low  uint32
}

// Fingerprint hashes a key.
func (s *Superblock) Fingerprint(key Key) Fingerprint {
	if len(key) == ExtentKeyBytes && key[0] == 0 {
		return ExtentFingerprint(Stamp(le.Uint64(key[1:])), le.Uint32(key[9:]))
	}
	high, low := siphash.Hash128(le.Uint64(s.HashSeed[:]), le.Uint64(s.HashSeed[8:]), key)
	return Fingerprint{high, uint32(low)}
}

// goldenRatio spreads consecutive numbers evenly over 64 bits.
const goldenRatio = 0x9e3779b97f4a7c15

// ExtentFingerprint needs no seed, as no client chooses a stream, and it keeps
// all 96 bits of the key. So a summary alone tells whose extent a record is.
func ExtentFingerprint(stream Stamp, ordinal uint32) Fingerprint {
	return Fingerprint{mix(uint64(stream)) + uint64(ordinal)*goldenRatio, ordinal}
}

// FirstExtent returns, for an extent's fingerprint, that of its stream's first.
func (f Fingerprint) FirstExtent() Fingerprint { return f.Sibling(0) }

// Sibling returns, for an extent's fingerprint, that of another in its stream.
// An extent's own ordinal is Low.
func (f Fingerprint) Sibling(ordinal uint32) Fingerprint {
	return Fingerprint{f.High + (uint64(ordinal)-uint64(f.Low))*goldenRatio, ordinal}
}

// mix is the finaliser of SplitMix64, a bijection.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
