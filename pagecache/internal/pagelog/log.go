package pagelog

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
	"rackcache/pagecache/internal/layout"
)

var (
	// ErrFull reports that there is no free slot for another page.
	ErrFull = errors.New("the log has no free page")
	// ErrReclaimed reports a read from a page that was released meanwhile.
	ErrReclaimed = errors.New("the page was reclaimed")
	// ErrClosed reports an append or a sync after Close.
	ErrClosed = errors.New("the store is closed")
)

// Options are the settings of a Log.
type Options struct {
	// SyncInterval is how soon an append is flushed, as far as the device keeps up.
	SyncInterval time.Duration
	Logger       *slog.Logger
	// Annotate fills in what an anchor says beyond the log: the clock steps and the set.
	Annotate func(*layout.Anchor)
	// OnFailure is called, with no lock held, when State.Failure may have changed.
	OnFailure func()
}

// A Log appends to a Disk. One page fills in RAM while the one before is written.
type Log struct {
	*Disk
	options      Options
	buffers      [2]pageBuffer // page g is in buffers[g%2]
	bytesWritten atomic.Int64
	flushes      atomic.Int64
	// dirtySince is about when the oldest record that is not durable came, or nil. It changes under mu.
	dirtySince atomic.Pointer[time.Time]
	wake       chan struct{}
	stop       chan struct{}
	stopped    chan struct{}

	// The flusher's own.
	anchor         layout.Anchor // the latest that is durable
	anchorDegraded bool          // one copy takes no write, which was logged

	mu          sync.Mutex // guards the fields below, and those of the buffers
	progress    sync.Cond  // signalled whenever the flusher succeeds or fails
	queue       *queue
	free        freeSlots
	reclaimed   reclaimed
	checkpoint  layout.Checkpoint
	recorded    layout.Checkpoint // the latest that a receipt or an anchor holds
	open        layout.Generation
	unsealed    layout.Generation // INVARIANT: open or open-1
	appended    layout.Position
	durable     layout.Position
	turned      time.Time // when the open page was opened
	flushWanted bool
	// anchorsWanted counts the calls of CommitAnchor, and anchorsDone those that are served.
	anchorsWanted, anchorsDone int64
	failure                    error // why the last write failed, until one succeeds
	needsSlot                  bool  // the unsealed page must move, and no slot is free
}

// trouble returns why appends fail at present, or nil. It needs mu.
func (l *Log) trouble() error { return cmp.Or(l.failure, l.device.Err()) }

// Resume continues the log where a replayed survey says that it ends.
func (d *Disk) Resume(s *Survey, options Options) (*Log, error) {
	for _, footer := range s.footers {
		if footer.sound && footer.page > s.Open.Generation {
			return nil, fmt.Errorf("%w anchor: it ends the log at page %d, but there is a page %d", layout.ErrCorrupt, s.Open.Generation, footer.page)
		}
	}
	l := &Log{
		Disk: d, options: options, anchor: s.Anchor, queue: &s.queue, free: s.findFreeSlots(d.Slots()),
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
		checkpoint: s.Checkpoint, recorded: s.Checkpoint, reclaimed: reclaimed{upTo: s.Checkpoint},
	}
	l.progress.L = &l.mu
	for i := range l.buffers {
		data, err := blockdev.NewHugeArena(d.PageBytes)
		if err != nil {
			l.freeBuffers()
			return nil, err
		}
		l.buffers[i].data = data
		l.buffers[i].reset(noPage)
	}
	// After a kill, what we have just read may be only in the device's cache.
	err := d.device.Flush()
	if err == nil {
		err = l.reopen(s)
	}
	if err != nil {
		l.freeBuffers()
		return nil, err
	}
	l.bytesWritten.Store(0) // The totals are of what follows the start.
	l.flushes.Store(0)
	d.device.OnChange(l.announceFailure)
	// Flushing twice an interval leaves half of it for the flush itself.
	go l.flushLoop(max(options.SyncInterval/2, time.Millisecond))
	return l, nil
}

