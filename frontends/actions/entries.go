package actions

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	maxKeyUnits     = 512 // of UTF-16, as the hosted service counts
	maxVersionBytes = 512
)

var (
	// index has an empty object for each entry that was committed on this box. Its
	// name is a keyPrefix and a key; its metadata is the id (8 bytes) and the version.
	index = &origin.Space{Namespace: pagecache.NewOrderedNamespace("actions")}

	// archives are named by 16 bytes of the hash of that name, and the id. So an
	// entry that is evicted and saved anew is never mistaken for the old one.
	archives = &origin.Space{
		Namespace: pagecache.NewNamespace("actions-archive"),
		Path:      func(name []byte) string { return "actions/archives/" + hex.EncodeToString(name) },
	}

	// bucketIndex is the index in the buckets, where a listing shows only names:
	// <keyPrefix in hex>/<key as a segment>@<Unix nanoseconds in hex>-<id in hex>.
	// Each holds its whole key, which a segment may shorten.
	bucketIndex = &origin.Space{
		Namespace: pagecache.NewNamespace("actions-notice"),
		Path:      func(name []byte) string { return "actions/index/" + string(name) },
		References: func(_ *origin.BoundStore, name []byte, record *pagecache.Object, need func(...origin.Key)) error {
			key, err := record.AppendTo(nil)
			if e, sound := parseListed(string(name)); err == nil && sound {
				e.key = string(key)
				need(e.archive())
			}
			return err
		},
	}
)

// Spaces returns what origin.Options.Spaces needs.
func Spaces() []*origin.Space { return []*origin.Space{bucketIndex} }

// A keyPrefix starts the names of the entries that one lookup can match: half of it is a hash of
// the repository and the scope, and half a hash of the version.
type keyPrefix [2 * halfBytes]byte

const halfBytes = 16

func prefixOf(repository, scope, version string) (s keyPrefix) {
	owner, kind := sha256.Sum256(fmt.Appendf(nil, "%d %s%s", len(repository), repository, scope)), sha256.Sum256([]byte(version))
	copy(s[:halfBytes], owner[:])
	copy(s[halfBytes:], kind[:])
	return s
}

// An entry is one that was committed. Its archive may be gone.
type entry struct {
	prefix  keyPrefix
	key     string
	id      uint64
	created time.Time
	// bucketName is set, and key is not, until an entry from a bucket has been read.
	bucketName string
}

func (e *entry) name() []byte { return append(e.prefix[:], e.key...) }

func (e *entry) archive() origin.Key {
	sum := sha256.Sum256(e.name())
	return archives.Key(binary.BigEndian.AppendUint64(sum[:halfBytes], e.id))
}

func checkKey(key string) error {
	if key == "" || !utf8.ValidString(key) || len(utf16.Encode([]rune(key))) > maxKeyUnits ||
		strings.ContainsFunc(key, func(c rune) bool { return c == ',' || unicode.IsControl(c) }) {
		return failure.Invalid.Errorf("the key %.80q is not 1 to %d characters, without commas and control characters", key, maxKeyUnits)
	}
	return nil
}

func checkVersion(version string) error {
	if version == "" || len(version) > maxVersionBytes {
		return failure.Invalid.Errorf("a version of 1 to %d bytes is needed", maxVersionBytes)
	}
	return nil
}

// A cache is one tenant's entries, for the time of one request.
type cache struct {
	*service
	ctx    context.Context
	store  *origin.BoundStore
	memory *budget.Lease
	trace  *activity.Trace
	// unreadable is why a candidate that may exist was passed over.
	unreadable error
	// unlisted is why the last listing of the buckets may be short.
	unlisted error
}

func (f *service) cacheOf(r *server.Request) cache {
	return cache{service: f, ctx: r.Context(), store: &r.Store, memory: &r.Memory, trace: &r.Trace}
}

// opened reports whether an object was opened, and keeps an error that is no miss.
func (c *cache) opened(err error) bool {
	if err != nil && !failure.IsMiss(err) {
		c.unreadable = err
	}
	return err == nil
}

// publish makes an entry visible, once its archive is stored.
func (c *cache) publish(e entry, version string) error {
	w := c.store.NewWriter(0)
	w.PlaceBeside(e.archive())
	if err := w.Commit(index.Key(e.name()), append(binary.BigEndian.AppendUint64(nil, e.id), version...)); err != nil || !c.store.HasBuckets() {
		return err
	}
	stored, _, found := c.indexed(e.name(), c.store.PeekLocal)
	if !found {
		return c.unreadable
	}
	return c.keepListed(&stored)
}

// listedAs returns the key in the buckets' index of an entry from this box's.
func (e *entry) listedAs() origin.Key {
	return bucketIndex.Key(fmt.Appendf(nil, "%x/%s@%016x-%x", e.prefix, origin.Segment(e.key), e.created.UnixNano(), e.id))
}

// keepListed puts an entry of this box's in the buckets' index, or counts as a use of it
// there. Otherwise it would expire while its archive is renewed.
func (c *cache) keepListed(e *entry) error {
	if !c.store.HasBuckets() || e.bucketName != "" {
		return nil
	}
	if _, present := c.store.SizeLocal(e.listedAs()); present {
		return nil
	}
	return c.store.Put(e.listedAs(), nil, []byte(e.key))
}

// indexed returns an entry that was committed on this box, and its version.
func (c *cache) indexed(name []byte, open func(origin.Key) (*pagecache.Object, error)) (e entry, version string, found bool) {
	record, err := open(index.Key(name))
	if !c.opened(err) {
		return entry{}, "", false
	}
	defer record.Close()
	e = entry{prefix: keyPrefix(name), key: string(name[len(keyPrefix{}):]), id: binary.BigEndian.Uint64(record.Meta()), created: record.Created()}
	return e, string(record.Meta()[8:]), true
}

// listBuckets returns the entries in the buckets that have the very key, newest first,
// and the others that may have it as a prefix.
func (c *cache) listBuckets(s keyPrefix, key string) (exact, others []entry) {
	if !c.store.HasBuckets() {
		return nil, nil
	}
	folder := fmt.Sprintf("%x/", s)
	start, segment := origin.SegmentStart(key), origin.Segment(key)
	var rests []string
	rests, c.unlisted = c.store.ListAll(c.ctx, bucketIndex.Key([]byte(folder+start)))
	for _, rest := range rests {
		e, sound := parseListed(folder + start + rest)
		if theirs, _, _ := strings.Cut(start+rest, "@"); !sound {
			continue
		} else if theirs == segment {
			exact = append(exact, e)
		} else {
			others = append(others, e)
		}
	}
	return newestFirst(exact), others
}

func newestFirst(entries []entry) []entry {
	slices.SortFunc(entries, func(a, b entry) int { return b.created.Compare(a.created) })
	return entries
}

func (c *cache) readBucketEntry(e *entry) bool {
	record, err := c.store.Get(c.ctx, bucketIndex.Key([]byte(e.bucketName)))
	if !c.opened(err) {
		return false
	}
	defer record.Close()
	if record.Size() > 4*maxKeyUnits {
		return false
	}
	key, err := record.AppendTo(nil)
	e.key = string(key)
	return c.opened(failure.OfRead(err))
}
