package origin

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// Several boxes change one bucket, each from a backlog of any age, and the latest change
// must win. So an object carries the time of its client's write, and a delete leaves a
// tombstone with its own time:
//
//	a write:   look at the object and the tombstone; put, if the object is still as seen;
//	           look at the tombstone again, and remove the object if that is newer
//	a delete:  put the tombstone; look at the object; remove it, if it is older and still as seen
//
// Each writes first and then looks at what the other writes, so if the two overlap at
// least one of them sees both, and removes the object. "Still as seen" is a condition that
// not every server checks. There an earlier change can overtake a later write, and the
// notice of it has the later one's box send that again.

const (
	tombstoneFolder = "tombstones/"

	// A blob that arrives within promptTime of its upload skips all the looks, and costs one
	// request. If another box has purged it in that moment, the notice has it withdrawn.
	promptTime = time.Second
	// referenceTime is how long a result waits for blobs that are nowhere yet. They may be
	// still on their way, from its client or from another box.
	referenceTime = 5 * time.Second
	// maxConflicts bounds the rounds of one attempt that other boxes' changes can spoil.
	maxConflicts = 4

	// Uploads of over largeBytes hold a buffer of the store's for long, so fewer run at once.
	largeBytes, maxLargeUploads = 1 << 20, 16
	maxReferenceChecks          = 64
)

var (
	errIncomplete = errors.New("it names a blob that is neither on the device nor in a bucket")
	// errNamesDeleted is no loss: whoever deleted the blob wanted it gone.
	errNamesDeleted = fmt.Errorf("%w: that was deleted afterwards", errIncomplete)
	errGivenUp      = errors.New("the bucket keeps refusing it")
	errDeleted      = errors.New("another box has deleted it")
)

// An attempt says how to treat an entry this time.
type attempt struct {
	// retry says that an earlier one may have got halfway; last, that an upload is given up.
	retry, last bool
	// done, if set, is called once only the journal is left to wait for.
	done func()
}

// work does the task of a key's entry, and removes the entry. It needs the key's busy lock.
func (b *backing) work(local pagecache.Key, a attempt) error {
	mu := b.keys.Lock(local.Name)
	e, err := b.entryOf(local)
	mu.Unlock()
	if err != nil {
		return err
	}
	if b.readOnly() {
		return b.upstream.work(e, a)
	}
	stamp := bucket.Stamp{Time: e.written, Box: b.box}
	var changed bool
	var loss error
	switch e.task {
	case announce:
	case remove:
		_, err = b.erase(e.path, stamp, tombstoneAlways)
	case withdraw:
		changed, err = b.erase(e.path, bucket.Stamp{Time: e.written}, tombstoneNever)
	default:
		changed, loss, err = b.upload(e, stamp, a)
	}
	if err != nil {
		return err
	}
	// The changeLane always tells: another box may hold what the bucket no longer did.
	if changed || e.lane == changeLane && e.task != withdraw {
		if err := b.journal.announce(e.target, e.written, a.done); err != nil {
			return err
		}
	}
	if e.task.hides() && b.stale.settle(e.path, e.written) {
		signal(b.compactor.wake)
	}
	if e.task == confirm {
		loss = nil
	}
	return b.dequeue(e, loss)
}

// upload returns a loss if the object will never arrive. The value before it goes even then.
func (b *backing) upload(e *entry, stamp bucket.Stamp, a attempt) (changed bool, loss, err error) {
	if err = errGivenUp; !a.last {
		changed, err = b.write(e.target, e.tenant, stamp, e.task == add && !a.retry)
	}
	switch {
	case errors.Is(err, errDeleted):
		return changed, nil, nil
	case errors.Is(err, errNamesDeleted):
	case errors.Is(err, errIncomplete) && time.Since(e.written) > referenceTime, errors.Is(err, errGivenUp), bucket.IsHopeless(err):
		loss = err
	case isGone(err):
		loss = errEvicted
	default:
		return changed, nil, err
	}
	if !e.mutable {
		return false, loss, nil
	}
	changed, err = b.erase(e.path, bucket.Stamp{Time: e.written}, tombstoneIfPresent)
	return changed, loss, err
}

// outranks reports whether a change in the bucket is later than ours. One from this box
// never is, whatever its clock has done since.
func outranks(theirs *bucket.Info, ours bucket.Stamp) bool {
	if theirs == nil {
		return false
	}
	if ours.Box == "" {
		return !theirs.Written.Time.Before(ours.Time)
	}
	return theirs.Written.Box != ours.Box && theirs.Written.Time.After(ours.Time)
}

func tombstoneOf(path string) string {
	return fmt.Sprintf("%s%x", tombstoneFolder, sha256.Sum256([]byte(path)))
}

