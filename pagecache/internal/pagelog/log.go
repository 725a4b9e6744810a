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
	// ErrFull reports that the ring has no free page to open.
	ErrFull = errors.New("the log has no free page")
	// ErrReclaimed reports a read from a page that was released meanwhile.
	ErrReclaimed = errors.New("the page was reclaimed")
	// ErrClosed reports an append or a sync after Close.
	ErrClosed = errors.New("the store is closed")
)

// A Log appends to a Ring. One page fills in RAM while the one before is written.
type Log struct {
	*Ring
	logger        *slog.Logger
	buffers       [2]pageBuffer // page g is in buffers[g%2]
	tail          atomic.Uint64 // mirrors checkpoint.Tail for readers
	bytesWritten  atomic.Int64
	flushes       atomic.Int64
	reads, writes gauge
	readsHang     atomic.Bool
	wake          chan struct{}
	stop          chan struct{}
	stopped       chan struct{}

	mu          sync.Mutex // guards the fields below, and those of the buffers
	progress    sync.Cond  // signalled whenever the flusher succeeds or fails
	checkpoint  layout.Checkpoint
	recorded    layout.Checkpoint // the latest that a receipt or footer holds
	open        layout.Generation
	unsealed    layout.Generation // INVARIANT: open or open-1
	appended    layout.Position
	durable     layout.Position
	flushWanted bool
	failure     error // why the last write failed, until one succeeds
	ailment     error // what the vigil has found
}

// trouble returns why appends fail at present, or nil. It needs mu.
func (l *Log) trouble() error { return cmp.Or(l.failure, l.ailment) }

// Resume continues the log where a replayed survey says that it ends. What is
// appended is flushed within syncInterval, as far as the device keeps up. A device
// that completes no I/O for as long as patience is taken to hang.
func (r *Ring) Resume(s *Survey, syncInterval, patience time.Duration, logger *slog.Logger) (*Log, error) {
	// After a kill, what we have just read may be only in the device's cache.
	if err := r.device.Flush(); err != nil {
		return nil, err
	}
	l := &Log{
		Ring: r, logger: logger,
		wake: make(chan struct{}, 1), stop: make(chan struct{}), stopped: make(chan struct{}),
		checkpoint: s.Checkpoint, recorded: s.Checkpoint, open: s.Open, unsealed: s.Open,
	}
	l.progress.L = &l.mu
	l.tail.Store(uint64(s.Tail))
	for i := range l.buffers {
		data, err := blockdev.NewHugeArena(r.PageBytes)
		if err != nil {
			l.freeBuffers()
			return nil, err
		}
		l.buffers[i].data = data
		l.buffers[i].reset(noPage)
	}

	p := l.buffer(s.Open)
	p.reset(s.Open)
	r.Each(&s.open.Listing, func(e *layout.Entry) {
		p.list(r.Superblock, e)
		if e.Position < s.open.receipted {
			p.receipted = len(p.summary)
		}
	})
	p.filled = blockdev.AlignUp(s.open.end)
	p.written, p.flushed, p.resumed = p.filled, p.filled, p.filled
	// Records may hide in unreadable sectors, and must not end up after newer ones.
	p.closed = s.open.readError != nil

	// Flushing twice an interval leaves half of it for the flush itself.
	go l.flushLoop(max(syncInterval/2, time.Millisecond))
	go l.keepVigil(patience)
	return l, nil
}

func (l *Log) buffer(page layout.Generation) *pageBuffer { return &l.buffers[page%2] }

// Append adds a record and sets the position in its entry. It waits while the
// device is a whole page behind.
func (l *Log) Append(record *layout.Record, entry *layout.Entry) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.trouble() == nil && l.buffer(l.open).room(entry.Bytes()) < record.Bytes() {
		if l.freePages() == 0 {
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
	l.appended = entry.Position + layout.Position(record.Bytes())
	l.checkpoint.Stamp = max(l.checkpoint.Stamp, record.Stamp)
	if p.filled-p.written >= l.PageBytes/eagerShare {
		l.wakeFlusher(false)
	}
	return nil
}

func (l *Log) freePages() layout.Generation { return l.checkpoint.Tail + l.Pages() - l.open - 1 }

// turnPage hands the open page to the flusher and opens the next.
//
// INVARIANT: the footer's tail has left the next page's slot, and the footer is
// flushed before that slot is written. So recovery never trusts an old page
// that is partly overwritten.
func (l *Log) turnPage() {
	p := l.buffer(l.open)
	p.closed, p.footer.Checkpoint, l.recorded = true, l.checkpoint, l.checkpoint
	l.open++
	l.buffer(l.open).reset(l.open)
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

// Read is Ring.Read for a log in motion. It pins nothing: a page is overwritten
// only after it is released, so bytes are good if their page outlasts the read.
func (l *Log) Read(buffer []byte, at layout.Position, n int) (raw []byte, err error) {
	page, offset := l.Locate(at)
	if l.buffer(page).copyOut(buffer[:n], page, offset) {
		return buffer[:n], nil
	}
	if l.readsHang.Load() { // Each further read would cost a thread.
		return nil, ErrUnresponsive
	}
	err = l.reads.around(func() error {
		raw, err = l.Ring.Read(buffer, at, n)
		return err
	})
	if uint64(page) < l.tail.Load() {
		return nil, ErrReclaimed
	}
	return raw, err
}

// ListTail returns the records of the oldest page, which must not be the open one.
func (l *Log) ListTail(image []byte) (Listing, error) {
	l.mu.Lock()
	tail := l.checkpoint.Tail
	err := l.awaitFlusher(func() bool { return l.unsealed > tail })
	l.mu.Unlock()
	if err != nil {
		return Listing{}, err
	}
	return l.List(image, tail), nil
}

// ReleaseTail frees the oldest page. What is to be kept of it was appended anew.
func (l *Log) ReleaseTail() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkpoint.Tail++
	l.tail.Store(uint64(l.checkpoint.Tail))
}

// SetClock sets the clock of the checkpoints to come.
func (l *Log) SetClock(clock uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.checkpoint.Clock = clock
}

// State is a snapshot of a Log.
type State struct {
	Tail, Open layout.Generation
	// RoomBytes is what is left of the open page and the free ones.
	RoomBytes    int64
	BytesWritten int64
	Flushes      int64
	// Failure is why appends fail at present, or nil.
	Failure error
}

// State returns a snapshot.
func (l *Log) State() State {
	l.mu.Lock()
	defer l.mu.Unlock()
	return State{
		Tail: l.checkpoint.Tail, Open: l.open,
		RoomBytes:    int64(l.freePages())*int64(l.PageBytes) + int64(l.buffer(l.open).room(0)),
		BytesWritten: l.bytesWritten.Load(), Flushes: l.flushes.Load(), Failure: l.trouble(),
	}
}

// Close makes everything durable. No append may run beside it.
func (l *Log) Close() error {
	close(l.stop)
	<-l.stopped
	err := l.flush()
	if err == nil {
		err = l.flush() // The receipt for the first.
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

func (l *Log) freeBuffers() {
	for i := range l.buffers {
		l.buffers[i].reset(noPage)
		l.buffers[i].data.Free()
		l.buffers[i].closed = true
	}
}
