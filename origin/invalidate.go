package origin

import (
	"errors"
	"strconv"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

// invalidate acts on the news, from this bucket, that another box has deleted or replaced
// a key at some time. It drops the device's copy and this box's backlog for the key,
// unless those are later. It also has older versions withdrawn from the other buckets,
// which may be behind, and from this one if this box may have sent one.
func (b *backing) invalidate(t target, at time.Time, maybeSent bool) error {
	if err := b.supersede(t, at); err != nil {
		return err
	}
	b.forgetCopies(t)
	// The device does not know when a copy that came from a bucket was written, only when it
	// came. So one that seems later is compared with the bucket's.
	outdated, err := b.outdatedCopy(t, at)
	if err != nil {
		return err
	}

	defer b.keys.Lock(t.local.Name).Unlock()
	entries := make([]*entry, len(b.backings))
	for i, other := range b.backings {
		if entries[i], err = other.entryOf(t.local); err != nil && !errors.Is(err, errNoEntry) {
			return err
		}
		// An entry of that very time is the notice's own change, which another bucket has yet to take.
		if e := entries[i]; e != nil && e.task != withdraw && !e.written.Before(at) {
			return nil
		}
	}
	created, present, err := b.createdAt(t.local)
	if err != nil {
		return err
	}
	if nanoseconds, ours := b.presence.recall(ownWriteKey(t, created)); present && ours && nanoseconds > at.UnixNano() {
		if !created.Equal(outdated) {
			return nil
		}
		// The earlier change has overtaken our write, which is sent again.
		return b.enqueue(&entry{target: t, task: replace, written: time.Unix(0, nanoseconds)}, uploadLane)
	}
	drop := present && (created.Before(at) || created.Equal(outdated))
	for i, other := range b.backings {
		e := entries[i]
		switch {
		case e != nil && (e.task == remove || e.task == withdraw && !e.written.Before(at)):
		case e != nil, other != b, drop, maybeSent:
			err = errors.Join(err, other.enqueue(&entry{target: t, task: withdraw, written: at}, changeLane))
		}
	}
	// A download that began before the entries above may bring an older version.
	if b.forgetCopies(t); err != nil {
		return err
	}
	if now, present, err := b.createdAt(t.local); err != nil || !present || !drop && now.Equal(created) {
		return err
	}
	return b.local.Delete(t.local)
}

// ownWriteTime is for how long the box remembers when a client wrote a value that it has sent. It
// covers a request of another box that stalls, and then the notice of it.
const ownWriteTime = 10 * time.Minute

// ownWriteKey names one version on the device in the presence table.
func ownWriteKey(t target, created time.Time) string {
	return t.path + "\x00" + strconv.FormatInt(created.UnixNano(), 36)
}

func (s *shared) createdAt(local pagecache.Key) (created time.Time, present bool, err error) {
	object, err := s.local.Peek(local)
	if err != nil {
		return time.Time{}, false, unlessGone(err)
	}
	defer object.Close()
	return object.Created(), true, nil
}

// outdatedCopy returns when the device's copy was made, if that is after a change and the
// copy is not the bucket's current version all the same.
func (b *backing) outdatedCopy(t target, at time.Time) (created time.Time, err error) {
	object, err := b.local.Peek(t.local)
	if err != nil {
		return time.Time{}, unlessGone(err)
	}
	defer object.Close()
	if object.Created().Before(at) {
		return time.Time{}, nil
	}
	held, err := b.stat(b.lifetime, t.path, probeLimits)
	if err != nil {
		return time.Time{}, err
	}
	if held != nil && !held.Written.Time.Before(at) {
		if same, err := isSame(object, *held); same || unlessGone(err) != nil {
			return time.Time{}, err
		}
	}
	return object.Created(), nil
}

// isSame goes by the size alone for a version without a checksum, such as a blob.
func isSame(object *pagecache.Object, held bucket.Info) (bool, error) {
	if held.Size != object.Size() || held.CRC32C == "" {
		return held.Size == object.Size(), nil
	}
	labels, err := labelsOf(target{mutable: true}, object, bucket.Stamp{})
	return labels.CRC32C == held.CRC32C && err == nil, err
}