// look returns a path's version and its tombstone, or nil for each that is absent.
func (b *backing) look(path string) (held, tombstone *bucket.Info, err error) {
	var second sync.WaitGroup
	var secondError error
	second.Go(func() { tombstone, secondError = b.stat(b.lifetime, tombstoneOf(path), bucket.Background) })
	held, err = b.stat(b.lifetime, path, bucket.Background)
	if second.Wait(); err == nil {
		err = secondError
	}
	return held, tombstone, err
}

// write makes the device's object the bucket's, unless the bucket has something later.
// The zero stamp only fills a gap. It reports whether other boxes may hold what is outdated now.
func (b *backing) write(t target, tenant string, stamp bucket.Stamp, fresh bool) (changed bool, err error) {
	object, err := b.local.Peek(t.local)
	if err != nil {
		return false, err
	}
	defer object.Close()
	labels, err := labelsOf(t, object, stamp)
	if err != nil {
		return false, err
	}
	if t.mutable && !stamp.Time.IsZero() {
		b.presence.remember(ownWriteKey(t, object.Created()), stamp.Time.UnixNano(), ownWriteTime)
	}
	prompt := func() bool { return fresh && time.Since(stamp.Time) < promptTime }
	if prompt() {
		if err := b.put(t, tenant, object, labels, bucket.Condition{}); err != nil || prompt() {
			return false, err
		}
		return false, b.yieldToTombstone(t, stamp)
	}
	for range maxConflicts {
		held, tombstone, err := b.look(t.path)
		switch {
		case err != nil:
			return false, err
		case tombstone != nil && stamp.Time.IsZero() && object.Created().After(tombstone.Written.Time):
			// The copy may be a later write, or have come from a bucket that was behind.
			return false, errDeleted
		case outranks(tombstone, stamp):
			return false, b.yieldTo(t, tombstone)
		case held == nil, b.isDamaged(t.path, *held):
		case !t.mutable && held.Size == object.Size():
			return false, b.renewIfOld(t, tenant, *held)
		case t.mutable && outranks(held, stamp):
			if held.CRC32C != labels.CRC32C && !stamp.Time.IsZero() {
				err = b.invalidate(t, held.Written.Time, false)
			}
			return false, err
		case t.mutable && held.CRC32C == labels.CRC32C && held.Written.Time.Equal(stamp.Time):
			// An earlier attempt got this far, and what it replaced is not known.
			return true, b.yieldToTombstone(t, stamp)
		}
		if err := b.put(t, tenant, object, labels, bucket.IfStill(held)); errors.Is(err, bucket.ErrChanged) {
			continue
		} else if err != nil {
			return false, err
		}
		// Without conditions, the put may have replaced a value that came after the look.
		changed = t.mutable && (held != nil && held.CRC32C != labels.CRC32C || b.ignoresConditions.Load())
		return changed, b.yieldToTombstone(t, stamp)
	}
	return false, bucket.ErrChanged
}

func labelsOf(t target, object *pagecache.Object, stamp bucket.Stamp) (labels bucket.Labels, err error) {
	if labels.Written, labels.Author = stamp, authorLabel(object); t.mutable {
		labels.Meta = object.Meta()
		sum, reader := newChecksum(labels), object.NewReader(0, object.Size())
		defer reader.Close()
		_, err = reader.WriteTo(sum)
		labels.CRC32C = sum.String()
	}
	return labels, err
}

// put sends an object, after all that it names.
func (b *backing) put(t target, tenant string, object *pagecache.Object, labels bucket.Labels, when bucket.Condition) error {
	if err := b.sendReferences(t, tenant, object); err != nil {
		return err
	}
	if err := b.send(t.path, bucket.Stored(object), labels, when); err != nil {
		return err
	}
	b.presence.forget(b.damageKey(t.path))
	return nil
}

func (b *backing) send(path string, content bucket.Content, labels bucket.Labels, when bucket.Condition) error {
	if content.Size > largeBytes {
		b.largeUploads <- struct{}{}
		defer func() { <-b.largeUploads }()
	}
	if err := b.wrote(b.bucket.Put(b.lifetime, b.prefix+path, content, labels, when)); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	b.uploaded.Add(1)
	return nil
}

// wrote passes on the outcome of a request that changes the bucket.
func (b *backing) wrote(err error) error {
	if err == nil {
		b.writes.Add(1)
		b.note(writesFail, nil)
	}
	return err
}

