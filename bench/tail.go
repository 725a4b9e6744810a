package main

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"rackcache/bench/internal/traffic"
)

// So few blobs are read that each is used again long before the uploads could evict it.
const tailUploaders, tailBlobs = 4, 32

// tailLatency times small reads from a full store, alone and beside uploads that keep the
// server's core busy.
func tailLatency(r *run) error {
	// With a thread each, the small GETs do not wait in our own scheduler behind the uploads.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2 * tailUploaders))
	return r.with(r.rackcache("--disk-capacity", "1GiB", "--memory", fmt.Sprint(coldMemory)), func(s *instance) error {
		if _, err := r.fill(bazelHTTP, s, 16*mib, 2*gib/(16*mib)); err != nil {
			return err
		}
		f, err := r.fill(bazelHTTP, s, 4*kib, tailBlobs)
		if err != nil {
			return err
		}
		gets, err := warmDownloadsOf(bazelHTTP, s, f.First(tailBlobs))
		if err != nil {
			return err
		}
		return r.compareTails(s, gets)
	})
}

func (r *run) compareTails(s *instance, gets workload) error {
	var alone, beside, ratios, rates []float64
	for range r.rounds {
		puts, err := uploads(inBackground, 16*mib)(r, s)
		if err != nil {
			return err
		}
		idle, idleError := r.pacedP99(s, gets)
		var background errgroup.Group
		background.Go(func() error {
			taken, err := r.apply(s, puts, tailUploaders, traffic.During(r.period))
			rates = append(rates, taken.PerSecond()*16*mib)
			return err
		})
		busy, busyError := r.pacedP99(s, gets)
		if err := errors.Join(idleError, busyError, background.Wait()); err != nil {
			return err
		}
		alone, beside, ratios = append(alone, float64(idle)), append(beside, float64(busy)), append(ratios, float64(busy)/float64(idle))
	}
	printHeader("p99 of 1,000 GETs of 4 KiB a second", "Beside uploads", "Ratio", "Range of the ratio", "Uploaded meanwhile")
	printRow(short(time.Duration(middleOf(alone))), short(time.Duration(middleOf(beside))),
		fmt.Sprintf("%.1f", middleOf(ratios)), rangeOf(ratios), size(middleOf(rates))+"/s")
	return nil
}

// pacedP99 has one client begin an operation in every millisecond.
func (r *run) pacedP99(s *instance, w workload) (time.Duration, error) {
	var taken sample
	ticks, operate := time.Tick(time.Millisecond), w.newClient()
	_, err := r.timed(s, []operation{func() error {
		<-ticks
		began := time.Now()
		defer func() { taken.Latencies = append(taken.Latencies, time.Since(began)) }()
		return operate()
	}}, traffic.During(r.period))
	if err != nil {
		return 0, err
	}
	slices.Sort(taken.Latencies)
	return taken.Quantile(0.99), nil
}

// A backgroundUploader never keeps the reader from the load's core, as in a rack it would be
// on another machine. Its thread runs only when no other wants the core, and it sends in
// pieces, because the kernel does not interrupt one long copy into a socket.
type backgroundUploader struct {
	plainHTTP
	demote func() error
}

func inBackground(s *instance) (func() transport, func() error, error) {
	return func() transport {
		client := s.client()
		client.PieceBytes = 64 * kib
		return backgroundUploader{plainHTTP{client, "/cas/"}, sync.OnceValue(func() error {
			runtime.LockOSThread() // The thread then ends with the client's goroutine.
			return unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0)
		})}
	}, func() error { return nil }, nil
}

func (u backgroundUploader) upload(b blob) error {
	if err := u.demote(); err != nil {
		return err
	}
	return u.plainHTTP.upload(b)
}
