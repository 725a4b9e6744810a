package blockdev

import (
	"math/rand/v2"
	"os"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	queueDepth    = 256
	coresPerQueue = 4
)

// queues do I/O through Linux AIO, so that it parks a goroutine and not a thread.
// A thread that blocks keeps its core idle until the scheduler notices, which can
// take 10 ms. There are none where AIO is forbidden or used up.
type queues []*queue

func newQueues() (all queues) {
	for range (runtime.GOMAXPROCS(0) + coresPerQueue - 1) / coresPerQueue {
		if q := newQueue(); q != nil {
			all = append(all, q)
		}
	}
	return all
}

// do returns the bytes transferred. If the I/O was not taken, it has not begun.
func (all queues) do(op opcode, fd int, p []byte, offset int64) (n int, taken bool, err error) {
	if len(all) == 0 {
		return 0, false, nil
	}
	result, taken := all[rand.IntN(len(all))].do(op, fd, p, offset)
	if result < 0 {
		return 0, taken, unix.Errno(-result)
	}
	return int(result), taken, nil
}

// close waits for the I/O under way.
func (all queues) close() {
	var closers sync.WaitGroup
	for _, q := range all {
		closers.Go(q.close) // The kernel takes tens of milliseconds over each.
	}
	closers.Wait()
}

type queue struct {
	context  uintptr
	signal   *os.File // an eventfd that the runtime polls
	signalFD uint32
	free     chan *request
	requests [queueDepth]request
	closing  sync.Once
}

type request struct {
	control controlBlock
	result  chan int64
	buffer  []byte // keeps it off a stack, which may move, and from being collected
}

type opcode uint16

const opRead, opWrite, opFlush opcode = 0, 1, 3 // IOCB_CMD_PREAD, PWRITE and FDSYNC

// These two are struct iocb and struct io_event, on a little-endian machine.
type controlBlock struct {
	data              uint64
	_                 [2]uint32
	op, _             opcode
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

func newQueue() *queue {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil
	}
	q := &queue{signal: os.NewFile(uintptr(fd), "completions"), signalFD: uint32(fd), free: make(chan *request, queueDepth)}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, queueDepth, uintptr(unsafe.Pointer(&q.context)), 0); errno != 0 {
		_ = q.signal.Close()
		return nil
	}
	for i := range q.requests {
		q.requests[i] = request{control: controlBlock{data: uint64(i)}, result: make(chan int64, 1)}
		q.free <- &q.requests[i]
	}
	go q.reap()
	return q
}

// do returns a length or a negated errno. The kernel has p until then.
func (q *queue) do(op opcode, fd int, p []byte, offset int64) (result int64, taken bool) {
	r, open := <-q.free
	if !open {
		return 0, false
	}
	defer func() {
		r.buffer = nil
		q.free <- r
	}()
	r.buffer, r.control = p, controlBlock{
		data: r.control.data, op: op, fd: uint32(fd), flags: signalCompletion, completion: q.signalFD,
		buffer: uint64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))), length: uint64(len(p)), offset: offset,
	}
	control := &r.control
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, 1, uintptr(unsafe.Pointer(&control))); errno != 0 {
		return 0, false
	}
	return <-r.result, true
}

func (q *queue) reap() {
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
			q.requests[events[i].data].result <- events[i].result
		}
	}
}

func (q *queue) close() {
	q.closing.Do(func() {
		for range queueDepth {
			<-q.free
		}
		close(q.free)
		_ = q.signal.Close()
		_, _, _ = unix.Syscall(unix.SYS_IO_DESTROY, q.context, 0, 0)
	})
}
