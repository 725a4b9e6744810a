package splice

import (
	"errors"
	"runtime"
	"sync"

	"golang.org/x/sys/unix"
)

const (
	// pipeBytes take a whole chunk, wherever in a page it starts.
	pipeBytes = 512 << 10
	// maxPipes are half of what Linux allows a user by default (fs.pipe-user-pages-soft).
	maxPipes = 64
)

var errNoPipe = errors.New("no pipe is free")

// A pipe is empty whenever it is not in use.
type pipe struct{ out, in int }

// plumbing is made once, and lasts as long as the process.
type plumbing struct {
	free chan pipe
	null int // /dev/null
}

// pipes returns nil where splicing is not to be had, as under some containers' filters.
var pipes = sync.OnceValue(func() *plumbing {
	null, err := unix.Open("/dev/null", unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	all := &plumbing{make(chan pipe, min(2*runtime.GOMAXPROCS(0), maxPipes)), null}
	for len(all.free) < cap(all.free) {
		p, err := all.newPipe()
		if err != nil {
			break
		}
		all.free <- p
	}
	if len(all.free) == 0 {
		_ = unix.Close(null)
		return nil
	}
	return all
})

// Works reports whether this process can splice.
func Works() bool { return pipes() != nil }

// newPipe returns a pipe that has been seen to work.
func (all *plumbing) newPipe() (p pipe, err error) {
	var ends [2]int
	if err := unix.Pipe2(ends[:], unix.O_NONBLOCK|unix.O_CLOEXEC); err != nil {
		return p, err
	}
	p = pipe{ends[0], ends[1]}
	if _, err = unix.FcntlInt(uintptr(p.in), unix.F_SETPIPE_SZ, pipeBytes); err == nil {
		if _, err = p.fill(make([]byte, 1)); err == nil {
			_, err = p.drain(all.null, 1)
		}
	}
	if err != nil {
		p.close()
	}
	return p, err
}

func (p pipe) close() { _, _ = unix.Close(p.in), unix.Close(p.out) }

func (p pipe) fill(bytes []byte) (int, error) {
	pages := [1]unix.Iovec{{Base: &bytes[0]}}
	pages[0].SetLen(len(bytes))
	return unix.Vmsplice(p.in, pages[:], unix.SPLICE_F_NONBLOCK)
}

// drain moves that many bytes out of the pipe, or as many as it can.
func (p pipe) drain(to, bytes int) (moved int, err error) {
	for moved < bytes {
		n, err := unix.Splice(p.out, nil, to, nil, bytes-moved, unix.SPLICE_F_NONBLOCK)
		if err == nil {
			moved += int(n)
		} else if !errors.Is(err, unix.EINTR) {
			return moved, err
		}
	}
	return moved, nil
}

// send splices the start of the bytes into a socket.
func send(socket int, bytes []byte) (sent int, err error) {
	all := pipes()
	var p pipe
	select {
	case p = <-all.free:
	default:
		return 0, errNoPipe
	}
	filled, err := p.fill(bytes)
	if err != nil {
		all.free <- p
		return 0, errNoPipe
	}
	sent, err = p.drain(socket, filled)
	// INVARIANT: the next user, who may send to another client, finds nothing in the pipe.
	if _, stuck := p.drain(all.null, filled-sent); stuck != nil {
		p.close()
	} else {
		all.free <- p
	}
	return sent, err
}