func (s *Survey) findFreeSlots(total layout.Slot) freeSlots {
	inUse := make([]bool, s.UsedSlots)
	for _, pages := range [...][]Queued{s.queue.fresh, s.queue.retained} {
		for _, page := range pages {
			if page.Slot != layout.NoSlot {
				inUse[page.Slot] = true
			}
		}
	}
	free := freeSlots{used: s.UsedSlots, total: total}
	for slot, taken := range inUse {
		if !taken {
			free.released = append(free.released, freeSlot{slot: layout.Slot(slot)})
		}
	}
	return free
}

// reopen takes up the open page, and writes an anchor that no longer says "stopped".
func (l *Log) reopen(s *Survey) error {
	next := l.anchor
	next.EntriesAtStop = layout.UnknownEntries
	if s.open.Incomplete != nil {
		// A summary would hide the records that could not be read, and what they deleted
		// would come back. So the page stays unsealed, and each start scans it again.
		if l.free.count() == 0 {
			l.passVacant()
			l.pass(l.queue.oldest(l.Superblock), true) // Replay has dropped its records.
			l.Release()
		}
		next.Open = layout.Page{Generation: s.Open.Generation + 1, Slot: l.free.take().slot}
		next.PreviousSlot, next.Checkpoint = s.Open.Slot, l.checkpoint
		l.queue.add(Queued{Page: next.Open})
	}
	l.open, l.unsealed = next.Open.Generation, next.Open.Generation
	p := l.buffer(l.open)
	p.reset(next.Open)
	if s.open.Incomplete == nil {
		p.resume(l.Disk, s.open)
	}
	next.UsedSlots = l.free.used
	return l.commitAnchor(next)
}

func (l *Log) buffer(page layout.Generation) *pageBuffer { return &l.buffers[page%2] }

// Append adds a record and sets the position in its entry. It waits while the
// device is a whole page behind.
func (l *Log) Append(record *layout.Record, entry *layout.Entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.append(record, entry)
}

func (l *Log) append(record *layout.Record, entry *layout.Entry) error {
	for l.trouble() == nil && l.buffer(l.open).room(entry.Bytes()) < record.Bytes() {
		if l.free.count() == 0 {
			return ErrFull
		}
		if l.unsealed < l.open {
			l.progress.Wait()
		} else {
			l.turnPage()
		}
	}
	if err := l.trouble(); err != nil {
		return err
	}
	p := l.buffer(l.open)
	entry.Position = p.put(l.Superblock, record)
	p.list(l.Superblock, entry)
	l.queue.open().recordBytes += int32(record.Bytes())
	l.queue.recordBytes += int64(record.Bytes())
	if l.dirtySince.Load() == nil {
		l.dirtySince.Store(new(time.Now()))
	}
	l.appended = entry.Position + layout.Position(record.Bytes())
	l.checkpoint.Stamp = max(l.checkpoint.Stamp, record.Stamp)
	if p.filled-p.written >= l.PageBytes/eagerShare {
		l.wakeFlusher(false)
	}
	return nil
}

// turnPage hands the open page to the flusher and opens the next. It needs a free slot.
//
// INVARIANT: the checkpoint that is taken here has left that slot, and goes into the
// anchor that is flushed before the slot is written. So recovery never trusts an old
// page that is partly overwritten.
func (l *Log) turnPage() {
	p := l.buffer(l.open)
	p.closed, p.footer.Checkpoint, l.recorded = true, l.checkpoint, l.checkpoint
	l.open, l.turned = l.open+1, time.Now()
	l.free.retrySetAside(l.open)
	next := layout.Page{Generation: l.open, Slot: l.free.take().slot}
	l.queue.add(Queued{Page: next})
	l.buffer(l.open).reset(next)
	l.wakeFlusher(true)
}

// Sync returns once all that was appended before it is durable. Callers that
// wait together share one flush.
func (l *Log) Sync() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	target := l.appended
	return l.awaitFlusher(func() bool { return l.durable >= target })
}

// Overdue reports whether a record has waited for its flush for longer than the interval.
func (l *Log) Overdue() bool {
	since := l.dirtySince.Load()
	return since != nil && time.Since(*since) > l.options.SyncInterval
}

