// Package traffic owns what all loads are made of: blobs that can be checked
// cheaply, a lean HTTP client, and the loop that drives and times clients.
package traffic

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// An Operation makes one request and checks its answer.
type Operation func() error

// A Sample is one server's turn.
type Sample struct {
	Latencies []time.Duration // sorted
	Wall, CPU time.Duration
}

// PerCPUSecond is the rate by the server's time, where the caller has set that.
func (s Sample) PerCPUSecond() float64 { return float64(len(s.Latencies)) / s.CPU.Seconds() }

// PerSecond is the rate by the clock.
func (s Sample) PerSecond() float64 { return float64(len(s.Latencies)) / s.Wall.Seconds() }

// Quantile returns a latency.
func (s Sample) Quantile(q float64) time.Duration {
	return s.Latencies[int(q*float64(len(s.Latencies)-1))]
}

// Drive keeps each client busy for as long as more says, and waits for them all,
// so that the work counted is the work paid for.
func Drive(ctx context.Context, clients []Operation, more func() bool) (Sample, error) {
	group, ctx := errgroup.WithContext(ctx)
	latencies := make([][]time.Duration, len(clients))
	began := time.Now()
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
	s := Sample{Wall: time.Since(began), Latencies: slices.Concat(latencies...)}
	slices.Sort(s.Latencies)
	return s, err
}

// During is for Drive to go on for a period.
func During(period time.Duration) func() bool {
	end := time.Now().Add(period)
	return func() bool { return time.Now().Before(end) }
}

// Times is for Drive to make so many operations in all.
func Times(count int) func() bool {
	var begun atomic.Int64
	return func() bool { return begun.Add(1) <= int64(count) }
}
