package actions

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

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
	// name is a shelf and a key; its metadata is the id (8 bytes) and the version.
	index = pagecache.NewOrderedNamespace("actions")

	// archives are named by 16 bytes of the hash of that name, and the id. So an
	// entry that is evicted and saved anew is never mistaken for the old one.
	archives = &origin.Space{
		Namespace: pagecache.NewNamespace("actions-archive"),
		Path:      func(name []byte) string { return "actions/archives/" + hex.EncodeToString(name) },
	}

	// notices are the index in the buckets, where a listing shows only names:
	// <shelf in hex>/<key as a segment>@<Unix nanoseconds in hex>-<id in hex>.
	// Each holds its whole key, which a segment may shorten.
	notices = &origin.Space{
		Namespace: pagecache.NewNamespace("actions-notice"),
		Path:      func(name []byte) string { return "actions/index/" + string(name) },
	}
)

// A shelf holds the entries that one lookup can match: half of it is a hash of
// the repository and the scope, and half a hash of the version.
type shelf [2 * halfBytes]byte

const halfBytes = 16

func shelfOf(repository, scope, version string) (s shelf) {
	owner, kind := sha256.Sum256(fmt.Appendf(nil, "%d %s%s", len(repository), repository, scope)), sha256.Sum256([]byte(version))
	copy(s[:halfBytes], owner[:])
	copy(s[halfBytes:], kind[:])
	return s
}

// An entry is one that was committed. Its archive may be gone.
type entry struct {
	shelf   shelf
	key     string
	id      uint64
	created time.Time
	// notice is set, and key is not, until an entry from a bucket has been read.
	notice string
}

func (e *entry) name() []byte { return append(e.shelf[:], e.key...) }

func (e *entry) archive() origin.Key {
	sum := sha256.Sum256(e.name())
	return archives.Key(binary.BigEndian.AppendUint64(sum[:halfBytes], e.id))
}

func checkKey(key string) error {
	if key == "" || !utf8.ValidString(key) || len(utf16.Encode([]rune(key))) > maxKeyUnits ||
		strings.ContainsFunc(key, func(c rune) bool { return c == ',' || unicode.IsControl(c) }) {
		return failure{invalid, fmt.Sprintf("the key %.80q is not 1 to %d characters, without commas and control characters", key, maxKeyUnits)}
	}
	return nil
}

func checkVersion(version string) error {
	if version == "" || len(version) > maxVersionBytes {
		return failure{invalid, fmt.Sprintf("a version of 1 to %d bytes is needed", maxVersionBytes)}
	}
	return nil
}

// A cache is one tenant's entries, for the time of one request.
type cache struct {
	*Frontend
	ctx    context.Context
	tenant string
	store  *origin.Store
	local  *pagecache.Store
}

func (f *Frontend) cacheOf(r *server.Request, tenant string) cache {
	return cache{f, r.Context(), tenant, f.options.Store.For(tenant), f.options.Store.Local()}
}

func (c *cache) key(space pagecache.Namespace, name []byte) pagecache.Key {
	return space.Within(c.tenant).Key(name)
}

// publish makes an entry visible, once its archive is stored.
func (c *cache) publish(e entry, version string) error {
	if err := c.local.Put(c.key(index, e.name()), append(binary.BigEndian.AppendUint64(nil, e.id), version...), nil); err != nil || !c.store.HasBuckets() {
		return err
	}
	notice := fmt.Appendf(nil, "%x/%s@%016x-%x", e.shelf, origin.Segment(e.key), time.Now().UnixNano(), e.id)
	return c.store.Put(notices.Key(notice), nil, []byte(e.key))
}

// indexed returns an entry that was committed on this box, and its version.
func (c *cache) indexed(name []byte, open func(pagecache.Key) (*pagecache.Object, error)) (e entry, version string, found bool) {
	record, err := open(c.key(index, name))
	if err != nil {
		return entry{}, "", false
	}
	defer record.Close()
	e = entry{shelf: shelf(name), key: string(name[len(shelf{}):]), id: binary.BigEndian.Uint64(record.Meta()), created: record.Created()}
	return e, string(record.Meta()[8:]), true
}

// noticed returns the entries in the buckets that have the very key, newest first,
// and the others that may have it as a prefix.
func (c *cache) noticed(s shelf, key string) (exact, others []entry) {
	if !c.store.HasBuckets() {
		return nil, nil
	}
	folder := fmt.Sprintf("%x/", s)
	start, segment := origin.SegmentStart(key), origin.Segment(key)
	for _, rest := range c.store.List(c.ctx, notices.Key([]byte(folder+start))) {
		e, nanoseconds := entry{shelf: s, notice: folder + start + rest}, int64(0)
		theirs, numbers, _ := strings.Cut(start+rest, "@")
		if _, err := fmt.Sscanf(numbers, "%x-%x", &nanoseconds, &e.id); err != nil {
			continue
		}
		if e.created = time.Unix(0, nanoseconds); theirs == segment {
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

func (c *cache) readNotice(e *entry) bool {
	notice, err := c.store.Get(c.ctx, notices.Key([]byte(e.notice)))
	if err != nil {
		return false
	}
	defer notice.Close()
	if notice.Size() > 4*maxKeyUnits {
		return false
	}
	key, err := notice.AppendTo(nil)
	e.key = string(key)
	return err == nil
}

// purge takes a lookup of one key, which must match exactly. For a job's entry it
// also takes the repository's id and the scope.
func (f *Frontend) purge(r *server.Request) (err error) {
	argument := func(name string) string { return string(r.HTTP.QueryArgs().Peek(name)) }
	c, key, version := f.cacheOf(r, r.Tenant), argument("keys"), argument("version")
	if cmp.Or(checkKey(key), checkVersion(version)) != nil {
		return server.ErrNoEntry
	}
	wanted := entry{shelf: shelfOf(argument("repository"), cmp.Or(argument("scope"), unscoped), version), key: key}
	doomed, _ := c.noticed(wanted.shelf, key)
	if e, _, found := c.indexed(wanted.name(), c.local.Peek); found {
		doomed = append(doomed, e)
	}
	for _, e := range doomed {
		e.key = key // A notice without its archive matches nothing.
		err = errors.Join(err, c.store.Delete(e.archive()))
	}
	return errors.Join(err, c.local.Delete(c.key(index, wanted.name())))
}
