package pagelog

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"rackcache/blockdev"
)

// ErrUnresponsive reports a read that was not tried, as the device hangs. It says
// nothing of the record.
var ErrUnresponsive = errors.New("the device does not answer")

// deadReads failures in a row are a dead device, and not a bad spot.
const deadReads = 3

// A gauge follows one direction of I/O.
type gauge struct {
	begun, ended atomic.Int64
	// The rest is the vigil's own.
	seenEnded    int64
	stalledLooks int
}

func (g *gauge) around(io func() error) error {
	g.begun.Add(1)
	defer g.ended.Add(1)
	return io()
}

// look counts for how many looks in a row I/O was under way and none ended.
func (g *gauge) look() int {
	ended := g.ended.Load()
	if g.stalledLooks++; ended != g.seenEnded || g.begun.Load() == ended {
		g.stalledLooks = 0
	}
	g.seenEnded = ended
	return g.stalledLooks
}

// keepVigil turns a device that hangs or has died into a failure that can be
// reported, also while no client asks for anything.
func (l *Log) keepVigil(patience time.Duration) {
	const looks = 10
	ticker := time.NewTicker(patience / looks)
	defer ticker.Stop()
	sector, probed := blockdev.NewBuffer(blockdev.Alignment), make(chan error, 1)
	probed <- nil
	var failedProbes int
	var probeError error
	for {
		select {
		case <-l.stopped:
			return
		case <-ticker.C:
		}
		select {
		case probeError = <-probed:
			if failedProbes++; probeError == nil {
				failedProbes = 0
			}
			// Each probe reads another page, so that one bad spot cannot fail them all.
			offset := l.DeviceOffset(0) * int64(1+failedProbes%deadReads)
			go func() { probed <- l.reads.around(func() error { return l.device.Read(sector, offset) }) }()
		default:
		}

		readsHang, writesHang := l.reads.look() >= looks, l.writes.look() >= looks
		var problem error
		if readsHang || writesHang {
			problem = fmt.Errorf("%w: I/O has been waiting for over %v", ErrUnresponsive, patience)
		} else if failedProbes >= deadReads {
			problem = fmt.Errorf("the device fails reads: %w", probeError)
		}
		l.readsHang.Store(readsHang)
		l.setAilment(problem)
	}
}

func (l *Log) setAilment(problem error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if problem != nil && l.ailment == nil {
		l.logger.Error("the device is out of order; uploads are refused until it recovers", "error", problem)
		l.progress.Broadcast()
	} else if problem == nil && l.ailment != nil {
		l.logger.Info("the device answers again")
	}
	l.ailment = problem
}
