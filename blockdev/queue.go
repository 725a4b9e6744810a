package blockdev

import (
	"os"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const queueDepth = 256

// A readQueue reads through Linux AIO, so that a waiting read parks a goroutine
// and not a thread. With pread, the scheduler is slow to notice the idle core.
type readQueue struct {
	context  uintptr
	signal   *os.File // an eventfd that the runtime polls
	signalFD uint32
	free     chan *queuedRead
	reads    [queueDepth]queuedRead
	closing  sync.Once
}

type queuedRead struct {
	control controlBlock
	result  chan int64
	buffer  []byte // keeps it off a stack, which may move, and from being collected
}

// These two are struct iocb and struct io_event, on a little-endian machine.
type controlBlock struct {
	data              uint64
	_                 [2]uint32
	_                 [2]uint16 // the operation, where 0 reads, and the priority
	fd                uint32
	buffer, length    uint64
	offset            int64
	_                 uint64
	flags, completion uint32
}

type completionEvent struct {
	data, _   uint64
	result, _ int64
}

const signalCompletion = 1 // IOCB_FLAG_RESFD

// newReadQueue returns nil where AIO is forbidden or used up.
func newReadQueue() *readQueue {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil
	}
	q := &readQueue{signal: os.NewFile(uintptr(fd), "completions"), signalFD: uint32(fd), free: make(chan *queuedRead, queueDepth)}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, queueDepth, uintptr(unsafe.Pointer(&q.context)), 0); errno != 0 {
		_ = q.signal.Close()
		return nil
	}
	for i := range q.reads {
		q.reads[i] = queuedRead{control: controlBlock{data: uint64(i)}, result: make(chan int64, 1)}
		q.free <- &q.reads[i]
	}
	go q.reap()
	return q
}

// read reports whether all of p was read. The kernel has p until it returns.
func (q *readQueue) read(fd int, p []byte, offset int64) bool {
	r, open := <-q.free
	if !open {
		return false
	}
	defer func() { q.free <- r }()
	r.control = controlBlock{
		data: r.control.data, fd: uint32(fd), flags: signalCompletion, completion: q.signalFD,
		buffer: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))), length: uint64(len(p)), offset: offset,
	}
	r.buffer = p
	defer func() { r.buffer = nil }()
	control := &r.control
	_, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, 1, uintptr(unsafe.Pointer(&control)))
	return errno == 0 && <-r.result == int64(len(p))
}

func (q *readQueue) reap() {
	var (
		count  [8]byte
		events [queueDepth]completionEvent
		now    unix.Timespec
	)
	for {
		if _, err := q.signal.Read(count[:]); err != nil {
			return
		}
		n, errno := uintptr(0), unix.EINTR
		for errno == unix.EINTR { // There is room for every event, so one call takes all.
			n, _, errno = unix.Syscall6(unix.SYS_IO_GETEVENTS, q.context, 0, queueDepth, uintptr(unsafe.Pointer(&events)), uintptr(unsafe.Pointer(&now)), 0)
		}
		for i := 0; errno == 0 && i < int(n); i++ {
			q.reads[events[i].data].result <- events[i].result
		}
	}
}

// close waits for the reads under way.
func (q *readQueue) close() {
	q.closing.Do(func() {
		for range queueDepth {
			<-q.free
		}
		close(q.free)
		_ = q.signal.Close()
		_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, q.context, 0, 0)
	})
}
