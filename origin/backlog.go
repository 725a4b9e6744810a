package origin

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"rackcache/pagecache"
)

// backlogSpace holds all that the device knows of the buckets. A name is a bucket's id, a
// lane, and a rest. Most of it is the replication queue: an entry, which is a small object,
// for each key that a bucket is behind on. So the backlog is as durable as the uploads.
//
//	rest:  the object's key as it is stored
//	size:  the task, which the index then knows without a read
//	meta:  0        1                  9                 10
//	       +--------+------------------+-----------------+--------+------+
//	       | zero   | Unix nanoseconds | tenant's length | tenant | path |
//	       +--------+------------------+-----------------+--------+------+
//
// The first release had no lanes, and only the path as metadata.
var backlogSpace = pagecache.NewOrderedNamespace("backlog")

// A lane is a part of a bucket's records.
type lane byte

const (
	// uploadLane has the objects that are new, as far as this box knows.
	uploadLane lane = iota
	// changeLane has the deletes, and the values that replaced one on this box. Other boxes
	// wait to hear of those, so they do not queue behind the uploads.
	changeLane
	// staleLane and stateLane are no queues. See staleSet and journal.
	staleLane
	stateLane

	queueLanes = changeLane + 1
)

// A task is what a bucket has to be told. The numbers are stored.
type task int64

const (
	add     task = iota // an object that never changes, so any copy is as good
	replace             // an object of which the bucket may have an older value
	remove
	confirm  // as add, but the device had it before, so the bucket probably has it too
	withdraw // another box has made a change: remove an older version, if one is there
	announce // a purge of pages, which only other boxes need to hear of
	tasks
)

func (t task) writes() bool { return t == add || t == replace || t == confirm }

// hides reports whether a bucket may hold a version that is outdated until the task is done.
func (t task) hides() bool { return t == replace || t == remove || t == withdraw }

// An entry is a task for one key and one bucket.
type entry struct {
	target
	task   task
	tenant string
	// written is when the client made the change. It orders the changes of all boxes.
	written time.Time

	// lane and version are set once the entry is stored. A later entry of the same key
	// takes its place, and has another version.
	lane    lane
	version time.Time
}

const fixedEntryBytes = 10

func (e *entry) encode() []byte {
	meta := binary.BigEndian.AppendUint64(make([]byte, 1, fixedEntryBytes+len(e.tenant)+len(e.path)), uint64(e.written.UnixNano()))
	return append(append(append(meta, byte(len(e.tenant))), e.tenant...), e.path...)
}

func (e *entry) decode(meta []byte) (sound bool) {
	if len(meta) < fixedEntryBytes || meta[0] != 0 || len(meta) < fixedEntryBytes+int(meta[9]) {
		return false
	}
	names := string(meta[fixedEntryBytes:])
	e.written, e.tenant, e.path = time.Unix(0, int64(binary.BigEndian.Uint64(meta[1:]))), names[:meta[9]], names[meta[9]:]
	return true
}

func (id bucketID) record(l lane, rest []byte) pagecache.Key {
	return backlogSpace.Key(append(append(append(make([]byte, 0, len(id)+1+len(rest)), id[:]...), byte(l)), rest...))
}

func (id bucketID) entryKey(l lane, local pagecache.Key) pagecache.Key {
	return backlogSpace.Key(local.Append(id.record(l, nil).Name))
}

// parseRecord returns a nil bucket for a record of one that is not in use.
func (s *shared) parseRecord(name []byte) (*backing, lane, []byte) {
	for _, b := range s.origins {
		if rest, ours := bytes.CutPrefix(name, b.id[:]); ours && len(rest) > 0 {
			return b, lane(rest[0]), rest[1:]
		}
	}
	return nil, 0, nil
}

var errNoEntry = errors.New("the entry is gone")

// readEntry returns errNoEntry, or the device's passing error.
func (b *backing) readEntry(l lane, local pagecache.Key) (*entry, error) {
	record, err := b.local.Peek(b.id.entryKey(l, local))
	if errors.Is(err, pagecache.ErrUnavailable) {
		return nil, err
	} else if err != nil {
		return nil, errNoEntry
	}
	defer record.Close()
	e := &entry{task: task(record.Size()), lane: l, version: record.Created()}
	if !e.decode(record.Meta()) {
		return nil, errNoEntry
	}
	e.local, e.mutable = local, e.task == replace
	return e, nil
}

