package pagecache

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
)

// errMoved says that a record is no longer where it was looked for.
var errMoved = errors.New("look it up again")

// readFailed decides what a failed read of a record means. Bytes that fail their checksum
// are damage, and the record is forgotten. A read error is not: the record stays.
func (d *drive) readFailed(key layout.Key, e index.Entry, cause error) error {
	f := d.Fingerprint(key)
	switch {
	case errors.Is(cause, pagelog.ErrReclaimed):
		if d.index.RemoveAt(f, e.Position) {
			d.store.removals.Note(f, CauseUnknown)
		}
	case errors.Is(cause, layout.ErrCorrupt):
		d.noteEviction(f)
		if d.index.RemoveAt(f, e.Position) {
			d.reportDamage(e.Position, cause)
			d.reclaimer.queueTombstone(bytes.Clone(key))
		}
	default:
		if !errors.Is(cause, pagelog.ErrDeviceDown) {
			d.suspect(f, bytes.Clone(key), e.Position, e.HeaderBytes+e.DataBytes(), cause)
		}
		if count := d.store.counters.failedReads.Add(1); isPowerOfTwo(count) {
			d.logger.Error("a record cannot be read at present; it is kept", "device_offset", d.log.DeviceOffset(e.Position), "error", cause, "so_far", count)
		}
		return fmt.Errorf("%w: %w", ErrUnavailable, cause)
	}
	return errMoved
}

// isPowerOfTwo picks the 1st, 2nd, 4th... of some events, so that they cannot flood the log.
func isPowerOfTwo(count int64) bool { return count&(count-1) == 0 }

func (d *drive) reportDamage(at layout.Position, cause error) {
	d.store.removals.Forget()
	if count := d.store.counters.damaged.Add(1); isPowerOfTwo(count) {
		d.logger.Error("a record cannot be read; its object is now a miss", "device_offset", d.log.DeviceOffset(at), "error", cause, "so_far", count)
	}
}

func (d *drive) reportScan(listing *pagelog.Listing) {
	d.store.removals.Forget()
	if listing.Slot == layout.NoSlot {
		d.store.counters.damaged.Add(1)
		d.logger.Error("a whole page is destroyed; its objects are misses, and values that it replaced or deleted may be served again", "error", listing.Damage)
		return
	}
	d.logger.Warn("a page's summary is damaged; its records were found by a scan", "device_offset", d.SlotOffset(listing.Slot), "error", listing.Damage)
}

const (
	// maxUnreadable records are tracked. More than that is a fault of the whole device, and
	// the others just go on failing when they are read.
	maxUnreadable = 4096
	// A record is given up after it has failed for this many stall thresholds, a minute
	// by default, on a device that otherwise worked. It is tried this often in each.
	unreadableThresholds, triesPerThreshold = 3, 80
)

// unreadableRecords lie in sectors that fail while the rest of the device works. That may
// be a bad spot, or may pass. Their objects count as absent, so that clients upload them
// again, until a read succeeds.
type unreadableRecords struct {
	count atomic.Int32 // of records, so that lookups need no lock while there are none

	mu       sync.Mutex // guards the fields below
	records  map[layout.Fingerprint]*unreadableRecord
	retrying bool
	stopping chan struct{}
	stopped  bool
	retrier  sync.WaitGroup
}

type unreadableRecord struct {
	key      layout.Key // nil if only reclaim has met it
	position layout.Position
	bytes    int
	tries    atomic.Int32
}

func (u *unreadableRecord) hopeless() bool {
	return u.tries.Load() >= unreadableThresholds*triesPerThreshold
}

// suspect tracks a record that cannot be read, and reports whether there is hope for it.
func (d *drive) suspect(f layout.Fingerprint, key layout.Key, at layout.Position, recordBytes int, cause error) bool {
	u := &d.unreadable
	u.mu.Lock()
	defer u.mu.Unlock()
	if known := u.records[f]; known != nil && known.position == at {
		return !known.hopeless()
	}
	if len(u.records) >= maxUnreadable || u.stopped {
		return true
	}
	if u.records == nil {
		u.records, u.stopping = map[layout.Fingerprint]*unreadableRecord{}, make(chan struct{})
	}
	u.records[f] = &unreadableRecord{key: key, position: at, bytes: recordBytes}
	if u.count.Store(int32(len(u.records))); !u.retrying {
		d.logger.Warn("some sectors cannot be read; their objects are misses until they can", "device_offset", d.log.DeviceOffset(at), "error", cause)
		u.retrying = true
		u.retrier.Go(d.retryUnreadable)
	}
	return true
}

func (u *unreadableRecords) find(f layout.Fingerprint, at layout.Position) *unreadableRecord {
	if u.count.Load() == 0 {
		return nil
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if record := u.records[f]; record != nil && record.position == at {
		return record
	}
	return nil
}

func (u *unreadableRecords) remove(f layout.Fingerprint, record *unreadableRecord) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.records[f] == record {
		delete(u.records, f)
		u.count.Store(int32(len(u.records)))
	}
}

func (u *unreadableRecords) stop() {
	u.mu.Lock()
	if u.stopped = true; u.stopping != nil {
		close(u.stopping)
	}
	u.mu.Unlock()
	u.retrier.Wait()
}

// reread tries an unreadable record again, and forgets the trouble if that works.
func (d *drive) reread(f layout.Fingerprint, record *unreadableRecord) error {
	buffer := d.store.buffers.Get(pagelog.BufferBytes(record.bytes))
	defer buffer.Release()
	_, err := d.log.Read(buffer.Bytes, record.position, record.bytes)
	if err == nil || errors.Is(err, pagelog.ErrReclaimed) {
		d.unreadable.remove(f, record)
		return nil
	}
	return err
}

// retryUnreadable runs for as long as there are unreadable records.
func (d *drive) retryUnreadable() {
	u := &d.unreadable
	for {
		u.mu.Lock()
		records := maps.Clone(u.records)
		u.retrying = len(records) > 0
		u.mu.Unlock()
		if len(records) == 0 {
			return
		}
		select {
		case <-u.stopping:
			return
		case <-time.After(d.device.Threshold() / triesPerThreshold):
		}
		for f, record := range records {
			select {
			case <-u.stopping:
				return
			default:
				d.retryOne(f, record)
			}
		}
	}
}

func (d *drive) retryOne(f layout.Fingerprint, record *unreadableRecord) {
	if current, present := d.index.Peek(f, nil); !present || current.Position != record.position {
		d.unreadable.remove(f, record)
		return
	}
	if !record.hopeless() {
		err := d.reread(f, record)
		if err == nil || errors.Is(err, pagelog.ErrDeviceDown) {
			return
		}
		if record.tries.Add(1); !record.hopeless() {
			return
		}
		d.reportDamage(record.position, err)
	}
	if record.key != nil { // Otherwise reclaim evicts it when it comes by again.
		_ = d.appendTombstone(record.key, &record.position) // The next round tries again.
	}
}
