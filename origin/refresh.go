package origin

import (
	"context"
	"errors"
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// A lifecycle rule expires objects by their age, so it takes the most popular first. Hence
// a use of an object has it audited, now and then: each bucket is asked for it, and then
// renews a copy that is old, or is sent one that it lacks.

const (
	auditsPerBucket = 16
	// maxAuditBytes bounds the audits that wait for one bucket, at auditBytes and its name each.
	maxAuditBytes, auditBytes = 4 << 20, 64
	// auditRetryTime passes before a use repeats an audit that has failed or found no room.
	auditRetryTime = time.Minute

	// dueTick is the unit of the dueTable's times, of which 32 bits last for 13 years.
	dueTick = 100 * time.Millisecond
	dueWays = 4
	// The table has a slot of 8 bytes for each bytesPerDueSlot of the device, within bounds.
	bytesPerDueSlot, minDueSlots, maxDueSlots = 16 << 10, 1 << 17, 1 << 21
)

// A dueTable says when objects are next to be audited. It forgets, at a restart and when
// it is full, and that only costs a HEAD: an object that it does not know is due. So a
// bucket that was added needs no rule of its own. A nil table has nothing due, ever.
type dueTable struct {
	period time.Duration
	seed   maphash.Seed
	began  time.Time
	// now saves each hit a look at the clock.
	now atomic.Uint32
	// A slot is 32 bits of a key's hash, and then the tick at which it is due.
	slots []atomic.Uint64
}

func newDueTable(period time.Duration, capacity int64) *dueTable {
	slots := min(max(capacity/bytesPerDueSlot, minDueSlots), maxDueSlots) / dueWays * dueWays
	return &dueTable{period: period, seed: maphash.MakeSeed(), began: time.Now(), slots: make([]atomic.Uint64, slots)}
}

func (d *dueTable) run(ctx context.Context) {
	for pause(ctx, dueTick) {
		d.now.Store(d.tickAt(time.Now()))
	}
}

func (d *dueTable) tickAt(at time.Time) uint32 {
	return uint32(min(max(at.Sub(d.began)/dueTick, 0), math.MaxUint32))
}

// find returns a key's slot and when it is due, or else the slot to take and zero.
func (d *dueTable) find(local pagecache.Key) (slot *atomic.Uint64, check uint64, due uint32) {
	hash := hashKey(d.seed, local)
	set := d.slots[uint64(uint32(hash))*uint64(len(d.slots)/dueWays)>>32*dueWays:][:dueWays]
	check, slot = hash&^math.MaxUint32, &set[0]
	for i := range set {
		held := set[i].Load()
		if held&^math.MaxUint32 == check {
			return &set[i], check, uint32(held)
		} else if uint32(held) < uint32(slot.Load()) {
			slot = &set[i]
		}
	}
	return slot, check, 0
}

// claim reports whether a key is due, and then puts it off for a period.
func (d *dueTable) claim(local pagecache.Key) bool {
	if d == nil {
		return false
	}
	slot, check, due := d.find(local)
	if due > d.now.Load() {
		return false
	}
	slot.Store(check | uint64(d.tickAt(time.Now().Add(d.period))))
	return true
}

// stored says that all buckets have, or are about to get, a copy of that time.
func (d *dueTable) stored(local pagecache.Key, at time.Time) {
	if d != nil {
		slot, check, _ := d.find(local)
		slot.Store(check | uint64(d.tickAt(at.Add(d.period))))
	}
}

// advance makes a key due at a time, unless it is due sooner.
func (d *dueTable) advance(local pagecache.Key, to time.Time) {
	if d != nil {
		if slot, check, due := d.find(local); due > d.tickAt(to) {
			slot.Store(check | uint64(d.tickAt(to)))
		}
	}
}

func (d *dueTable) expire(local pagecache.Key) { d.advance(local, time.Time{}) }

// isOld is false for a server that gives no times.
func (d *dueTable) isOld(held bucket.Info) bool {
	return d != nil && !held.Stored.IsZero() && time.Since(held.Stored) >= d.period
}

// noteUse promises a blob, and has any object audited if it is due.
func (s *BoundStore) noteUse(key Key, local pagecache.Key) {
	if !s.replicates(key) || s.quiet {
		return
	}
	if key.Space.Verify != nil {
		s.usedBlobs.add(local)
	}
	if !s.due.claim(local) {
		return
	}
	s.spaces.add(key.Space)
	for _, b := range s.backings {
		if !b.audits.push(audit{s.caller.Tenant, key.clone()}) {
			s.due.advance(local, time.Now().Add(auditRetryTime))
		}
	}
}

// noteCopy is noteUse for an object that a bucket has just described or sent.
func (s *BoundStore) noteCopy(key Key, held bucket.Info) {
	if local := s.localKey(key); len(s.backings) == 1 && !s.due.isOld(held) && !held.Stored.IsZero() {
		s.due.stored(local, held.Stored)
	} else {
		s.noteUse(key, local)
	}
}

type audit struct {
	tenant string
	key    Key
}

// An auditQueue is only in memory, since the next use repeats an audit that is lost.
type auditQueue struct {
	filled chan struct{}

	mu             sync.Mutex // guards the fields below
	waiting        []audit
	bytes, pending int // pending includes those under way
}

func (q *auditQueue) push(a audit) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes >= maxAuditBytes {
		return false
	}
	q.waiting, q.bytes, q.pending = append(q.waiting, a), q.bytes+auditBytes+len(a.key.Name), q.pending+1
	signal(q.filled)
	return true
}

