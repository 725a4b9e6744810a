package pagecache

import (
	"fmt"
	"sync"
	"time"

	"rackcache/pagecache/internal/layout"
)

// An upload counts against others by what it will have written within uploadHorizon at its
// pace so far, so a slow client cannot keep them out with bytes that it only announces.
// For uploadGrace its pace is unknown, and after uploadIdleTime without an extent it has none.
const (
	uploadGrace    = time.Second
	uploadIdleTime = 5 * time.Second
	uploadHorizon  = time.Minute
)

// uploads are those under way on a drive. Their extents are pinned, so together they must
// leave reclaim some pages to free. Were they all let in, reclaim would have to take a
// piece from each, and all would fail after sending everything.
type uploads struct {
	mu   sync.Mutex // guards the fields below, and those of the claims
	open map[*claim]struct{}
	// writtenBytes and claimedBytes add up the claims.
	writtenBytes, claimedBytes int64
}

// A claim is one upload's share of a drive.
type claim struct {
	drive *drive
	// pinned are the upload's spans. The claim unpins them, as it may be revoked while
	// the writer is busy.
	pinned                      []layout.Span
	writtenBytes, expectedBytes int64
	began, active               time.Time
	revoked                     bool
}

func (c *claim) bytes() int64 { return max(c.writtenBytes, c.expectedBytes) }

// likelyBytes is what the claim counts for against a new one. Only a large newcomer yields
// to announcements, since little is lost if a small one has to be given up.
func (c *claim) likelyBytes(now time.Time, trustAnnounced bool) int64 {
	age := now.Sub(c.began)
	switch {
	case now.Sub(c.active) >= uploadIdleTime:
		return 0
	case age < uploadGrace && trustAnnounced:
		return c.bytes()
	}
	return min(c.bytes(), c.writtenBytes*int64(1+uploadHorizon/max(age, uploadGrace)))
}

// maxPinnedBytes is the most that uploads may have written, and is below the share of the
// store that reclaim can keep. Large uploads are admitted to a sixteenth less, so that they
// never shut out the small ones.
func (d *drive) maxPinnedBytes() int64 { return d.Capacity / 16 * 13 }

// admit returns a claim for an upload of the expected size, or of zero if that is unknown.
func (d *drive) admit(expectedBytes int64) (*claim, error) {
	u, limit, now := &d.uploads, d.maxPinnedBytes(), time.Now()
	large := expectedBytes > d.Capacity/64
	if large {
		limit -= d.Capacity / 16
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if expectedBytes > 0 && u.claimedBytes+expectedBytes > limit {
		var activeBytes int64
		for other := range u.open {
			activeBytes += other.likelyBytes(now, large)
		}
		if activeBytes+expectedBytes > limit {
			d.reportRefusal("an upload is refused, because those under way fill the store", expectedBytes, activeBytes)
			return nil, fmt.Errorf("%w: they take %d bytes, and this one %d", ErrNoRoom, activeBytes, expectedBytes)
		}
	}
	c := &claim{drive: d, began: now, active: now}
	if u.open == nil {
		u.open = map[*claim]struct{}{}
	}
	u.open[c] = struct{}{}
	c.resize(0, expectedBytes)
	return c, nil
}

func (d *drive) reportRefusal(message string, uploadBytes, othersBytes int64) {
	// Clients retry at once, and must not flood the log.
	if count := d.store.counters.refusedUploads.Add(1); count < 16 || isPowerOfTwo(count) {
		d.logger.Warn(message, "bytes", uploadBytes, "under_way", othersBytes, "capacity", d.Capacity, "so_far", count)
	}
}

// resize needs the lock.
func (c *claim) resize(writtenBytes, expectedBytes int64) {
	u, before, toCome := &c.drive.uploads, c.bytes(), c.bytes()-c.writtenBytes
	u.writtenBytes += writtenBytes - c.writtenBytes
	c.writtenBytes, c.expectedBytes = writtenBytes, expectedBytes
	u.claimedBytes += c.bytes() - before
	c.drive.load.announcedBytes.Add(c.bytes() - c.writtenBytes - toCome)
}

// grow accounts for an extent that is about to be written, and for bytes that will not be
// because they are shared or compressed away. If the uploads no longer fit, as those of unknown size can bring
// about, the ones that have been idle longest are revoked.
func (c *claim) grow(writtenBytes, savedBytes int64) error {
	u := &c.drive.uploads
	u.mu.Lock()
	defer u.mu.Unlock()
	if c.revoked {
		return fmt.Errorf("%w: %w", ErrLost, ErrNoRoom)
	}
	c.active = time.Now()
	c.resize(c.writtenBytes+writtenBytes, c.expectedBytes-savedBytes)
	for u.writtenBytes > c.drive.maxPinnedBytes() {
		var idlest *claim
		for other := range u.open {
			if other != c && other.writtenBytes > 0 && (idlest == nil || other.active.Before(idlest.active)) {
				idlest = other
			}
		}
		if idlest == nil {
			break
		}
		c.drive.reportRefusal("an upload is given up, because those under way fill the store", idlest.writtenBytes, u.writtenBytes)
		idlest.end()
	}
	return nil
}

func (c *claim) pin(span layout.Span) {
	c.drive.uploads.mu.Lock()
	defer c.drive.uploads.mu.Unlock()
	if !c.revoked {
		c.drive.store.pins.pin(span)
		c.pinned = append(c.pinned, span)
	}
}

// release ends the claim. It may be called again, and on nil.
func (c *claim) release() {
	if c != nil {
		c.drive.uploads.mu.Lock()
		defer c.drive.uploads.mu.Unlock()
		c.end()
	}
}

// end needs the lock.
func (c *claim) end() {
	c.resize(0, 0)
	c.drive.store.pins.unpin(c.pinned...)
	c.pinned, c.revoked = nil, true
	delete(c.drive.uploads.open, c)
}