func (b *backing) sendReferences(t target, tenant string, object *pagecache.Object) error {
	space := b.spaces.find(t.local.Namespace)
	store := b.inBackground(tenant)
	// An entry of the first release does not name its tenant.
	if space == nil || store.path(space.Key(t.local.Name)) != t.path {
		return nil
	}
	checks, failed := errgroup.WithContext(b.lifetime)
	err := space.References(store, t.local.Name, object, func(anyOf ...Key) {
		if failed.Err() != nil {
			return
		}
		keys := make([]Key, len(anyOf))
		for i, key := range anyOf {
			keys[i] = key.clone()
		}
		b.referenceChecks <- struct{}{}
		checks.Go(func() error {
			defer func() { <-b.referenceChecks }()
			return b.requireAny(store, keys, object.Created())
		})
	})
	if isGone(err) {
		err = errIncomplete
	}
	return errors.Join(err, checks.Wait())
}

// requireAny is require for an object that may have any of some keys, and was named at a time.
func (b *backing) requireAny(store *BoundStore, keys []Key, named time.Time) (err error) {
	for _, key := range keys {
		if err = b.require(store, key); !errors.Is(err, errIncomplete) {
			return err
		}
	}
	for _, key := range keys {
		tombstone, _ := b.stat(b.lifetime, tombstoneOf(store.path(key)), bucket.Background)
		if tombstone != nil && tombstone.Written.Time.After(named) {
			return errNamesDeleted
		}
	}
	return err
}

// require returns once the bucket has an object that another names. It asks the bucket
// each time, since a lifecycle rule may have expired what this box once sent.
func (b *backing) require(store *BoundStore, key Key) error {
	t := store.target(key)
	defer b.busy.lock(t.local)()
	if err := b.work(t.local, attempt{}); err != nil && !errors.Is(err, errNoEntry) {
		return err
	}
	held, err := b.stat(b.lifetime, t.path, bucket.Background)
	switch {
	case err != nil:
		return err
	case b.isBehindOn(t.local): // It was deleted during the steps above. The next attempt finds its tombstone.
		return bucket.ErrChanged
	case held != nil && !b.isDamaged(t.path, *held):
		return b.renewIfOld(t, store.caller.Tenant, *held)
	}
	if len(b.origins) > 1 { // Another may have it.
		if object, err := store.Get(b.lifetime, key); err == nil {
			defer object.Close()
		} else if errors.Is(err, ErrUnavailable) {
			return fmt.Errorf("%w: %w", errIncomplete, err)
		}
	}
	if _, err = b.write(t, store.caller.Tenant, bucket.Stamp{}, false); isGone(err) || errors.Is(err, errDeleted) || bucket.IsHopeless(err) {
		return errIncomplete
	}
	return err
}

func (b *backing) yieldToTombstone(t target, stamp bucket.Stamp) error {
	tombstone, err := b.stat(b.lifetime, tombstoneOf(t.path), bucket.Background)
	if !outranks(tombstone, stamp) {
		return err
	}
	return b.yieldTo(t, tombstone)
}

// yieldTo gives way to a delete that is later than our write, and returns errDeleted. It
// queues the removal of the object, in case that has arrived.
func (b *backing) yieldTo(t target, tombstone *bucket.Info) error {
	return cmp.Or(b.invalidate(t, tombstone.Written.Time, true), errDeleted)
}

type tombstonePolicy int

const (
	tombstoneNever tombstonePolicy = iota
	tombstoneIfPresent
	tombstoneAlways
)

// erase removes a path's version unless that outranks the stamp, and reports whether it did.
func (b *backing) erase(path string, stamp bucket.Stamp, policy tombstonePolicy) (erased bool, err error) {
	var tombstoneError error
	if policy == tombstoneAlways {
		// Even without its tombstone, a delete is better done than not.
		tombstoneError = b.putTombstone(path, stamp)
	}
	for range maxConflicts {
		held, err := b.stat(b.lifetime, path, bucket.Background)
		if bucket.IsHopeless(err) || err == nil && (held == nil || outranks(held, stamp)) {
			return false, tombstoneError
		} else if err != nil {
			return false, err
		}
		if policy == tombstoneIfPresent {
			tombstoneError = b.putTombstone(path, stamp)
		}
		if err := b.wrote(b.bucket.Delete(b.lifetime, b.prefix+path, bucket.IfStill(held))); !errors.Is(err, bucket.ErrChanged) {
			return err == nil, errors.Join(err, tombstoneError)
		}
	}
	return false, bucket.ErrChanged
}

// putTombstone never moves one back in time.
func (b *backing) putTombstone(path string, stamp bucket.Stamp) error {
	path, stamp.Box = tombstoneOf(path), b.box
	for range maxConflicts {
		held, err := b.stat(b.lifetime, path, bucket.Background)
		if err != nil || held != nil && !held.Written.Time.Before(stamp.Time) {
			return err
		}
		err = b.bucket.Put(b.lifetime, b.prefix+path, bucket.Bytes(nil), bucket.Labels{Written: stamp}, bucket.IfStill(held))
		if !errors.Is(b.wrote(err), bucket.ErrChanged) {
			return err
		}
	}
	return bucket.ErrChanged
}