func (q *auditQueue) takeAll() (taken []audit) {
	q.mu.Lock()
	defer q.mu.Unlock()
	taken, q.waiting = q.waiting, nil
	return taken
}

func (q *auditQueue) done(a audit) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes, q.pending = q.bytes-auditBytes-len(a.key.Name), q.pending-1
}

func (q *auditQueue) length() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.pending
}

// auditAll works off the bucket's audits until the store stops. In an outage they wait.
func (b *backing) auditAll() {
	var workers sync.WaitGroup
	defer workers.Wait()
	slots := make(chan struct{}, auditsPerBucket)
	for await(b.lifetime, b.audits.filled) {
		for _, a := range b.audits.takeAll() {
			for b.down() || b.problems.has(writesFail) || b.lifetime.Err() != nil {
				if !pause(b.lifetime, healthPause) {
					return
				}
			}
			slots <- struct{}{}
			workers.Go(func() {
				defer func() { <-slots }()
				defer b.audits.done(a)
				t := b.inBackground(a.tenant).target(a.key)
				if err := b.audit(t, a.tenant); err != nil && !errors.Is(err, errDeleted) {
					b.due.advance(t.local, time.Now().Add(min(auditRetryTime, b.due.period/8)))
				}
			})
		}
	}
}

var errUnswept = errors.New("an older version may have to be removed first")

// audit brings nothing to the device. An object that is only in the buckets is renewed where it is.
func (b *backing) audit(t target, tenant string) error {
	defer b.busy.lock(t.local)()
	for l := range queueLanes {
		if work, queued := b.taskOf(l, t.local); queued && work != withdraw {
			return nil
		}
	}
	if b.stale.hasPath(t.path) { // That would take the copy for an old one.
		return errUnswept
	}
	held, err := b.stat(b.lifetime, t.path, bucket.Background)
	if err != nil {
		return err
	}
	object, localError := b.local.Peek(t.local)
	if localError == nil {
		defer object.Close()
	}
	switch {
	case held == nil || b.isDamaged(t.path, *held):
		if localError != nil || !t.mutable && string(object.Meta()) == derivedMark {
			return unlessGone(localError)
		}
		_, err = b.write(t, tenant, bucket.Stamp{}, false)
		return err
	case localError == nil && t.mutable && held.Written.Box != b.box && held.Written.Time.After(object.Created()):
		// Another box has written the key, and found nothing in the bucket to give notice of.
		if same, err := isSame(object, *held); !same {
			return errors.Join(err, b.invalidate(t, held.Written.Time, false))
		}
	}
	return b.renewIfOld(t, tenant, *held)
}

// renewIfOld has the bucket copy a version onto itself, or else sends it again.
func (b *backing) renewIfOld(t target, tenant string, held bucket.Info) error {
	if b.due == nil || b.isStale(t, held) {
		return nil
	} else if !b.due.isOld(held) {
		if !held.Stored.IsZero() {
			b.due.advance(t.local, held.Stored.Add(b.due.period))
		}
		return nil
	}
	err := b.wrote(b.bucket.Renew(b.lifetime, b.prefix+t.path, held))
	if err == nil {
		// Some servers, such as versitygw, take the copy for a change of metadata alone.
		var now *bucket.Info
		if now, err = b.stat(b.lifetime, t.path, bucket.Background); now != nil && now.Modified.Equal(held.Modified) {
			err = errors.ErrUnsupported
		}
	}
	if errors.Is(err, errors.ErrUnsupported) {
		err = b.rewrite(t, tenant, held)
	}
	if errors.Is(err, bucket.ErrChanged) { // Deleted, or expired just now.
		b.due.expire(t.local)
		return err
	} else if err != nil {
		return err
	}
	// A copy that overlaps a delete can outlast it, as any write can.
	tombstone, err := b.stat(b.lifetime, tombstoneOf(t.path), bucket.Background)
	if tombstone != nil && held.Written.Time.Before(tombstone.Written.Time) {
		return b.yieldTo(t, tombstone)
	}
	return err
}

// rewrite uploads a version again. One that the device lacks passes from the bucket back to it,
// since a build that only asks whether a blob is present never brings that to the device.
func (b *backing) rewrite(t target, tenant string, held bucket.Info) error {
	if object, err := b.local.Peek(t.local); err == nil {
		defer object.Close()
		if same, _ := isSame(object, held); same && (!t.mutable || held.CRC32C != "") {
			return b.put(t, tenant, object, held.Labels, bucket.IfStill(&held))
		}
	}
	return b.send(t.path, b.bucket.Held(b.lifetime, b.prefix+t.path, held), held.Labels, bucket.IfStill(&held))
}
