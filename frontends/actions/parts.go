package actions

import (
	"cmp"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	maxParts = 50_000
	// A part of flushedPartBytes is flushed before its reply, so that little is
	// left for the commit to wait for.
	flushedPartBytes = 8 << 20
)

// parts are named by their upload's id, a letter, and what the letter calls for.
var parts = &origin.Space{Namespace: pagecache.NewOrderedNamespace("actions-part")}

const (
	rangePart = 'r' // the offset (8 bytes). A whole blob is the range at 0.
	blockPart = 'b' // the block's id. It counts only once a list has named it.
)

func partKey(u *upload, kind byte, name []byte) origin.Key {
	return parts.Key(append(append(idBytes(u.id), kind), name...))
}

func rangeKey(u *upload, offset int64) origin.Key {
	return partKey(u, rangePart, binary.BigEndian.AppendUint64(nil, uint64(offset)))
}

// receivePart streams a body into the log. The length may be pagecache.UnknownSize.
func (c *cache) receivePart(u *upload, key origin.Key, body *server.Body, length int64) error {
	return u.addPart(func() error {
		count := c.store.CountLocal(parts.Key(idBytes(u.id)))
		if !c.store.HasLocal(key) && count >= maxParts {
			return failure.TooLarge.Errorf("an upload has at most %d parts", maxParts)
		}
		c.renew(u, count)
		w := c.store.NewWriter(length)
		defer w.Close()
		w.SetGroup(idBytes(u.id))
		size, err := w.ReadFrom(body)
		if err == nil && length != pagecache.UnknownSize && size != length {
			err = failure.Invalid.Errorf("the range is of %d bytes, but the body of %d", length, size)
		}
		if err == nil {
			err = w.Commit(key, nil)
		}
		if err == nil && size >= flushedPartBytes {
			err = c.store.Sync()
		}
		return err
	})
}

// renew counts a new part as a use of its upload's reservation and earlier parts, so that none
// is evicted while the upload goes on. Of many parts, it does so for renewedParts on average.
func (c *cache) renew(u *upload, count int) {
	const renewedParts = 64
	c.store.SizeLocal(reservations.Key(idBytes(u.id)))
	if rand.IntN(count+1) <= renewedParts {
		for _, part := range c.store.ListLocal(parts.Key(idBytes(u.id)), maxParts) {
			c.store.SizeLocal(parts.Key([]byte(part.Name)))
		}
	}
}

// joinBlocks makes the listed blocks the whole blob.
func (c *cache) joinBlocks(u *upload, blocks []string) error {
	return u.addPart(func() error {
		w := c.store.NewWriter(pagecache.UnknownSize)
		defer w.Close()
		for _, id := range blocks {
			if err := w.SpliceStored(partKey(u, blockPart, []byte(id)), 0); failure.IsMiss(err) {
				return failure.BadParts.Errorf("the block %q was not uploaded", id)
			} else if err != nil {
				return err
			}
		}
		return w.Commit(rangeKey(u, 0), nil)
	})
}

// finalize makes the entry visible and durable, if the ranges make up the size.
func (c *caller) finalize(u *upload, size *int64) error {
	if err := c.checkSize(size); err != nil {
		return err
	}
	return u.commit(&c.cache, size, func() error {
		uploaded := c.store.ListLocal(parts.Key(idBytes(u.id)), maxParts+1)
		w := c.store.NewWriter(pagecache.UnknownSize)
		defer w.Close()
		if err := c.joinRanges(w, uploaded); err != nil {
			return err
		}
		if err := checkCommitted(cmp.Or(size, u.Size), w.Size()); err != nil {
			return err
		}
		e, done := u.entry(u.id), u.reservation
		done.Completed, done.Size = true, new(w.Size())
		if err := w.Commit(e.archive(), nil); err != nil {
			return err
		}
		if err := c.publish(e, u.Version); err != nil {
			return err
		}
		if err := cmp.Or(c.save(u.id, &done), c.store.Sync()); err != nil {
			return err
		}
		u.Size = done.Size
		c.trace.Upload(c.item(c.writable, e.key, u.Version), *done.Size)
		go dropParts(c.store.Detached(), uploaded)
		return nil
	})
}

func (c *cache) joinRanges(w *origin.Writer, uploaded []pagecache.Listed) error {
	const kindAt = 8
	ranges := slices.DeleteFunc(slices.Clone(uploaded), func(p pagecache.Listed) bool { return p.Name[kindAt] != rangePart })
	if len(ranges) == 0 && len(uploaded) > 0 {
		return failure.Invalid.Errorf("blocks were uploaded, but no list of them")
	}
	slices.SortFunc(ranges, func(a, b pagecache.Listed) int { return strings.Compare(a.Name, b.Name) })
	for _, part := range ranges {
		offset := int64(binary.BigEndian.Uint64([]byte(part.Name[kindAt+1:])))
		if offset > w.Size() {
			return failure.Invalid.Errorf("bytes %d to %d were not uploaded", w.Size(), offset-1)
		}
		if offset+part.Size <= w.Size() {
			continue
		}
		if err := w.SpliceStored(parts.Key([]byte(part.Name)), w.Size()-offset); err != nil {
			return err
		}
	}
	return nil
}

// dropParts frees the index sooner than eviction would, so it may as well fail.
func dropParts(store *origin.BoundStore, uploaded []pagecache.Listed) {
	for _, part := range uploaded {
		if store.Delete(parts.Key([]byte(part.Name))) != nil {
			return
		}
	}
}
