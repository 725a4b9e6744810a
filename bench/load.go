package main

import (
	"rackcache/bench/internal/traffic"
	"rackcache/blockdev/testbed"
)

const kib, mib, gib = testbed.KiB, testbed.MiB, testbed.GiB

type (
	operation = traffic.Operation
	sample    = traffic.Sample
	blob      = traffic.Blob
)

// A workload makes the operation for each of its clients.
type workload struct {
	newClient func() operation
	// finish, if set, checks what the operations stored, and closes connections.
	finish func() error
}

func (w workload) clients(count int) []operation {
	clients := make([]operation, count)
	for i := range clients {
		clients[i] = w.newClient()
	}
	return clients
}

// apply runs a workload to its end.
func (r *run) apply(server *instance, w workload, inFlight int, more func() bool) (sample, error) {
	s, err := r.timed(server, w.clients(inFlight), more)
	if err == nil && w.finish != nil {
		err = w.finish()
	}
	return s, err
}

// timed drives clients, and counts the server's CPU meanwhile.
func (r *run) timed(server *instance, clients []operation, more func() bool) (sample, error) {
	before := server.cpuTime()
	s, err := traffic.Drive(r.ctx, clients, more)
	s.CPU = server.cpuTime() - before
	return s, err
}

// measure fills a server, warms it up, and then times it.
func (r *run) measure(server *instance, prepare preparer, inFlight int) (sample, error) {
	w, err := prepare(r, server)
	if err == nil {
		_, err = traffic.Drive(r.ctx, w.clients(inFlight), traffic.During(r.period/3))
	}
	if err != nil {
		return sample{}, err
	}
	return r.apply(server, w, inFlight, traffic.During(r.period))
}
