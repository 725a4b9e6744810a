package bazel

import (
	"encoding/base64"
	"fmt"
	"hash"
	"slices"
	"strings"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/frontends/internal/netpoll"
	"rackcache/pagecache"
)

// maxChecksums bounds the lookups that one request causes.
const maxChecksums = 8

// An Asset is a file that a client wants the box to find or download. It is known by its
// checksums, whose functions need not be the one that the client reads blobs by.
type Asset struct {
	// Any one of the checksums is enough. Their sizes are unknown.
	checksums []Digest
	// algorithm is that of the digest that the client is to be given.
	algorithm int
}

// NewAsset takes a digest function, where none means SHA-256, and checksums in the form of
// Subresource Integrity, of which there may be none. Its errors are ErrInvalid.
func NewAsset(function Function, integrity string) (Asset, error) {
	a := Asset{algorithm: slices.IndexFunc(algorithms[:], func(a algorithm) bool { return a.function == function || function == Inferred })}
	if a.algorithm < 0 {
		return a, fmt.Errorf("%w digest: the function %v is not supported", ErrInvalid, function)
	}
	for word := range strings.FieldsSeq(integrity) {
		name, encoded, _ := strings.Cut(word, "-")
		i := slices.IndexFunc(algorithms[:], func(a algorithm) bool { return strings.EqualFold(a.function.String(), name) })
		if i < 0 { // The standard has those passed over.
			continue
		}
		encoded, _, _ = strings.Cut(encoded, "?") // Options follow, and none is defined.
		sum, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
		if err != nil || len(sum) != algorithms[i].hashBytes {
			return a, fmt.Errorf("%w checksum: %.120q is not %d bytes in base64", ErrInvalid, word, algorithms[i].hashBytes)
		}
		if a.checksums = append(a.checksums, newDigest(i, sum, pagecache.UnknownSize)); len(a.checksums) > maxChecksums {
			return a, fmt.Errorf("%w checksum: the limit is %d of them", ErrInvalid, maxChecksums)
		}
	}
	if integrity != "" && len(a.checksums) == 0 {
		return a, fmt.Errorf("%w checksum: %.120q does not start with sha256-, sha384-, sha512-, blake3- or sha1-", ErrInvalid, integrity)
	}
	return a, nil
}

func newDigest(algorithm int, sum []byte, size int64) Digest {
	d := Digest{Size: size}
	d.setAlgorithm(algorithm)
	copy(d.hash(), sum)
	return d
}

// HasChecksum reports whether the content is fixed.
func (a Asset) HasChecksum() bool { return len(a.checksums) > 0 }

// Function returns that of the asset's digest.
func (a Asset) Function() Function { return algorithms[a.algorithm].function }

// NoDigest returns one that no blob has.
func (a Asset) NoDigest() Digest {
	return newDigest(a.algorithm, []byte(strings.Repeat("\x11", algorithms[a.algorithm].hashBytes)), 1)
}

// String returns the checksums.
func (a Asset) String() string { return integrityOf(a.checksums) }

// reusable returns the checksums that the store is searched by. Two files can be made to
// have one SHA-1, so one client could otherwise choose what another gets for it.
func (a Asset) reusable() []Digest {
	return slices.DeleteFunc(slices.Clone(a.checksums), func(d Digest) bool { return d.Function() == repb.DigestFunction_SHA1 })
}

func functionName(f Function) string { return strings.ToLower(f.String()) }

func integrityOf(checksums []Digest) string {
	words := make([]string, len(checksums))
	for i, d := range checksums {
		words[i] = functionName(d.Function()) + "-" + base64.StdEncoding.EncodeToString(d.hash())
	}
	return strings.Join(words, " ")
}

// A MismatchError reports content that has none of an asset's checksums.
type MismatchError struct {
	// Actual is the checksum that it has. The message leaves it out, since whoever knows it may read the content.
	Actual string
	wanted string
}

func (e *MismatchError) Error() string { return "the content does not have the checksum " + e.wanted }

// An assetHasher hashes content by each function that an asset needs.
type assetHasher struct {
	asset  Asset
	hashes [len(algorithms)]hash.Hash
	size   int64
}

func newAssetHasher(a Asset) *assetHasher {
	h := &assetHasher{asset: a}
	h.hashes[a.algorithm] = algorithms[a.algorithm].newHash()
	for _, checksum := range a.checksums {
		h.hashes[checksum.algorithm] = checksum.newHash()
	}
	return h
}

func (h *assetHasher) Write(p []byte) (int, error) {
	for _, each := range h.hashes {
		if each != nil {
			netpoll.Hash(each, p)
		}
	}
	h.size += int64(len(p))
	return len(p), nil
}

func (h *assetHasher) sum(algorithm int, size int64) Digest {
	return newDigest(algorithm, h.hashes[algorithm].Sum(nil), size)
}

func (h *assetHasher) digest() Digest { return h.sum(h.asset.algorithm, h.size) }

func (h *assetHasher) has(checksum Digest) bool {
	return h.sum(int(checksum.algorithm), pagecache.UnknownSize) == checksum
}

// verify returns a *MismatchError or nil.
func (h *assetHasher) verify() error {
	wanted := h.asset.checksums
	if len(wanted) == 0 || slices.ContainsFunc(wanted, h.has) {
		return nil
	}
	return &MismatchError{Actual: integrityOf([]Digest{h.sum(int(wanted[0].algorithm), h.size)}), wanted: integrityOf(wanted[:1])}
}
