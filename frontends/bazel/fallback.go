package bazel

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"rackcache/origin"
	"rackcache/pagecache"
)

// fallback returns the entry of the default instance that stands in for an absent one of a
// named instance. That is where bazel-remote's results are, since it keeps no instance's name.
func (c *Cache) fallback(a *Action) (other Action, ok bool) {
	mode, hash := c.store.InstanceFallback(), a.digest.hash()
	switch {
	case len(a.instance()) == 0 || mode == origin.NoFallback:
		return other, false
	case mode == origin.MangledFallback && len(hash) != sha256.Size:
		return other, false
	}
	d := a.digest
	if mode == origin.MangledFallback {
		key := origin.MangledKey(hex.EncodeToString(hash), string(a.instance()))
		copy(d.hash(), key[:])
	}
	other, err := NewAction("", d)
	return other, err == nil
}

// standIn is fallback for a lookup. An entry that was replaced or purged here has none, or an
// upstream's outdated value would come back under the other key.
func (c *Cache) standIn(a *Action) (other Action, ok bool) {
	other, ok = c.fallback(a)
	return other, ok && !c.store.Superseded(c.resultKey(*a))
}

// getResult opens an entry, or its stand-in if it is absent. One that cannot be read at present is not absent.
func (c *Cache) getResult(ctx context.Context, a *Action) (*pagecache.Object, error) {
	object, err := c.store.Get(ctx, c.resultKey(*a))
	if !errors.Is(err, pagecache.ErrNotFound) || errors.Is(err, pagecache.ErrUnavailable) {
		return object, err
	}
	if other, ok := c.standIn(a); ok {
		return c.store.Get(ctx, c.resultKey(other))
	}
	return nil, err
}

// PurgeAction is PurgeResult that also removes what would be served in the entry's place.
func (c *Cache) PurgeAction(a Action) error {
	if other, ok := c.fallback(&a); ok {
		if err := c.PurgeResult(other); err != nil {
			return err
		}
	}
	return c.PurgeResult(a)
}
