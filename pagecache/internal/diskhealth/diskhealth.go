// Package diskhealth owns the question whether a device works. It wraps the device,
// so that no I/O escapes it, and reports one that stalls or fails every read, also
// while no client asks for anything. It knows nothing of what the bytes mean.
package diskhealth

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
)

// ErrStalled reports a device that has left some I/O unanswered for too long.
var ErrStalled = errors.New("the device does not answer")

const (
	// checksPerThreshold is how often the device is checked within one stall threshold.
	checksPerThreshold = 10
	// An I/O is stalled once it has seen this many checks. It began before the first
	// of them, so the stall is reported a little before the threshold is up.
	stalledChecks = checksPerThreshold - 1
	// deadProbes failures in a row are a dead device, and not a passing error.
	deadProbes = 3
)

// A Monitor is a device that is being watched.
type Monitor struct {
	blockdev.Device
	threshold time.Duration
	logger    *slog.Logger

	// inFlight counts the I/O under way by the check after which it began, modulo the
	// length. That finds the oldest I/O without a lock or a reading of the clock.
	inFlight [stalledChecks + 1]atomic.Int64
	check    atomic.Int64

	refuseReads atomic.Bool
	problem     atomic.Pointer[error]
	stall       atomic.Pointer[chan struct{}] // closed during a stall
	onChange    atomic.Pointer[func()]
	probeFailed atomic.Bool
	started     time.Time
	// writeBegan is when the write or flush under way did, after started, or else zero.
	writeBegan    atomic.Int64
	reads, writes tally

	stop     chan struct{}
	stopOnce sync.Once
}

// Watch starts to watch a device. Any single I/O that takes as long as the
// threshold is a stall.
func Watch(device blockdev.Device, threshold time.Duration, logger *slog.Logger) *Monitor {
	m := &Monitor{Device: device, threshold: threshold, logger: logger, started: time.Now(), stop: make(chan struct{})}
	m.stall.Store(new(make(chan struct{})))
	go m.run()
	return m
}

// Stop ends the watch, and leaves the device open.
func (m *Monitor) Stop() { m.stopOnce.Do(func() { close(m.stop) }) }

// Threshold returns how long an I/O may take.
func (m *Monitor) Threshold() time.Duration { return m.threshold }

// Err returns what is wrong with the device at present, or nil.
func (m *Monitor) Err() error {
	if problem := m.problem.Load(); problem != nil {
		return *problem
	}
	return nil
}

// Stalled returns a channel that is closed during a stall, or when the next one begins.
func (m *Monitor) Stalled() <-chan struct{} { return *m.stall.Load() }

// OnChange has a function called whenever Err starts or ceases to be nil.
func (m *Monitor) OnChange(changed func()) { m.onChange.Store(&changed) }

// Traffic adds up the I/O of one direction. Flushes count as writes of no bytes.
type Traffic struct {
	Operations, Bytes, Errors int64
	Time                      time.Duration
}

type tally struct{ operations, bytes, errors, time atomic.Int64 }

func (t *tally) add(bytes int, took time.Duration, err error) error {
	t.operations.Add(1)
	t.time.Add(int64(took))
	if err != nil {
		t.errors.Add(1)
	} else {
		t.bytes.Add(int64(bytes))
	}
	return err
}

func (t *tally) traffic() Traffic {
	return Traffic{t.operations.Load(), t.bytes.Load(), t.errors.Load(), time.Duration(t.time.Load())}
}

// Traffic returns the totals since Watch.
func (m *Monitor) Traffic() (reads, writes Traffic) { return m.reads.traffic(), m.writes.traffic() }

// Unreadable reports whether reads are useless at present. It is quicker than Err to say so.
func (m *Monitor) Unreadable() bool { return m.probeFailed.Load() || m.Err() != nil }

// Slow reports whether a write has been under way for a twentieth of the threshold.
// That is no fault yet, but another device is the better choice.
func (m *Monitor) Slow() bool {
	began := m.writeBegan.Load()
	return began != 0 && m.uptime()-time.Duration(began) > m.threshold/20
}

func (m *Monitor) uptime() time.Duration { return time.Since(m.started) + 1 }