// CommitAnchor is Sync that also makes the tail durable, and what Annotate says now.
func (l *Log) CommitAnchor() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.anchorsWanted++
	ticket := l.anchorsWanted
	return l.awaitFlusher(func() bool { return l.anchorsDone >= ticket })
}

func (l *Log) awaitFlusher(done func() bool) error {
	for !done() {
		if err := l.trouble(); err != nil {
			return err
		}
		l.wakeFlusher(true)
		l.progress.Wait()
	}
	return nil
}

// Read is ReadSlot for a position of a log in motion. It pins nothing: a slot is
// overwritten only after its page is released, so bytes are good if their page
// outlasts the read.
func (l *Log) Read(buffer []byte, at layout.Position, n int) (raw []byte, err error) {
	page, offset := l.Locate(at)
	if l.buffer(page).copyOut(buffer[:n], page, offset) {
		return buffer[:n], nil
	}
	slot, inUse := l.queue.slots.get(page)
	if inUse {
		raw, err = l.ReadSlot(buffer, slot, offset, n)
		_, inUse = l.queue.slots.get(page)
	}
	if !inUse {
		return nil, ErrReclaimed
	}
	return raw, err
}

// DeviceOffset returns where a position lies on the device, or -1 once it is reclaimed.
func (l *Log) DeviceOffset(at layout.Position) int64 {
	page, offset := l.Locate(at)
	if slot, inUse := l.queue.slots.get(page); inUse {
		return l.SlotOffset(slot) + int64(offset)
	}
	return -1
}

// SetClock sets the clock of the checkpoints to come.
func (l *Log) SetClock(clock uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkpoint.Clock = clock
}

// State is a snapshot of a Log.
type State struct {
	Pages int // in the queue, the open one included
	// Tail is the oldest page that a restart would replay, and Open the newest.
	Tail, Open layout.Generation
	QueueBytes int64 // of RAM
	// RoomBytes is what is left of the open page and the free slots.
	RoomBytes     int64
	RecordBytes   int64
	BytesWritten  int64
	Flushes       int64
	SlotsSetAside int
	// Failure is why appends fail at present, or nil.
	Failure error
	// NeedsSlot says that only releasing a page can end that failure.
	NeedsSlot bool
}

// State returns a snapshot.
func (l *Log) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return State{
		Pages: l.queue.pages(), Tail: l.checkpoint.Tail, Open: l.open, QueueBytes: int64(l.queue.pages()) * queuedBytes,
		RoomBytes:   int64(l.free.count())*int64(l.PageBytes) + int64(l.buffer(l.open).room(0)),
		RecordBytes: l.queue.recordBytes, BytesWritten: l.bytesWritten.Load(), Flushes: l.flushes.Load(),
		SlotsSetAside: len(l.free.setAside), Failure: l.trouble(), NeedsSlot: l.needsSlot && l.free.count() == 0,
	}
}

func (l *Log) announceFailure() {
	l.mu.Lock()
	l.progress.Broadcast()
	l.mu.Unlock()
	l.options.OnFailure()
}

// Close makes everything durable. No append may run beside it.
func (l *Log) Close() error {
	close(l.stop)
	<-l.stopped
	err := l.flush()
	if err == nil {
		l.recordStop()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failure = ErrClosed
	l.progress.Broadcast()
	l.freeBuffers()
	if err != nil {
		return fmt.Errorf("the latest writes are lost: %w", err)
	}
	return nil
}

// recordStop writes the last flush's receipt, and an anchor that counts the open page's
// records. Neither holds an upload: they help a start that meets a bad sector.
func (l *Log) recordStop() {
	err := l.flush()
	if err == nil {
		l.mu.Lock()
		next := l.anchor
		next.Checkpoint, next.EntriesAtStop = l.checkpoint, l.buffer(next.Open.Generation).footer.Entries
		l.mu.Unlock()
		err = l.commitAnchor(next)
	}
	if err != nil {
		l.options.Logger.Warn("every upload is durable, but the stop could not be recorded", "error", err)
	}
}

func (l *Log) freeBuffers() {
	for i := range l.buffers {
		l.buffers[i].reset(noPage)
		l.buffers[i].data.Free()
		l.buffers[i].closed = true
	}
}
