package origin

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

const (
	// A staleKey is stored as its two numbers, big-endian, with many to a record. A Keeper
	// saves only objects without extents, and in the smallest store those end at 16 KiB.
	staleKeyBytes, staleKeysPerRecord = 16, 512
	// The set may fill a sixteenth of the device. maxStaleKeys bound its RAM at about 10 MB.
	staleShare, maxStaleKeys = 16, 1 << 18
	// More than maxStaleRecords are merged into as few as can hold the set.
	maxStaleRecords = 8 * maxStaleKeys / staleKeysPerRecord

	sweepPause = 250 * time.Millisecond
	// sweepRest times as long as a sweep took passes before the next, as each lists the whole bucket.
	sweepRest = 4
)

// A staleKey says that a bucket's version of a key is outdated if it is older than a time.
type staleKey struct {
	fingerprint fingerprint
	nanoseconds int64
}

// A fingerprint is even for a path. It is odd for a key on the device, which is all that
// is known of an entry that reclaim has evicted. A sweep finds only paths.
type fingerprint uint64

// everyValue stands for all mutable keys. It takes in what the set has no room for.
const everyValue fingerprint = 1

func fingerprintOf(text []byte) fingerprint {
	sum := sha256.Sum256(text)
	return fingerprint(binary.BigEndian.Uint64(sum[:]))
}

func pathFingerprint(path string) fingerprint        { return fingerprintOf([]byte(path)) &^ 1 }
func keyFingerprint(local pagecache.Key) fingerprint { return fingerprintOf(local.Append(nil)) | 1 }

// A staleSet is what remains of the entries that the backlog had no room for. This box does
// not serve the versions that it names, and a sweep removes them once the bucket is back.
type staleSet struct {
	// unsaved says that the device's records differ from the set.
	unsaved atomic.Bool
	// saving is held while the records are changed.
	saving sync.Mutex

	mu    sync.Mutex // guards the fields below
	times map[fingerprint]int64
	paths int // how many of them are even
}

func (s *shared) staleLimit() int {
	return min(int(s.capacity/staleShare/staleKeyBytes), maxStaleKeys)
}

// merge reports whether some keys did not fit, and have raised everyValue instead.
func (s *staleSet) merge(keys []staleKey, limit int) (overflowed bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.times == nil {
		s.times = map[fingerprint]int64{}
	}
	for _, k := range keys {
		if _, known := s.times[k.fingerprint]; !known && len(s.times) >= limit {
			k.fingerprint, overflowed = everyValue, true
		} else if !known && k.fingerprint&1 == 0 {
			s.paths++
		}
		s.times[k.fingerprint] = max(s.times[k.fingerprint], k.nanoseconds)
	}
	return overflowed
}

// before returns the time before which a version is stale, or the zero time.
func (s *staleSet) before(t target) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.times) == 0 {
		return time.Time{}
	}
	nanoseconds := s.times[pathFingerprint(t.path)]
	if t.mutable {
		nanoseconds = max(nanoseconds, s.times[keyFingerprint(t.local)], s.times[everyValue])
	}
	if nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(0, nanoseconds)
}

func (s *staleSet) hasPath(path string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.paths > 0 && s.times[pathFingerprint(path)] != 0
}

// overflow returns the time of everyValue, or zero.
func (s *staleSet) overflow() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.times[everyValue]
}

func (s *staleSet) unswept() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.paths
}

func (s *staleSet) snapshot() map[fingerprint]int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.times)
}

// forget removes the paths that have not changed since a snapshot.
func (s *staleSet) forget(swept map[fingerprint]int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f, nanoseconds := range swept {
		if f&1 == 0 && s.times[f] == nanoseconds {
			delete(s.times, f)
			s.paths--
		}
	}
	s.unsaved.Store(true)
}

// settle removes a path of which the bucket now has a version of that time, or none.
func (s *staleSet) settle(path string, written time.Time) (emptied bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.paths == 0 {
		return false
	}
	f := pathFingerprint(path)
	if nanoseconds, known := s.times[f]; known && nanoseconds <= written.UnixNano() {
		delete(s.times, f)
		s.paths--
	}
	if s.paths == 0 {
		s.unsaved.Store(true)
	}
	return s.paths == 0
}

func decodeStale(data []byte) (keys []staleKey) {
	for ; len(data) >= staleKeyBytes; data = data[staleKeyBytes:] {
		keys = append(keys, staleKey{fingerprint(binary.BigEndian.Uint64(data)), int64(binary.BigEndian.Uint64(data[8:]))})
	}
	return keys
}

