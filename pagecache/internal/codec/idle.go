package codec

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	samplePeriod = 20 * time.Millisecond
	// The cores are busy in a sample in which the process had this share of them.
	busyShare = 0.9
	// After a busy sample, compression pauses for this long. If it was the cause, it thus
	// takes the cores for one period in ten at most.
	busyPause = 10 * samplePeriod
)

// A LoadMeter tells whether the process has left some of its cores' time unused of late.
// The zero value is ready, and it is safe for concurrent use.
type LoadMeter struct {
	busy atomic.Bool

	mu        sync.Mutex // guards the fields below
	sampled   time.Time
	cpuTime   time.Duration
	busyUntil time.Time
}

// Idle never waits. It takes a sample when one is due, so an idle process pays nothing.
func (m *LoadMeter) Idle() bool {
	if m.mu.TryLock() {
		if now := time.Now(); now.Sub(m.sampled) >= samplePeriod {
			var used unix.Timespec
			_ = unix.ClockGettime(unix.CLOCK_PROCESS_CPUTIME_ID, &used) // Every Linux has this clock.
			m.sample(now, time.Duration(used.Nano()), runtime.GOMAXPROCS(0))
		}
		m.mu.Unlock()
	}
	return !m.busy.Load()
}

func (m *LoadMeter) sample(now time.Time, cpuTime time.Duration, cores int) {
	if (cpuTime - m.cpuTime).Seconds() >= busyShare*float64(cores)*now.Sub(m.sampled).Seconds() {
		m.busyUntil = now.Add(busyPause)
	}
	m.sampled, m.cpuTime = now, cpuTime
	m.busy.Store(now.Before(m.busyUntil))
}
