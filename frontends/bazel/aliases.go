package bazel

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"sync"

	"rackcache/origin"
	"rackcache/pagecache"
)

// An alias says which blob has a checksum of another function. Its value is the blob's hash in
// lowercase hex, and its name is:
//
//	0                     1                         2
//	+---------------------+-------------------------+----------+
//	| the blob's function | the checksum's function | checksum |
//	+---------------------+-------------------------+----------+
//
// Only the box writes one, after it has worked out both hashes. But others may write to a
// bucket, so an alias is a hint until this process has hashed its blob.
var aliases = &origin.Space{
	Namespace: pagecache.NewNamespace("asset"),
	Path: func(name []byte) string {
		return "assets/" + functionName(Function(name[1])) + "-" + hex.EncodeToString(name[2:]) + "." + functionName(Function(name[0]))
	},
}

func aliasKey(checksum Digest, algorithm int) origin.Key {
	return aliases.Key(append([]byte{byte(algorithms[algorithm].function)}, checksum.name()...))
}

// A reach is how far a lookup goes.
type reach bool

const onDevice, inBucketsToo reach = false, true

// follow returns the digest by one function that a checksum is said to stand for, without a size.
func (c *Cache) follow(ctx context.Context, checksum Digest, algorithm int, where reach) (d Digest, found bool) {
	if int(checksum.algorithm) == algorithm {
		return checksum, true
	}
	key := aliasKey(checksum, algorithm)
	if where == onDevice && !c.store.HasLocal(key) {
		return d, false
	}
	alias, err := c.store.Get(ctx, key)
	if err != nil {
		return d, false
	}
	defer alias.Close()
	if alias.Size() != int64(2*algorithms[algorithm].hashBytes) {
		return d, false
	}
	text, err := alias.AppendTo(nil)
	if err == nil {
		d, err = ParseHash(algorithms[algorithm].function, text)
	}
	return d, err == nil
}

// putAlias records that a checksum and a digest were worked out from the same content.
func (c *Cache) putAlias(ctx context.Context, checksum, d Digest) error {
	if checksum.algorithm == d.algorithm {
		return nil
	}
	c.service.proven.add(checksum, d)
	if old, found := c.follow(ctx, checksum, int(d.algorithm), onDevice); found && old.key == d.key {
		return c.store.Reuploaded(aliasKey(checksum, int(d.algorithm)))
	}
	return c.store.Put(aliasKey(checksum, int(d.algorithm)), nil, hex.AppendEncode(nil, d.hash()))
}

// maxProvenAliases take about a megabyte. Forgetting one costs a read of its blob.
const maxProvenAliases = 1 << 14

// provenAliases are the pairs of hashes that this process has seen one content have. That is
// true in any tenant, and says nothing of what a tenant has stored.
type provenAliases struct {
	mu    sync.Mutex
	pairs map[[sha256.Size]byte]struct{}
}

func pairOf(checksum, d Digest) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat(checksum.name(), d.name()))
}

func (p *provenAliases) add(checksum, d Digest) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.pairs == nil {
		p.pairs = map[[sha256.Size]byte]struct{}{}
	}
	if len(p.pairs) == maxProvenAliases {
		for arbitrary := range p.pairs {
			delete(p.pairs, arbitrary)
			break
		}
	}
	p.pairs[pairOf(checksum, d)] = struct{}{}
}

func (p *provenAliases) has(checksum, d Digest) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	_, found := p.pairs[pairOf(checksum, d)]
	return found || checksum.key == d.key
}