func (m *Monitor) begin() *atomic.Int64 {
	count := &m.inFlight[m.check.Load()%int64(len(m.inFlight))]
	count.Add(1)
	return count
}

// Read implements blockdev.Device. While all reads hang it fails at once, as each
// further one would cost a buffer and perhaps a thread.
func (m *Monitor) Read(p []byte, offset int64) error {
	if m.refuseReads.Load() {
		return ErrStalled
	}
	defer m.begin().Add(-1)
	began := m.uptime()
	err := m.Device.Read(p, offset)
	return m.reads.add(len(p), m.uptime()-began, err)
}

// Write implements blockdev.Device. Writes and flushes must come one at a time.
func (m *Monitor) Write(p []byte, offset int64) error {
	return m.change(len(p), func() error { return m.Device.Write(p, offset) })
}

// Flush implements blockdev.Device.
func (m *Monitor) Flush() error { return m.change(0, m.Device.Flush) }

func (m *Monitor) change(bytes int, io func() error) error {
	defer m.begin().Add(-1)
	began := m.uptime()
	m.writeBegan.Store(int64(began))
	err := io()
	m.writeBegan.Store(0)
	return m.writes.add(bytes, m.uptime()-began, err)
}

// Probe tells a device that fails all reads from one with a bad spot. It succeeds
// if any of three sectors that lie far apart can be read.
func (m *Monitor) Probe() (err error) {
	sector := blockdev.NewBuffer(blockdev.Alignment)
	for _, eighths := range [...]int64{1, 4, 7} {
		if err = m.Read(sector, blockdev.AlignDown(m.Size()/8*eighths)); err == nil {
			break
		}
	}
	m.probeFailed.Store(err != nil)
	return err
}

// Await runs work and returns its error, unless the device stalls meanwhile. Then
// work is abandoned: it may still be running, so its memory must never be freed.
func (m *Monitor) Await(work func() error) (abandoned bool, err error) {
	done := make(chan error, 1)
	go func() { done <- work() }()
	stalled := m.Stalled()
	select {
	case err := <-done:
		return false, err
	case <-stalled:
	}
	select { // Work that needs no I/O ends in spite of a stall.
	case err := <-done:
		return false, err
	case <-time.After(m.threshold / checksPerThreshold):
		return true, m.stallError()
	}
}

func (m *Monitor) stallError() error {
	return fmt.Errorf("%w: an I/O has been waiting for about %v", ErrStalled, m.threshold)
}

func (m *Monitor) run() {
	ticker := time.NewTicker(m.threshold / checksPerThreshold)
	defer ticker.Stop()
	probed := make(chan error, 1)
	probed <- nil
	var failedProbes int
	var probeError error
	var stalled bool
	for {
		select {
		case <-m.stop:
			return
		case <-ticker.C:
		}
		probeHangs := false
		select {
		case probeError = <-probed:
			if failedProbes++; probeError == nil {
				failedProbes = 0
			}
			m.refuseReads.Store(false)
			go func() { probed <- m.Probe() }()
		default:
			probeHangs = true
		}

		wasStalled := stalled
		switch stalled = m.advance(); {
		case stalled:
			m.refuseReads.Store(probeHangs)
			m.report(m.stallError())
		case failedProbes >= deadProbes:
			m.report(fmt.Errorf("the device fails reads: %w", probeError))
		default:
			m.report(nil)
		}
		if stalled && !wasStalled {
			close(*m.stall.Load())
		} else if wasStalled && !stalled {
			m.stall.Store(new(make(chan struct{})))
		}
	}
}

// advance counts a check, unless the oldest counter is still in use: that is a stall.
func (m *Monitor) advance() (stalled bool) {
	next := m.check.Load() + 1
	if m.inFlight[(next+1)%int64(len(m.inFlight))].Load() > 0 {
		return true
	}
	m.check.Store(next)
	return false
}

func (m *Monitor) report(problem error) {
	if was := m.problem.Swap(&problem); (was != nil && *was != nil) == (problem != nil) {
		return
	}
	if problem != nil {
		m.logger.Error("the device is out of order, and takes no uploads until it recovers", "error", problem)
	} else {
		m.logger.Info("the device answers again")
	}
	if changed := m.onChange.Load(); changed != nil {
		go (*changed)() // It takes locks, which must not hold up the next check.
	}
}
