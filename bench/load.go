package main

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// An operation makes one request and checks its answer.
type operation func() error

// A workload makes the operation for each of its clients.
type workload struct {
	newClient func() operation
	// finish, if set, checks what the operations stored, and closes connections.
	finish func() error
}

// A sample is one server's turn.
type sample struct {
	latencies []time.Duration // sorted
	wall, cpu time.Duration
}

func (s sample) perCPUSecond() float64 { return float64(len(s.latencies)) / s.cpu.Seconds() }
func (s sample) perSecond() float64    { return float64(len(s.latencies)) / s.wall.Seconds() }

func (s sample) quantile(q float64) time.Duration {
	return s.latencies[int(q*float64(len(s.latencies)-1))]
}

// drive keeps each client busy for as long as more says, and waits for them all,
// so that the work counted is the work paid for.
func drive(ctx context.Context, server *instance, clients []operation, more func() bool) (sample, error) {
	group, ctx := errgroup.WithContext(ctx)
	latencies := make([][]time.Duration, len(clients))
	began, cpuBefore := time.Now(), server.cpuTime()
	for i, operate := range clients {
		group.Go(func() error {
			for ctx.Err() == nil && more() {
				sent := time.Now()
				if err := operate(); err != nil {
					return err
				}
				latencies[i] = append(latencies[i], time.Since(sent))
			}
			return ctx.Err()
		})
	}
	err := group.Wait()
	s := sample{wall: time.Since(began), cpu: server.cpuTime() - cpuBefore, latencies: slices.Concat(latencies...)}
	slices.Sort(s.latencies)
	return s, err
}

func during(period time.Duration) func() bool {
	end := time.Now().Add(period)
	return func() bool { return time.Now().Before(end) }
}

func times(count int) func() bool {
	var begun atomic.Int64
	return func() bool { return begun.Add(1) <= int64(count) }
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
	s, err := drive(r.ctx, server, w.clients(inFlight), more)
	if err == nil && w.finish != nil {
		err = w.finish()
	}
	return s, err
}

// measure fills a server, warms it up, and then times it.
func (r *run) measure(server *instance, prepare preparer, inFlight int) (sample, error) {
	w, err := prepare(r, server)
	if err == nil {
		_, err = drive(r.ctx, server, w.clients(inFlight), during(r.period/3))
	}
	if err != nil {
		return sample{}, err
	}
	return r.apply(server, w, inFlight, during(r.period))
}
