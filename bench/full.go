package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"rackcache/bench/internal/traffic"
)

const (
	fullBytes     = 20 * gib
	fullBlobBytes = 256 * kib
	fullBlobs     = fullBytes / fullBlobBytes
	reusedBlobs   = 4 * fullBlobs
	// Copying is judged over each stretch of uploads.
	stretchBytes = 128 * mib
	fullClients  = 8
)

// A fullStore is one server that goes through each pattern of use in turn.
type fullStore struct {
	*run
	*instance
	// Each blob of family is uploaded once, and those of reused whenever they are missing.
	family, reused *traffic.Family
	issued         atomic.Int64
}

// A passage is what a number of stretches cost.
type passage struct {
	bytesPerSecond, slowestStretch float64
	worstCopied, written           float64 // for each byte that was accepted
	leastInRecords                 float64
	earlyEvictions                 float64
}

// fullStoreUploads shows what reclaim costs the writers of a store that is full.
func fullStoreUploads(r *run) error {
	return r.with(r.rackcache("--disk-capacity", fmt.Sprint(fullBytes), "--memory", "256MiB"), func(s *instance) error {
		f := &fullStore{run: r, instance: s, family: traffic.NewFamily(fullBlobBytes), reused: traffic.NewFamily(fullBlobBytes)}
		empty, err := f.pass(fullBytes*15/16, f.uploadFresh)
		if err == nil {
			_, err = f.pass(fullBytes/16, f.uploadFresh)
		}
		if err != nil {
			return err
		}
		fmt.Printf("While it is not yet full, the store takes %s/s.\n\n", size(empty.bytesPerSecond))
		printHeader("A full store of 20 GiB", "Uploaded", "Rate over the empty store's", "In the slowest 128 MiB", "Most copied for a byte, in 128 MiB", "Written for a byte", "Least in records", "Evicted early")
		for _, pattern := range []struct {
			name    string
			measure func() (passage, error)
			bytes   int64
		}{
			{"The oldest 48% are asked for", f.hotRun, hotRunBytes}, {"Each upload is read once", f.readOnce, lapBytes},
			{"Zipf 1.05 with scans", f.zipf, lapBytes}, {"Every key is asked for", f.fullScan, hotRunBytes},
		} {
			p, err := pattern.measure()
			if err != nil {
				return fmt.Errorf("%s: %w", pattern.name, err)
			}
			printRow(pattern.name, size(pattern.bytes), fmt.Sprintf("%.2f", p.bytesPerSecond/empty.bytesPerSecond), fmt.Sprintf("%.2f", p.slowestStretch/empty.bytesPerSecond),
				fmt.Sprintf("%.2f", p.worstCopied), fmt.Sprintf("%.2f", p.written), fmt.Sprintf("%.1f%%", 100*p.leastInRecords), count(p.earlyEvictions))
		}
		return nil
	})
}

const hotRunBytes, lapBytes = 2 * gib, fullBytes * 5 / 4

func (f *fullStore) fresh() blob { return f.family.Blob(int(f.issued.Add(1) - 1)) }

func (f *fullStore) uploadFresh(c *traffic.Client) error { return c.Upload("/kv/", f.fresh()) }

func isPresent(c *traffic.Client, b blob) (bool, error) {
	err := c.Do("HEAD", "/kv/"+b.Hash, "", io.Discard)
	if status, refused := errors.AsType[traffic.StatusError](err); refused && status.Status == http.StatusNotFound {
		return false, nil
	}
	return err == nil, err
}

// ask returns how many are present of the blobs with the first numbers.
func (f *fullStore) ask(family *traffic.Family, blobs int) (present int, err error) {
	c := traffic.Dial(f.address)
	defer c.Close()
	for number := 0; number < blobs && err == nil; number++ {
		var found bool
		if found, err = isPresent(c, family.Blob(number)); found {
			present++
		}
	}
	return present, err
}

func (f *fullStore) hotRun() (passage, error) {
	const asked = fullBlobs * 51 / 100 // The first 3% are evicted by now.
	before, err := f.ask(f.family, asked)
	p, passError := f.pass(hotRunBytes, f.uploadFresh)
	after, askError := f.ask(f.family, asked)
	if err = errors.Join(err, passError, askError); err == nil && after != before {
		err = fmt.Errorf("of %d blobs that were reported present, %d are left", before, after)
	}
	return p, err
}

func (f *fullStore) fullScan() (passage, error) {
	_, freshError := f.ask(f.family, int(f.issued.Load()))
	if _, err := f.ask(f.reused, reusedBlobs); err != nil || freshError != nil {
		return passage{}, errors.Join(err, freshError)
	}
	return f.pass(hotRunBytes, f.uploadFresh)
}

func (f *fullStore) readOnce() (passage, error) {
	return f.pass(lapBytes, func(c *traffic.Client) error {
		b := f.fresh()
		return errors.Join(c.Upload("/kv/", b), c.Download("/kv/"+b.Hash, b))
	})
}

// zipf asks for blobs among four times what fits until one is missing, and uploads that.
// Every fifth stretch is a scan of new ones.
func (f *fullStore) zipf() (passage, error) {
	var mu sync.Mutex // guards ranks
	ranks := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.05, 50, reusedBlobs-1)
	var uploads atomic.Int64
	return f.pass(lapBytes, func(c *traffic.Client) error {
		if uploads.Add(1)/(stretchBytes/fullBlobBytes)%5 == 4 {
			return f.uploadFresh(c)
		}
		for {
			mu.Lock()
			rank := ranks.Uint64()
			mu.Unlock()
			b := f.reused.Blob(int(rank))
			if present, err := isPresent(c, b); err != nil {
				return err
			} else if !present {
				return c.Upload("/kv/", b)
			}
		}
	})
}

// A reading is the metrics between two stretches.
type reading struct{ uploaded, copied, written, records, earlyEvictions float64 }

func (f *fullStore) read() (now reading, err error) {
	page, err := f.probe("/metrics")
	take := func(name string) float64 {
		value, missing := valueAfter(page, "rackcache_"+name)
		err = errors.Join(err, missing)
		return value
	}
	now = reading{take("store_uploaded_bytes_total"), take("store_copied_bytes_total"), take("device_written_bytes_total"), take("store_record_bytes"), take("store_early_evictions_total")}
	return now, err
}

// pass uploads that many bytes, one blob in each step.
func (f *fullStore) pass(bytes int64, step func(*traffic.Client) error) (p passage, err error) {
	clients := make([]operation, fullClients)
	for i := range clients {
		c := traffic.Dial(f.address)
		defer c.Close()
		clients[i] = func() error { return step(c) }
	}
	first, err := f.read()
	last := first
	var total, longest time.Duration
	p.leastInRecords = 1
	for ; bytes > 0 && err == nil; bytes -= stretchBytes {
		taken, driveError := traffic.Drive(f.ctx, clients, traffic.Times(stretchBytes/fullBlobBytes))
		now, readError := f.read()
		total, longest, err = total+taken.Wall, max(longest, taken.Wall), errors.Join(driveError, readError)
		p.worstCopied = max(p.worstCopied, (now.copied-last.copied)/(now.uploaded-last.uploaded))
		p.leastInRecords, last = min(p.leastInRecords, now.records/fullBytes), now
	}
	uploaded := last.uploaded - first.uploaded
	p.bytesPerSecond, p.slowestStretch = uploaded/total.Seconds(), stretchBytes/longest.Seconds()
	p.written, p.earlyEvictions = (last.written-first.written)/uploaded, last.earlyEvictions-first.earlyEvictions
	return p, err
}
