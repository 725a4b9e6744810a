package origin

import (
	"bytes"
	"errors"

	"rackcache/pagecache"
)

// replicationQueue is the backlog: an entry, which is a small object, for each key that a bucket is behind
// on. So the backlog is as durable as the uploads, and bounded with the index.
//
//	name:  the bucket's id, then the object's key as it is stored
//	meta:  the object's path in the bucket
//	size:  the task, which the index then knows without a read
var replicationQueue = pagecache.NewOrderedNamespace("backlog")

// A task is what a bucket has to be told.
type task int64

const (
	add     task = iota // an object that never changes, so any copy is as good
	replace             // an object of which the bucket may have an older value
	remove
)

type backlog struct {
	*shared
	// Locks make a change of an object and of its queue entries one step.
	Locks
}

func (b *backing) queueKey(local pagecache.Key) pagecache.Key {
	return replicationQueue.Key(local.Append(bytes.Clone(b.id[:])))
}

func (l *backlog) enqueue(local pagecache.Key, path string, work task) (err error) {
	for _, b := range l.backings {
		err = errors.Join(err, l.local.Put(b.queueKey(local), []byte(path), make([]byte, work)))
		b.wake()
	}
	return err
}

func (b *backing) wake() {
	select {
	case b.queued <- struct{}{}:
	default:
	}
}

func (l *backlog) length(b *backing) int { return l.local.Count(replicationQueue.Key(b.id[:])) }

// outdates reports whether what the bucket has under a key must not be read.
func (l *backlog) outdates(b *backing, local pagecache.Key) bool {
	work, queued := l.local.PeekSize(b.queueKey(local))
	return queued && task(work) != add
}

// parse returns nil for the entry of a bucket that is no longer in use.
func (l *backlog) parse(name []byte) (*backing, pagecache.Key) {
	for _, b := range l.backings {
		if rest, ours := bytes.CutPrefix(name, b.id[:]); ours {
			if local, ok := pagecache.ParseKey(rest); ok {
				return b, local
			}
		}
	}
	return nil, pagecache.Key{}
}

// Keeps implements pagecache.Keeper. An entry outlives its object only to keep
// an older value in the bucket from coming back.
func (l *backlog) Keeps(name []byte, size int64) bool {
	b, local := l.parse(name)
	if b == nil || task(size) != add {
		return b != nil
	}
	_, present := l.local.PeekSize(local)
	return present
}

// Evicted implements pagecache.Keeper.
func (l *backlog) Evicted(name []byte) {
	if b, _ := l.parse(name); b != nil {
		l.countLoss(b, errReclaimed)
	}
}

var errReclaimed = errors.New("it left the device first")

func (s *shared) countLoss(b *backing, cause error) {
	// An outage must not flood the log: report the 1st, 2nd, 4th...
	if count := b.lost.Add(1); count&(count-1) == 0 {
		s.logger.Warn("an upload never reached a bucket", "bucket", b.address, "error", cause, "so_far", count)
	}
}