// entryOf returns a key's entry in either lane. A crash can leave one in each, and then
// the older is removed.
func (b *backing) entryOf(local pagecache.Key) (*entry, error) {
	upload, err := b.readEntry(uploadLane, local)
	change, changeError := b.readEntry(changeLane, local)
	switch {
	case errors.Is(err, errNoEntry):
		return change, changeError
	case err != nil, errors.Is(changeError, errNoEntry):
		return upload, err
	case changeError != nil:
		return nil, changeError
	case upload.version.After(change.version):
		return upload, b.local.Delete(b.id.entryKey(changeLane, local))
	}
	return change, b.local.Delete(b.id.entryKey(uploadLane, local))
}

func (b *backing) taskOf(l lane, local pagecache.Key) (work task, queued bool) {
	size, queued := b.local.PeekSize(b.id.entryKey(l, local))
	return task(size), queued
}

// enqueue makes an entry the key's only one. It needs the key's lock.
func (b *backing) enqueue(e *entry, l lane) error {
	b.releases.revoke(e.local)
	if err := b.local.Put(b.id.entryKey(l, e.local), e.encode(), make([]byte, e.task)); err != nil {
		return err
	}
	if signal(b.senders[l].wake); l == uploadLane {
		b.offerRelease(e)
	}
	other := uploadLane + changeLane - l
	if _, queued := b.taskOf(other, e.local); queued {
		return b.local.Delete(b.id.entryKey(other, e.local))
	}
	return nil
}

// dequeue removes an entry, unless another has taken its place. A loss, if there is one, is counted
// first, so that whoever sees an empty backlog also sees all that it has lost.
func (b *backing) dequeue(e *entry, loss error) error {
	defer b.keys.Lock(e.local.Name).Unlock()
	current, err := b.readEntry(e.lane, e.local)
	if errors.Is(err, errNoEntry) || err == nil && !current.version.Equal(e.version) {
		return nil
	} else if err != nil {
		return err
	}
	if b.releases.revoke(e.local); loss != nil {
		b.countLoss(e.local, loss)
	}
	return b.local.Delete(b.id.entryKey(e.lane, e.local))
}

// replicate queues a client's change for every bucket. It needs the key's lock.
func (s *shared) replicate(e entry, replacedLocally bool) (err error) {
	for _, b := range s.origins {
		if !b.takes(&e) {
			continue
		}
		upload, uploading := b.taskOf(uploadLane, e.local)
		_, changing := b.taskOf(changeLane, e.local)
		ours, l := e, uploadLane
		switch {
		case e.task == confirm && uploading:
			ours.task = upload
		// A value that was still to be uploaded has been seen by no other box.
		case !e.task.writes(), e.task == replace && (changing || replacedLocally && !uploading):
			l = changeLane
		}
		err = errors.Join(err, b.enqueue(&ours, l))
	}
	s.forgetCopies(e.target)
	return err
}

// forgetCopies keeps what the buckets have said of a key, or are sending, from being used.
func (s *shared) forgetCopies(t target) {
	s.flights.outdate(t.local)
	s.presence.forget(t.path)
}

func (b *backing) length(l lane) int { return b.local.Count(b.id.record(l, nil)) }

func (b *backing) queued() int { return b.length(uploadLane) + b.length(changeLane) }

// isBehindOn reports whether the bucket has yet to take this box's delete or value for a
// key, so that what it has must not be read.
func (b *backing) isBehindOn(local pagecache.Key) bool {
	for l := range queueLanes {
		if work, queued := b.taskOf(l, local); queued && (work == replace || work == remove) {
			return true
		}
	}
	return false
}

var errEvicted = errors.New("it left the device first")

func (b *backing) countLoss(local pagecache.Key, cause error) {
	if b.readOnly() {
		return
	}
	b.due.expire(local) // Its next use sends it, if it is still here.
	// An outage must not flood the log: report the 1st, 2nd, 4th...
	if count := b.lost.Add(1); count&(count-1) == 0 {
		b.logger.Warn("an upload never reached a bucket", "bucket", b.address, "error", cause, "so_far", count)
	}
}
