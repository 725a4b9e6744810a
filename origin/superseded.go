package origin

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"io"
	"slices"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// An upstream cannot be told of a delete or a new value, so the box remembers the keys whose
// value there is superseded, and never asks for them again. It uses a bucket's means: a change
// queues an entry, which keeps the key from being read, and then the key goes into the staleSet,
// which for an upstream is never swept. The times there are not compared with the upstream's,
// which may give none, or renew them at each read.
//
// Most uploads follow a miss. So a key goes into the set only if it was deleted, or if the upstream
// turns out to have another value.

var errTooManySuperseded = errors.New("more of its results were replaced or purged here than this box can remember, so only its blobs are read")

// takes reports whether a change needs an entry for this origin.
func (b *backing) takes(e *entry) bool {
	return !b.readOnly() || e.task.hides() && b.mayHold(e.path)
}

// withholds reports whether what the upstream has for a key must not be read. The entry is
// looked at first, as it goes only once the set has the key.
func (u *upstream) withholds(t target) bool {
	return u.isQueued(t.local) || !u.stale.before(t).IsZero()
}

func (u *upstream) isQueued(local pagecache.Key) bool {
	_, uploading := u.taskOf(uploadLane, local)
	_, changing := u.taskOf(changeLane, local)
	// An entry that changes lanes is put before it is deleted, so it may have passed the first look.
	_, moved := u.taskOf(uploadLane, local)
	return uploading || changing || moved
}

// Superseded reports whether an upstream's value of a key is known to be deleted or replaced
// here. A caller that has other keys to try for the same value should then not try them.
func (s *BoundStore) Superseded(key Key) bool {
	if len(s.upstreams) == 0 || key.Space.Path == nil {
		return false
	}
	t := s.target(key)
	for _, b := range s.upstreams {
		if b.upstream.isQueued(t.local) || b.stale.hasPath(t.path) {
			return true
		}
	}
	return false
}

// Withheld is Superseded, but also true of a key that may be among those which the box could not
// remember by name. A copy of an upstream's value must then not be stored from elsewhere either.
func (s *BoundStore) Withheld(key Key) bool {
	if len(s.upstreams) == 0 || key.Space.Path == nil {
		return false
	}
	t := s.target(key)
	return slices.ContainsFunc(s.upstreams, func(b *backing) bool { return b.mayHold(t.path) && b.upstream.withholds(t) })
}

// work does the task of an entry, and removes the entry.
func (u *upstream) work(e *entry, a attempt) (err error) {
	superseded := true
	if e.task != remove && !a.last {
		if superseded, err = u.hasOtherValue(e); err != nil {
			return err
		}
		_ = u.wrote(nil) // From now on, another entry's failure is its own.
	}
	if superseded {
		err = u.addStale([]staleKey{{pathFingerprint(e.path), e.written.UnixNano()}})
	} else if e.task == replace && u.stale.settle(e.path, e.written) {
		signal(u.compactor.wake)
	}
	if err == nil {
		err = u.dequeue(e, nil)
	}
	return err
}

// hasOtherValue reports whether the upstream has the key, with anything but a client's new value.
// The two are the same after an import of the upstream's own files.
func (u *upstream) hasOtherValue(e *entry) (bool, error) {
	ctx := bucket.WithVia(u.lifetime, u.viaName)
	held, err := u.backing.stat(ctx, e.path, bucket.Background)
	if held == nil {
		return false, err
	}
	object, err := u.local.Peek(e.local)
	if err != nil {
		return true, unlessGone(err)
	}
	defer object.Close()
	if e.task != replace || object.Size() != held.Size {
		return true, nil
	}
	reply, err := u.get(ctx, e.path, bucket.Background)
	if errors.Is(err, bucket.ErrNoKey) {
		return true, nil
	} else if err != nil {
		return false, err
	}
	defer reply.Close()
	reader := object.NewReader(0, object.Size())
	defer reader.Close()
	theirs, ours := sha256.New(), sha256.New()
	if _, err := io.Copy(theirs, reply); err != nil {
		return false, err
	}
	_, err = reader.WriteTo(ours)
	return err != nil || !bytes.Equal(theirs.Sum(nil), ours.Sum(nil)), nil
}

// supersede acts, for the upstreams, on the news that another box has deleted or replaced a key.
func (s *shared) supersede(t target, at time.Time) (err error) {
	if len(s.upstreams) == 0 {
		return nil
	}
	defer s.keys.Lock(t.local.Name).Unlock()
	e := &entry{target: t, task: withdraw, written: at}
	for _, b := range s.upstreams {
		if work, queued := b.taskOf(changeLane, t.local); b.takes(e) && (!queued || work != remove) {
			err = errors.Join(err, b.enqueue(e, changeLane))
		}
	}
	return err
}
