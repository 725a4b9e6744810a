package pagecache

import (
	"context"
	"errors"
	"slices"
	"sync"

	"rackcache/pagecache/internal/layout"
)

// maxInlineBytes is the most that an object of one record stores. Such a record is
// read whole, so this bounds what a small range costs.
const maxInlineBytes = 64 << 10

// inlineBytes is the largest object that is one record on any of the drives.
func (s *Store) inlineBytes() int {
	limit := maxInlineBytes
	for _, d := range s.drives {
		limit = min(limit, d.ExtentBytes())
	}
	return limit
}

// Put stores an object that is in memory, and replaces any of that key.
func (s *Store) Put(key Key, meta, data []byte) error {
	if len(data) <= s.inlineBytes() {
		record := s.compress(data, nil, s.options.Compression)
		record.Kind, record.Meta = layout.KindValue, meta
		return s.publish(context.Background(), nil, key, record, replace)
	}
	w := s.NewWriter(int64(len(data)))
	defer w.Close()
	if _, err := w.Write(data); err != nil {
		return err
	}
	return w.Commit(key, meta)
}

// Delete removes an object, if there is one. Objects composed of it stay whole.
func (s *Store) Delete(key Key) error {
	f := s.fingerprint(&key)
	// The store's own keys, such as a backlog's, would crowd those of clients out of the table.
	if slices.ContainsFunc(s.drives, func(d *drive) bool { return d.holds(f) }) && !s.isKept(key) {
		s.removals.Note(f, Deleted)
	}
	s.sizing.Delete(f)
	return s.publish(context.Background(), nil, key, layout.Record{Kind: layout.KindTombstone}, replace)
}

// A condition says whether a record is appended when its key is present.
type condition bool

const (
	replace  condition = false
	ifAbsent condition = true
)

// publish appends the record that makes a change visible, and acknowledges it. A head
// must go to the drive of its extents. For other records, target may be nil.
func (s *Store) publish(ctx context.Context, target *drive, key Key, record layout.Record, when condition) error {
	if err := checkLimits(key, record.Meta); err != nil {
		return err
	}
	var scratch [usualKeyBytes]byte
	record.Key = key.encode(scratch[:])
	if len(s.drives) > 1 {
		return s.publishInSet(ctx, target, record, when)
	}
	// Even an absent key gets its tombstone: the log may still hold a record that the
	// index has dropped.
	err := s.drives[0].upload(ctx, record, when)
	if settleError := s.settle(s.drives[0]); settleError != nil {
		return settleError
	}
	return err
}

// publishInSet also gives a tombstone to each other drive that may hold the key. So no
// log depends on another: the older value stays gone once the newer is evicted, or its
// drive is lost.
func (s *Store) publishInSet(ctx context.Context, target *drive, record layout.Record, when condition) error {
	fingerprint := s.hasher.Fingerprint(record.Key)
	unlock := s.keyLocks.lock(fingerprint)
	defer unlock()
	if when == ifAbsent {
		var spans []layout.Span
		if holder, _ := s.resolve(fingerprint, asUse, &spans); holder != nil {
			return errors.Join(s.settle(holder), ErrExists)
		}
	}
	var holders []*drive
	for _, d := range s.drives {
		if d.mayHold(fingerprint) {
			holders = append(holders, d)
		}
	}
	if record.Kind != layout.KindTombstone {
		var err error
		if target, err = s.place(ctx, target, holders, record); err != nil {
			return err
		}
		holders = slices.DeleteFunc(holders, func(d *drive) bool { return d == target })
		// Without this flush, a power cut could keep the tombstone and lose both values.
		moved := slices.ContainsFunc(holders, func(d *drive) bool { return d.holds(fingerprint) })
		exposed := moved && slices.ContainsFunc(holders, func(d *drive) bool { return !d.excluded.Load() })
		if exposed || target.needsFlush() {
			if err := target.log.Sync(); err != nil {
				return errors.Join(err, s.withdraw(target, record.Key))
			}
		}
		if moved {
			s.moves.Add(1)
		}
	}
	var failure error
	for _, d := range holders {
		failure = errors.Join(failure, s.withdraw(d, record.Key), s.settle(d))
	}
	return failure
}

// place appends a record, and returns its drive. A value goes where its key is, which needs
// no tombstone; and if a drive fails under it, it goes to another.
func (s *Store) place(ctx context.Context, target *drive, holders []*drive, record layout.Record) (*drive, error) {
	if target != nil {
		return target, target.upload(ctx, record, replace)
	}
	if i := slices.IndexFunc(holders, func(d *drive) bool { return d.takesUploads() && !d.isBehind() }); i >= 0 {
		target = holders[i]
	} else {
		target = s.chooseDrive(int64(len(record.Data)))
	}
	for {
		err := target.upload(ctx, record, replace)
		if err == nil || ctx.Err() != nil || errors.Is(err, ErrClosed) || s.membership.exclude(target, err) != nil {
			return target, err
		}
		if target = s.chooseDrive(int64(len(record.Data))); target.excluded.Load() {
			return target, err
		}
	}
}

// needsFlush reports whether a change must be durable before it is acknowledged. That is also
// so while the device is behind, or a crash would lose more than one interval's worth.
func (d *drive) needsFlush() bool { return d.store.options.SyncInterval == 0 || d.log.Overdue() }

func (s *Store) settle(d *drive) error {
	if !d.needsFlush() {
		return nil
	}
	return s.syncOrExclude(d)
}

// syncOrExclude makes a drive's tombstones durable, or else the roster without it.
func (s *Store) syncOrExclude(d *drive) error {
	err := errExcluded
	if !d.excluded.Load() {
		err = d.log.Sync()
	}
	if err == nil || errors.Is(err, ErrClosed) {
		return err
	}
	return s.membership.exclude(d, err)
}

// keyLocks makes the changes to one key take turns across the drives. Each key has a lock
// of its own, so a change that waits for a drive that hangs delays no other key.
type keyLocks [64]struct {
	mu   sync.Mutex
	held map[layout.Fingerprint]chan struct{} // closed on release; nil until someone waits
}

func (k *keyLocks) lock(f layout.Fingerprint) (unlock func()) {
	shard := &k[f.High%uint64(len(k))]
	shard.mu.Lock()
	defer shard.mu.Unlock()
	for released, held := shard.held[f]; held; released, held = shard.held[f] {
		if released == nil {
			released = make(chan struct{})
			shard.held[f] = released
		}
		shard.mu.Unlock()
		<-released
		shard.mu.Lock()
	}
	if shard.held == nil {
		shard.held = map[layout.Fingerprint]chan struct{}{}
	}
	shard.held[f] = nil
	return func() {
		shard.mu.Lock()
		defer shard.mu.Unlock()
		if released := shard.held[f]; released != nil {
			close(released)
		}
		delete(shard.held, f)
	}
}
