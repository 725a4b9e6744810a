package origin

import (
	"bytes"
	"errors"
	"slices"

	"rackcache/pagecache"
)

// adoptBatch records are listed at a time.
const adoptBatch = 1024

// adoptOrphans hands the records of buckets that are no longer named to those that are.
// Nothing says whether a new endpoint is the same bucket, and nothing needs to: an entry
// carries the time of its change, so it is right to send it to any bucket. Upstreams inherit
// only from upstreams, likewise.
func (s *shared) adoptOrphans() error {
	for _, id := range s.recordedIDs(nil) {
		if id == purgesID || slices.ContainsFunc(s.origins, func(b *backing) bool { return b.id == id }) {
			continue
		}
		heirs, adopted := s.backings, 0
		if id.isUpstream() {
			heirs = s.upstreams
		}
		if len(heirs) == 0 {
			continue
		}
		upgraded := slices.IndexFunc(s.backings, func(b *backing) bool { return idOf(b.address.place()) == id })
		if upgraded >= 0 {
			heirs = s.backings[upgraded : upgraded+1]
		}
		for more := true; more; {
			records := s.local.List(backlogSpace.Key(id[:]), adoptBatch)
			for _, record := range records {
				wasEntry, err := s.adopt([]byte(record.Name), heirs)
				if err != nil {
					return err
				} else if wasEntry {
					adopted++
				}
			}
			// With several devices, a delete could otherwise outlast a crash that the copy does not.
			err := s.local.Sync()
			for _, record := range records {
				err = errors.Join(err, s.local.Delete(backlogSpace.Key([]byte(record.Name))))
			}
			if more = len(records) == adoptBatch; err != nil {
				return err
			}
		}
		if adopted > 0 && upgraded < 0 && !id.isUpstream() {
			s.logger.Warn("the backlog of a bucket that is no longer named goes to those that are", "entries", adopted)
		}
	}
	return nil
}

// recordedIDs returns the ids with a prefix that the device has records of.
func (s *shared) recordedIDs(prefix []byte) (ids []bucketID) {
	switch {
	case s.local.Count(backlogSpace.Key(prefix)) == 0:
		return nil
	case len(prefix) == len(bucketID{}):
		return []bucketID{bucketID(prefix)}
	}
	for next := range 256 {
		ids = append(ids, s.recordedIDs(append(slices.Clip(prefix), byte(next)))...)
	}
	return ids
}

func (s *shared) adopt(name []byte, heirs []*backing) (wasEntry bool, err error) {
	record, err := s.local.Peek(backlogSpace.Key(name))
	if err != nil {
		return false, unlessGone(err)
	}
	defer record.Close()
	e, l, rest := entry{task: task(record.Size())}, lane(name[len(bucketID{})]), name[len(bucketID{})+1:]
	switch meta := record.Meta(); {
	case len(meta) > 0 && meta[0] != 0: // The first release's.
		e.path, e.written, l, rest = string(meta), record.Created(), uploadLane, name[len(bucketID{}):]
		if e.task == remove {
			l = changeLane
		}
	case l == staleLane:
		pairs, err := record.AppendTo(nil)
		for _, b := range heirs {
			err = errors.Join(err, b.addStale(decodeStale(pairs)))
		}
		return false, err
	case l >= queueLanes || !e.decode(meta):
		return false, nil
	}
	var sound bool
	if e.local, sound = pagecache.ParseKey(bytes.Clone(rest)); !sound {
		return false, nil
	}
	for _, b := range heirs {
		if own, _ := b.entryOf(e.local); own == nil || own.written.Before(e.written) {
			err = errors.Join(err, b.enqueue(&e, l))
		}
	}
	return true, err
}

// unlessGone keeps an error of the device only if the object may be readable later.
func unlessGone(err error) error {
	if isGone(err) {
		return nil
	}
	return err
}

func isGone(err error) bool {
	return !errors.Is(err, pagecache.ErrUnavailable) && (errors.Is(err, pagecache.ErrNotFound) || errors.Is(err, pagecache.ErrLost))
}

// countEntries counts the records of all buckets, but for their cursors.
func (s *shared) countEntries() (count int) {
	for _, id := range s.recordedIDs(nil) {
		if !id.isUpstream() {
			count += s.local.Count(backlogSpace.Key(id[:])) - s.local.Count(id.record(stateLane, nil))
		}
	}
	return count
}
