package actions

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

const (
	maxLookupKeys = 32
	// maxCandidates under one prefix are tried, as their archives may be gone.
	maxCandidates = 64
	// listDepth of a scope's newest entries are searched for a listing, which
	// has no version to go by.
	listDepth, maxListed = 10_000, 100
)

// A hit is an entry whose archive can be downloaded.
type hit struct {
	entry
	scope, url string
}

// lookup goes through the scopes, and in each through the keys.
func (c *caller) lookup(r *server.Request, keys []string, version string, direct bool) (h hit, found bool, err error) {
	if err := cmp.Or(c.checkLookup(keys), checkVersion(version)); err != nil {
		return hit{}, false, err
	}
	defer func() {
		if c.lookups.Count(found); found {
			c.trace.Hit(c.item(h.scope, h.key, version), 0)
		} else {
			scope, why := c.explainMiss(keys[0], version)
			c.trace.Miss(c.item(scope, keys[0], version), why)
		}
	}()
	locate := func(e *entry) bool {
		h.url = c.locate(r, e, direct)
		return h.url != ""
	}
	for _, scope := range c.readable {
		for i, key := range keys {
			if slices.Contains(keys[:i], key) {
				continue
			}
			if h.entry, found = c.match(prefixOf(c.repository, scope, version), key, locate); found {
				h.scope = scope
				_ = c.keepListed(&h.entry) // The hit stands without it.
				return h, true, nil
			}
			if c.unreadable != nil { // A later key would restore something other than the best match.
				return hit{}, false, c.unreadable
			}
		}
	}
	return hit{}, false, nil
}

func (c *caller) checkLookup(keys []string) error {
	if err := c.mayRead(); err != nil {
		return err
	}
	if len(keys) > maxLookupKeys {
		return failure.Invalid.Errorf("a lookup has at most %d keys", maxLookupKeys)
	}
	for _, key := range keys {
		if err := checkKey(key); err != nil {
			return err
		}
	}
	return nil
}

// locate returns the URL of an entry's archive, or "" if that is gone. It brings
// the archive to the device now, as clients wait long for a lookup but not for a
// download to begin.
func (c *cache) locate(r *server.Request, e *entry, direct bool) string {
	archive := e.archive()
	_, local := c.store.SizeLocal(archive)
	if direct {
		if url, found := c.store.Presign(c.ctx, archive, downloadLife); found {
			return url
		}
	}
	if !local {
		object, err := c.store.Get(c.ctx, archive)
		if !c.opened(err) {
			return ""
		}
		_ = object.Close()
	}
	return c.downloadURL(r, archive)
}

// match returns the entry with the very key, or else the newest with that prefix,
// of those that are usable.
func (c *cache) match(s keyPrefix, key string, usable func(*entry) bool) (entry, bool) {
	e, others, found := c.matchExactly(s, key, usable)
	if found {
		return e, true
	}
	prefix := index.Key((&entry{prefix: s, key: key}).name())
	// Nearly always the newest will do, and listing it alone is cheapest.
	for _, depth := range [...]int{1, maxCandidates} {
		candidates := slices.Clone(others)
		for _, listed := range c.store.ListLocal(prefix, depth) {
			candidates = append(candidates, entry{prefix: s, key: listed.Name[len(s):], created: listed.Created})
		}
		if e, found = c.first(newestFirst(candidates), key, depth, usable); found || len(candidates) == 0 {
			break
		}
	}
	return e, found
}

// matchExactly also returns the buckets' other entries, if it had to list them.
func (c *cache) matchExactly(s keyPrefix, key string, usable func(*entry) bool) (e entry, others []entry, found bool) {
	if e, found = c.first([]entry{{prefix: s, key: key}}, key, 1, usable); found {
		return e, nil, true
	}
	exact, others := c.listBuckets(s, key)
	e, found = c.first(exact, key, maxCandidates, usable)
	return e, others, found
}

// first completes each candidate in turn, from the buckets' index or from this box's.
func (c *cache) first(candidates []entry, prefix string, limit int, usable func(*entry) bool) (entry, bool) {
	for _, e := range candidates[:min(len(candidates), limit)] {
		var found bool
		if e.bucketName != "" {
			found = c.readBucketEntry(&e)
		} else {
			e, _, found = c.indexed(e.name(), c.store.GetLocal)
		}
		if found && strings.HasPrefix(e.key, prefix) && usable(&e) {
			return e, true
		}
	}
	return entry{}, false
}

func (c *cache) hasArchive(e *entry) bool {
	_, present := c.store.Has(c.ctx, e.archive())
	return present
}

type listed struct {
	Key     string    `json:"cacheKey"`
	Version string    `json:"cacheVersion"`
	Scope   string    `json:"scope"`
	Created time.Time `json:"creationTime"`
}

// list returns this box's entries that have a prefix, in any version.
func (c *caller) list(prefix string) []listed {
	found := []listed{}
	for _, scope := range c.readable {
		s := prefixOf(c.repository, scope, "")
		for _, item := range c.store.ListLocal(index.Key(s[:halfBytes]), listDepth) {
			if len(found) == maxListed || !strings.HasPrefix(item.Name[len(s):], prefix) {
				continue
			}
			if e, version, ok := c.indexed([]byte(item.Name), c.store.PeekLocal); ok {
				found = append(found, listed{e.key, version, scope, e.created.UTC()})
			}
		}
	}
	return found
}

// withoutEmptyRestoreKeys drops what a blank line in a workflow makes, and would
// match every entry.
func withoutEmptyRestoreKeys(keys []string) []string {
	return keys[:1+len(slices.DeleteFunc(keys[1:], func(key string) bool { return key == "" }))]
}
