package pagecache

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

// withdraw removes a key from one drive of a set, for good. If the drive takes no
// tombstone, it is struck off the roster and gets the tombstone when it recovers.
func (s *Store) withdraw(d *drive, key layout.Key) error {
	for {
		cause := errExcluded
		if !d.excluded.Load() {
			// The caller's new value is visible already, so this must not be cancelled.
			cause = d.upload(context.Background(), layout.Record{Kind: layout.KindTombstone, Key: key}, replace)
		}
		if cause == nil || errors.Is(cause, ErrClosed) {
			return cause
		}
		err := s.membership.exclude(d, cause)
		if d.missTombstone(key) || err != nil {
			return err
		}
	}
}

// maxMissedBytes bounds the keys that wait for a lost drive: some 50,000 of them.
const maxMissedBytes = 4 << 20

// missedTombstones are those that a drive is owed while it is off the roster.
type missedTombstones struct {
	// adding is held shared to add a key, and exclusively to list the drive again.
	adding sync.RWMutex

	mu    sync.Mutex // guards the fields below
	keys  []layout.Key
	bytes int
	// overflowed keeps the drive off the roster until a restart empties it.
	overflowed bool
}

// missTombstone hides a key on a drive that is off the roster. It reports false if the
// drive is back on it.
func (d *drive) missTombstone(key layout.Key) bool {
	m := &d.missed
	m.adding.RLock()
	defer m.adding.RUnlock()
	if !d.excluded.Load() {
		return false
	}
	tombstone := layout.Describe(&layout.Record{Kind: layout.KindTombstone, Key: key}, d.Fingerprint(key))
	d.writeMu.Lock()
	d.apply(&tombstone, 0)
	d.writeMu.Unlock()

	m.mu.Lock()
	defer m.mu.Unlock()
	if m.bytes += len(key) + 24; m.bytes <= maxMissedBytes && !m.overflowed {
		m.keys = append(m.keys, bytes.Clone(key))
	} else if !m.overflowed {
		m.keys, m.overflowed = nil, true
		d.logger.Warn("the lost device has missed too many changes to catch up; it is emptied at the next start")
	}
	return true
}

// deliverMissedTombstones returns nil once all that were owed when it began are durable.
func (d *drive) deliverMissedTombstones() error {
	m := &d.missed
	m.mu.Lock()
	keys, overflowed := m.keys, m.overflowed
	m.mu.Unlock()
	if overflowed {
		return errExcluded
	}
	delivered := 0
	for _, key := range keys {
		if err := d.uploadEvenIfExcluded(context.Background(), layout.Record{Kind: layout.KindTombstone, Key: key}, replace); err != nil {
			return err
		}
		delivered += len(key) + 24
	}
	if err := d.log.Sync(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.overflowed {
		return errExcluded
	}
	m.keys, m.bytes = m.keys[len(keys):], m.bytes-delivered
	return nil
}

// unindexedKeys are those that a drive's log may hold although its index does not. A
// restart could bring them back, so they too need a tombstone when they change.
type unindexedKeys struct {
	// until is above the log's tail while there may be any key: the replay has left some out.
	until atomic.Uint64

	mu sync.Mutex // guards the two below
	// evicted are the keys that reclaim has removed, until the tail that covers them is
	// durable. committing are those that the anchor under way will cover.
	evicted, committing map[layout.Fingerprint]struct{}
}

func (d *drive) holds(f layout.Fingerprint) bool {
	_, present := d.index.Peek(f, nil)
	return present
}

func (d *drive) mayHold(f layout.Fingerprint) bool {
	u := &d.unindexed
	if d.holds(f) || u.until.Load() > 0 {
		return true
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	_, evicted := u.evicted[f]
	_, committing := u.committing[f]
	return evicted || committing
}

// noteEviction must come before an object leaves the index without a tombstone.
func (d *drive) noteEviction(f layout.Fingerprint) {
	if len(d.store.drives) == 1 {
		return
	}
	u := &d.unindexed
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.evicted == nil {
		u.evicted = map[layout.Fingerprint]struct{}{}
	}
	u.evicted[f] = struct{}{}
}

// commitEvictions makes the released tail durable, and forgets the keys behind it.
func (d *drive) commitEvictions() error {
	u := &d.unindexed
	until := u.until.Load()
	passed := until > 0 && uint64(d.log.State().Tail) >= until
	u.mu.Lock()
	if u.committing == nil {
		u.committing, u.evicted = u.evicted, nil
	}
	idle := u.committing == nil && !passed
	u.mu.Unlock()
	if idle {
		return nil
	}
	if err := d.log.CommitAnchor(); err != nil {
		return err
	}
	if passed {
		u.until.Store(0)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.committing = nil
	return nil
}

// removeDuplicates finishes the changes that a crash cut off between the new value on one
// drive and the tombstone on another.
func (s *Store) removeDuplicates() {
	for i, a := range s.drives {
		for _, b := range s.drives[:i] {
			for _, f := range a.index.Common(&b.index) {
				keyA, stampA := a.describe(f)
				keyB, stampB := b.describe(f)
				older, key := a, keyB
				if stampB < stampA {
					older, key = b, keyA
				}
				if key == nil {
					continue // Neither can be read.
				}
				err := s.withdraw(older, key)
				if keyA == nil || keyB == nil { // The one that can be read may be the older.
					err = errors.Join(err, s.withdraw(a, key), s.withdraw(b, key))
				}
				if err = errors.Join(err, s.Sync()); err != nil {
					older.logger.Error("an outdated value could not be removed", "error", err)
				}
			}
		}
	}
}

// describe reads the key and the stamp of a fingerprint's record. They are zero if it cannot.
func (d *drive) describe(f layout.Fingerprint) (layout.Key, layout.Stamp) {
	entry, present := d.index.Peek(f, nil)
	if !present {
		return nil, 0
	}
	header, err := d.readBlocks(entry, blocks{})
	if err != nil {
		return nil, 0
	}
	defer header.Release()
	record := layout.ParseRecord(header.Bytes)
	return bytes.Clone(record.Key), record.Stamp
}
