package pagecache

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/pagecache/internal/catalogue"
	"rackcache/pagecache/internal/codec"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/retention"
)

// backgroundSync paces what no writer waits for when each waits for its own
// flush: extents, copies and receipts.
const backgroundSync = 100 * time.Millisecond

// A drive is one device's part of the store: its log, and the index of that log.
// Drives share no lock on the way of a read or an append.
type drive struct {
	store  *Store
	name   string
	number uint8 // its place in Store.drives
	logger *slog.Logger

	device *diskhealth.Monitor
	*pagelog.Disk
	log      *pagelog.Log
	geometry retention.Geometry

	index      index.Index
	catalogue  catalogue.Catalogue
	reclaimer  *reclaimer
	uploads    uploads
	unreadable unreadableRecords
	// These are a drive's own because their holders wait for its device.
	streams *codec.Streams
	spares  chan []byte // each is nil until its first use

	// writeMu makes the index change in the order of the log, so that a replay
	// arrives at the same index. Readers never take it.
	writeMu   sync.Mutex
	roomFreed sync.Cond
	reserve   *retention.Reserve
	clock     uint64 // as the log has it
	closed    bool
	// superseded lists the records that writers replace in the page that reclaim is judging.
	judging    *layout.Generation
	superseded []layout.Position
	// waiters counts the writers that wait for room.
	waiters atomic.Int32

	// The rest is idle while the store has only one drive.
	joined    atomic.Uint64 // see layout.Anchor
	excluded  atomic.Bool   // from the roster
	missed    missedTombstones
	unindexed unindexedKeys
	load      load
}

func (d *drive) maxObjectBytes() int64 { return d.Capacity / 2 }

func (d *drive) maxIndexBytes() int64 { return d.geometry.MaxWeight * index.EntryBytes }

func (d *drive) indexBytes(state *pagelog.State) int64 {
	return d.index.Weight()*index.EntryBytes + d.catalogue.Bytes() + state.QueueBytes
}

// problem returns why the drive takes no uploads, or nil.
func (d *drive) problem() error {
	err := d.log.State().Failure
	if err == nil && d.excluded.Load() {
		return errExcluded
	}
	return err
}

// start begins to write, after a replay.
func (d *drive) start(survey *pagelog.Survey) (err error) {
	d.roomFreed.L, d.reserve, d.clock = &d.writeMu, retention.NewReserve(d.geometry), survey.Clock
	if d.reclaimer, err = newReclaimer(d); err != nil {
		return err
	}
	d.log, err = d.Resume(survey, pagelog.Options{
		SyncInterval: cmp.Or(d.store.options.SyncInterval, backgroundSync),
		Logger:       d.logger, Annotate: d.annotate, OnFailure: d.onFailure,
	})
	if err != nil {
		d.reclaimer.image.Free()
		return err
	}
	go d.reclaimer.run()
	return nil
}

func (d *drive) annotate(anchor *layout.Anchor) {
	anchor.Steps, anchor.Joined, anchor.Roster = d.store.stamps.Steps(), d.joined.Load(), *d.store.membership.roster.Load()
}

// onFailure wakes all who wait for this drive, to see that it has failed or recovered.
func (d *drive) onFailure() {
	d.store.membership.wake()
	d.reclaimer.wakeIfBegun()
	d.wakeWriters()
}

func (d *drive) wakeWriters() {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	d.roomFreed.Broadcast()
}

// stopWriters saves the marks, ends reclaim, and refuses all later appends.
func (d *drive) stopWriters() error {
	_, err := d.device.Await(func() error {
		err := d.saveMarks()
		d.unreadable.stop()
		d.reclaimer.stop()
		return err
	})
	if err != nil {
		d.logger.Warn("the times of last use could not be saved; some objects will look older than they are", "error", err)
	}
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	d.closed = true
	d.roomFreed.Broadcast()
	return err
}

// close comes after stopWriters. If the device hangs, it stays open and its buffers stay
// mapped, since the kernel may yet use them.
func (d *drive) close() error {
	defer d.device.Stop()
	defer d.index.Clear()
	abandoned, err := d.device.Await(func() error {
		<-d.reclaimer.stopped
		return errors.Join(d.log.Close(), d.device.Close())
	})
	if abandoned {
		return errors.Join(errors.New("the latest writes may be lost"), err)
	}
	return err
}
