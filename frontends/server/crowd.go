package server

import (
	"cmp"
	"net"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// leastSilence spares every connection that is moving.
const leastSilence = 500 * time.Millisecond

// A crowd is the sockets that were accepted, whoever serves them now. Nobody
// reports their end, so closed ones are swept out from time to time.
type crowd struct {
	mu      sync.Mutex // guards the fields below
	sockets []*net.TCPConn
	sweepAt int
}

func (c *crowd) add(socket *net.TCPConn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.sockets = append(c.sockets, socket); len(c.sockets) > c.sweepAt {
		c.sockets = slices.DeleteFunc(c.sockets, func(s *net.TCPConn) bool { return !control(s, func(int) {}) })
		c.sweepAt = 2*len(c.sockets) + 64
	}
}

// control reports false for a socket that is closed.
func control(socket *net.TCPConn, use func(fd int)) bool {
	raw, err := socket.SyscallConn()
	return err == nil && raw.Control(func(fd uintptr) { use(int(fd)) }) == nil
}

// Shed closes the eighth of the connections that have been silent longest, to free
// their memory, and returns how many that was. Clients connect again.
func (s *Server) Shed() int {
	type silent struct {
		socket *net.TCPConn
		since  time.Duration
	}
	s.crowd.mu.Lock()
	sockets := slices.Clone(s.crowd.sockets)
	s.crowd.mu.Unlock()

	var candidates []silent
	open := 0
	for _, socket := range sockets {
		control(socket, func(fd int) {
			open++
			if info, err := unix.GetsockoptTCPInfo(fd, unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
				if since := time.Duration(min(info.Last_data_recv, info.Last_data_sent)) * time.Millisecond; since >= leastSilence {
					candidates = append(candidates, silent{socket, since})
				}
			}
		})
	}
	slices.SortFunc(candidates, func(a, b silent) int { return cmp.Compare(b.since, a.since) })
	candidates = candidates[:min(len(candidates), open/8)]
	for _, c := range candidates {
		_ = c.socket.SetLinger(0) // What it has not taken is dropped too.
		_ = c.socket.Close()
	}
	return len(candidates)
}
