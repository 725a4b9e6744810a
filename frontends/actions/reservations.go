package actions

import (
	"cmp"
	"crypto/rand"
	"encoding/binary"
	"encoding/json"
	"errors"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

// idleLimit is how long a reservation that nobody uploads to keeps its key.
const idleLimit = 5 * time.Minute

// All that is known of an upload is in the log. So it outlasts a restart, takes
// no memory while it is idle, and is evicted in time if it is abandoned.
var (
	// reservations are named by the id, and are JSON.
	reservations = &origin.Space{Namespace: pagecache.NewNamespace("actions-reservation")}
	// claims are named like the index, and their metadata is the id that has the key.
	claims = &origin.Space{Namespace: pagecache.NewNamespace("actions-claim")}
)

type reservation struct {
	Prefix  []byte `json:"shelf"`
	Key     string `json:"key"`
	Version string `json:"version"`
	// Size is what the client has declared, if it has, and then what was committed.
	Size      *int64 `json:"size,omitempty"`
	Completed bool   `json:"completed,omitempty"`
}

func (r *reservation) entry(id uint64) entry {
	return entry{prefix: keyPrefix(r.Prefix), key: r.Key, id: id}
}

func idBytes(id uint64) []byte { return binary.BigEndian.AppendUint64(nil, id) }

// newID fits a JavaScript number. It is no secret.
func newID() uint64 {
	var random [8]byte
	rand.Read(random[:])
	return binary.BigEndian.Uint64(random[:])>>11 | 1
}

var (
	errDuplicate = failure.Exists.Errorf("cache entry with the same key, version, and scope already exists")
	errNoUpload  = failure.Miss.Errorf("there is no such upload; it may have been idle for too long")
)

// writeTarget returns the entry that the caller would write under a key.
func (c *caller) writeTarget(key, version string) (entry, error) {
	return entry{prefix: prefixOf(c.repository, c.writable, version), key: key}, cmp.Or(c.mayWrite(), checkKey(key), checkVersion(version))
}

func (c *caller) reserve(key, version string, size *int64) (id uint64, err error) {
	wanted, err := c.writeTarget(key, version)
	if err := cmp.Or(err, c.checkSize(size)); err != nil {
		return 0, err
	}
	c.trace.Mention(c.item(c.writable, key, version).Path)
	if e, _, exists := c.matchExactly(wanted.prefix, key, c.hasArchive); exists {
		if e.bucketName == "" {
			err = errors.Join(c.keepListed(&e), c.store.Reuploaded(e.archive()), c.store.Reuploaded(e.listedAs()))
		}
		return 0, cmp.Or(err, errDuplicate)
	}

	name := wanted.name()
	defer c.uploads.claimLocks.Lock(name).Unlock()
	if holder, claimed := c.claimant(name); claimed && c.stillHolds(holder) {
		return 0, errDuplicate
	}
	if c.unreadable != nil {
		return 0, c.unreadable
	}
	id = newID()
	if err := c.save(id, &reservation{Prefix: wanted.prefix[:], Key: key, Version: version, Size: size}); err != nil {
		return 0, err
	}
	return id, c.store.Put(claims.Key(name), idBytes(id), nil)
}

func (c *cache) checkSize(size *int64) error {
	switch limit := c.store.MaxObjectBytes(); {
	case size == nil:
	case *size < 0:
		return failure.Invalid.Errorf("the size %d is negative", *size)
	case *size > limit:
		return failure.TooLarge.Errorf("an archive of %d bytes is over the limit of %d, half the largest device", *size, limit)
	}
	return nil
}

func (c *cache) claimant(name []byte) (id uint64, claimed bool) {
	claim, err := c.store.GetLocal(claims.Key(name))
	if !c.opened(err) {
		return 0, false
	}
	defer claim.Close()
	return binary.BigEndian.Uint64(claim.Meta()), true
}

// stillHolds reports whether an upload keeps others from its key.
func (c *cache) stillHolds(id uint64) bool {
	busy := c.uploads.isOpen(uploadKey{c.store.Tenant(), id})
	r, active, err := c.load(id)
	switch {
	case !c.opened(err):
		return false
	case r.Completed: // It may have been a moment ago.
		e := r.entry(id)
		_, stored := c.store.SizeLocal(e.archive())
		return stored && c.store.HasLocal(index.Key(e.name()))
	}
	for _, part := range c.store.ListLocal(parts.Key(idBytes(id)), 1) {
		active = part.Created
	}
	return busy || c.uploads.since(active) < idleLimit
}

func (c *cache) save(id uint64, r *reservation) error {
	encoded, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return c.store.Put(reservations.Key(idBytes(id)), nil, encoded)
}

func (c *cache) load(id uint64) (r reservation, saved time.Time, err error) {
	record, err := c.store.GetLocal(reservations.Key(idBytes(id)))
	if failure.IsMiss(err) {
		return r, saved, errNoUpload
	} else if err != nil {
		return r, saved, err
	}
	defer record.Close()
	encoded, err := record.AppendTo(nil)
	if errors.Is(err, pagecache.ErrUnavailable) {
		return r, saved, err
	}
	if err != nil || json.Unmarshal(encoded, &r) != nil || len(r.Prefix) != len(keyPrefix{}) {
		return r, saved, errNoUpload
	}
	return r, record.Created(), nil
}
