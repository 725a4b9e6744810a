package origin

import (
	"bytes"
	"errors"
	"sync"
	"time"

	"rackcache/pagecache"
)

const (
	// compactPause gives reclaim the time to evict the objects of the entries that it has passed.
	compactPause = 10 * time.Millisecond
	// maxCandidateBytes holds the names in a page that is nothing but entries. Any more
	// wait for reclaim's next lap.
	maxCandidateBytes = 8 << 20
	// Writers wait for the compactor while it is this many names behind.
	candidateBackpressure = 1024

	// entryBytes is about what an entry takes on the device. Those of the changeLane may
	// fill a thirty-second of it, and never number more than maxChanges.
	entryBytes, changeShare, maxChanges = 256, 32, 1 << 20
)

// A compactor keeps the backlog from filling the device in an outage. Reclaim keeps every
// entry but those in a releaseSet, and names each that it passes. If the entry's object
// has gone, the compactor removes it, and keeps 16 bytes in the bucket's staleSet if it
// hides an older value.
type compactor struct {
	*shared
	wake chan struct{}
	// working is held during a batch.
	working sync.Mutex

	mu         sync.Mutex // guards the fields below
	candidates []string
	bytes      int
}

// Keeps implements pagecache.Keeper.
func (c *compactor) Keeps(name []byte, _ int64) bool {
	// Records that no origin of their kind is there to inherit age like any object.
	if ofUpstream := bytes.HasPrefix(name, []byte(upstreamIDStart)); ofUpstream && len(c.upstreams) == 0 || !ofUpstream && !c.HasBuckets() {
		return false
	}
	if b, l, rest := c.parseRecord(name); b != nil && l < queueLanes {
		if local, sound := pagecache.ParseKey(rest); sound && l == uploadLane && b.releases.has(local) {
			return false
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.bytes < maxCandidateBytes {
			c.candidates, c.bytes = append(c.candidates, string(name)), c.bytes+len(name)
		}
		signal(c.wake)
	}
	return true
}

// Evicted implements pagecache.Keeper. Reclaim overrules Keeps only when transfers under
// way fill the store, or when it cannot read a record.
func (c *compactor) Evicted(name []byte) {
	b, l, rest := c.parseRecord(name)
	if b == nil || l == stateLane {
		return
	}
	if local, sound := pagecache.ParseKey(rest); sound && l < queueLanes {
		if b.countLoss(local, errEvicted); l == uploadLane && b.releases.revoke(local) {
			return
		}
		b.stale.merge([]staleKey{{keyFingerprint(local), time.Now().UnixNano()}}, c.staleLimit())
	}
	b.stale.unsaved.Store(true)
	signal(c.wake)
}

// throttle makes a writer wait while the compactor is behind. It must hold no key's lock.
func (c *compactor) throttle() {
	c.mu.Lock()
	behind := len(c.candidates) > candidateBackpressure
	c.mu.Unlock()
	if behind {
		c.working.Lock()
		defer c.working.Unlock()
	}
}

func (c *compactor) run() {
	for await(c.lifetime, c.wake) {
		c.working.Lock()
		c.mu.Lock()
		names := c.candidates
		c.candidates, c.bytes = nil, 0
		c.mu.Unlock()
		time.Sleep(compactPause)
		for _, b := range c.origins {
			if err := errors.Join(b.releaseWaiting(), b.compact(names), b.saveStale()); err != nil {
				c.logger.Warn("the backlog cannot be compacted at present", "bucket", b.address, "error", err)
			}
		}
		c.working.Unlock()
	}
	for _, b := range c.origins { // Reclaim may have evicted some since the last batch.
		if err := b.saveStale(); err != nil {
			c.logger.Error("some changes that wait for a bucket could not be saved, so older values may return", "bucket", b.address, "error", err)
		}
	}
}

func (b *backing) compact(names []string) (err error) {
	spareChanges := min(int(b.capacity/changeShare/entryBytes), maxChanges) - b.length(changeLane)
	var orphans []*entry
	var stale []staleKey
	for _, name := range names {
		owner, l, rest := b.parseRecord([]byte(name))
		local, sound := pagecache.ParseKey(rest)
		if owner != b || !sound || l == changeLane && spareChanges >= 0 {
			continue
		}
		_, present := b.local.PeekSize(local)
		if work, queued := b.taskOf(l, local); !queued || present && work.writes() {
			continue
		}
		e, err := b.readEntry(l, local)
		if err != nil {
			continue
		}
		// The client may have written again since the look at the device.
		if _, present = b.local.PeekSize(local); present && e.task.writes() {
			continue
		}
		if orphans = append(orphans, e); e.task.hides() {
			stale = append(stale, staleKey{pathFingerprint(e.path), e.written.UnixNano()})
		}
		if l == changeLane {
			spareChanges++
		}
	}
	if err := b.addStale(stale); err != nil {
		return err
	}
	for _, e := range orphans {
		var loss error
		if e.task == add || e.task == replace {
			loss = errEvicted
		}
		err = errors.Join(err, b.dequeue(e, loss))
	}
	return err
}