// addStale returns once the keys are durable.
func (b *backing) addStale(keys []staleKey) error {
	if len(keys) == 0 {
		return nil
	}
	name, first := rand.Text(), b.stale.overflow() == 0
	overflowed := b.stale.merge(keys, b.staleLimit())
	if overflowed && first && b.readOnly() {
		b.logger.Error("an upstream is out of date", "bucket", b.address, "error", errTooManySuperseded)
	} else if overflowed && first {
		b.logger.Error("more changes wait for a bucket than this box can remember; it will serve no value from that bucket that is older than they are", "bucket", b.address)
	}
	if overflowed {
		// One record for everyValue, under a fixed name, keeps the device's share bounded.
		for i := range keys {
			keys[i].fingerprint = everyValue
		}
		b.stale.merge(keys, math.MaxInt)
		name, keys = "all", []staleKey{{everyValue, b.stale.overflow()}}
	} else if b.length(staleLane) > min(maxStaleRecords, b.staleLimit()/64) {
		b.stale.unsaved.Store(true)
		return b.saveStale()
	}
	b.stale.saving.Lock()
	defer b.stale.saving.Unlock()
	return b.writeStale(name, keys)
}

func (b *backing) writeStale(name string, keys []staleKey) error {
	for chunk := range slices.Chunk(keys, staleKeysPerRecord) {
		var data []byte
		for _, k := range chunk {
			data = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(data, uint64(k.fingerprint)), uint64(k.nanoseconds))
		}
		if err := b.local.Put(b.id.record(staleLane, []byte(name)), nil, data); err != nil {
			return err
		}
		name = rand.Text()
	}
	return b.local.Sync()
}

// saveStale writes the whole set in place of its records, if those differ from it.
func (b *backing) saveStale() (err error) {
	b.stale.saving.Lock()
	defer b.stale.saving.Unlock()
	if !b.stale.unsaved.Swap(false) {
		return nil
	}
	old := b.local.List(b.id.record(staleLane, nil), math.MaxInt32)
	var keys []staleKey
	for f, nanoseconds := range b.stale.snapshot() {
		keys = append(keys, staleKey{f, nanoseconds})
	}
	if err := b.writeStale(rand.Text(), keys); err != nil {
		b.stale.unsaved.Store(true)
		return err
	}
	for _, record := range old {
		err = errors.Join(err, b.local.Delete(backlogSpace.Key([]byte(record.Name))))
	}
	return err
}

func (b *backing) loadStale() error {
	for _, listed := range b.local.List(b.id.record(staleLane, nil), math.MaxInt32) {
		data, err := b.readRecord(backlogSpace.Key([]byte(listed.Name)))
		if isGone(err) { // Damage has taken keys that cannot be named.
			b.stale.merge([]staleKey{{everyValue, listed.Created.UnixNano()}}, math.MaxInt)
			b.stale.unsaved.Store(true)
		} else if err != nil {
			return err
		}
		b.stale.merge(decodeStale(data), b.staleLimit())
	}
	return b.saveStale()
}

func (s *shared) readRecord(key pagecache.Key) ([]byte, error) {
	record, err := s.local.Peek(key)
	if err != nil {
		return nil, err
	}
	defer record.Close()
	return record.AppendTo(nil)
}

// sweep removes the stale versions from the bucket, whenever there are some and it works.
// Only a listing leads from a fingerprint back to its path.
func (b *backing) sweep() {
	for wait := sweepPause; pause(b.lifetime, wait); {
		if wait = sweepPause; b.stale.unswept() == 0 || b.failing() || b.down() {
			continue
		}
		began, stale := time.Now(), b.stale.snapshot()
		var failure error
		err := b.bucket.List(b.lifetime, b.prefix, "", bucket.Background, func(key string) bool {
			path := strings.TrimPrefix(key, b.prefix)
			if nanoseconds, found := stale[pathFingerprint(path)]; found {
				// Without the box's name, a value that this box has written since is spared too.
				_, failure = b.erase(path, bucket.Stamp{Time: time.Unix(0, nanoseconds)}, tombstoneIfPresent)
			}
			return failure == nil
		})
		if err == nil && failure == nil {
			b.stale.forget(stale)
			signal(b.compactor.wake)
		}
		wait += sweepRest * time.Since(began)
	}
}
