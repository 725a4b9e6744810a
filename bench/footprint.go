package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/bench/internal/traffic"
	"rackcache/blockdev"
	"rackcache/frontends/bazel"
	"rackcache/origin"
	"rackcache/pagecache"
)

const smallBlobBytes = 200

// footprint shows what an entry costs, and how start-up grows with their number.
func footprint(r *run) error {
	printHeader("Server", "Entries of 200 bytes", "Start until serving", "RAM for each", "Disk overhead for each", "GETs per CPU-second")
	for _, c := range []struct {
		product
		entries int
	}{{r.rackcache(), 100_000}, {r.rackcache(), 1_000_000}, {r.rackcache(), 10_000_000}, {bazelRemote, 100_000}} {
		if r.available(c.product) {
			if err := r.with(c.product, func(s *instance) error { return r.restartFilled(s, c.entries) }); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *run) restartFilled(s *instance, entries int) error {
	emptyRSS, err := s.memory("VmRSS")
	if err != nil {
		return err
	}
	fill := r.fillPeer
	if s.program == r.binary {
		fill = fillStore
	}
	f, diskBytes, err := fill(s, entries)
	if err != nil {
		return err
	}
	began := time.Now()
	if err := s.start(); err != nil {
		return err
	}
	took := time.Since(began)
	rss, err := s.memory("VmRSS")
	if err != nil {
		return err
	}
	some := make([]blob, warmCount(smallBlobBytes))
	for i := range some {
		some[i] = f.Blob(rand.IntN(entries))
	}
	gets, err := r.measure(s, func(*run, *instance) (workload, error) { return warmDownloadsOf(bazelHTTP, s, some) }, 32)
	if err == nil {
		printRow(s.name, count(float64(entries)), short(took), count(float64(rss-emptyRSS)/float64(entries))+" B",
			count(float64(diskBytes)/float64(entries)-smallBlobBytes)+" B", count(gets.PerCPUSecond()))
	}
	return err
}

// startUp sets a start on two cores beside one on a single core, in turns.
func startUp(r *run) error {
	const entries = 10_000_000
	choices, err := oneAndTwoCores()
	if err != nil {
		return err
	}
	return r.with(r.rackcache(), func(s *instance) error {
		if _, _, err := fillStore(s, entries); err != nil {
			return err
		}
		var seconds [2][]float64
		var ratios []float64
		for round := range r.rounds {
			for i, cores := range []string{fmt.Sprint(choices[0][0]), fmt.Sprint(choices[1][0], ",", choices[1][1])} {
				s.cores = cores
				began := time.Now()
				if err := s.start(); err != nil {
					return err
				}
				seconds[i] = append(seconds[i], time.Since(began).Seconds())
				s.stop()
			}
			ratios = append(ratios, seconds[0][round]/seconds[1][round])
		}
		printHeader("Entries", "Start on one core", "On two", "Ratio", "Target")
		ratio := middleOf(ratios)
		printRow(count(entries), fmt.Sprintf("%.2f s", middleOf(seconds[0])), fmt.Sprintf("%.2f s", middleOf(seconds[1])), fmt.Sprintf("%.2f", ratio), verdict(ratio >= 1.6, "%.1f", 1.6))
		return nil
	})
}

// fillPeer leaves the server stopped, and counts the blocks of its files.
func (r *run) fillPeer(s *instance, entries int) (f *traffic.Family, diskBytes int64, err error) {
	f, err = r.fill(bazelHTTP, s, smallBlobBytes, entries)
	if s.stop(); err == nil {
		err = filepath.Walk(s.directory, func(_ string, info fs.FileInfo, err error) error {
			if err == nil {
				diskBytes += info.Sys().(*syscall.Stat_t).Blocks * 512
			}
			return err
		})
	}
	return f, diskBytes, err
}

// fillStore stops our server and uploads in this process, which is much quicker.
// It counts all that is written, padding and summaries included.
func fillStore(s *instance, entries int) (f *traffic.Family, diskBytes int64, err error) {
	s.stop()
	device, err := blockdev.Open(s.path("store"), blockdev.ReadWrite)
	if err != nil {
		return nil, 0, err
	}
	local, err := pagecache.Open(device, pagecache.Options{SyncInterval: 100 * time.Millisecond})
	if err != nil {
		return nil, 0, err
	}
	defer local.Close()
	store, err := origin.NewStore(local, origin.Options{})
	if err != nil {
		return nil, 0, err
	}
	cache, f := bazel.NewCache(store, metrics.NewSet()), traffic.NewFamily(smallBlobBytes)
	for range entries {
		b := f.Fresh()
		digest, _ := bazel.ParseDigest(bazel.Inferred, b.Hash, smallBlobBytes) // PutBlob checks it.
		if err := cache.PutBlob(digest, b.Slice(0, b.Size)); err != nil {
			return nil, 0, err
		}
	}
	err = local.Sync()
	return f, local.Stats().DeviceWrittenBytes, err
}

// layout shows how much of a full store holds records, and what a small range reads.
func layout(r *run) error {
	printHeader("A full store of 1 GiB", "Measured", "Target")
	for _, blobBytes := range []int{4 * kib, 128 * kib, 16 * mib} {
		err := r.with(r.rackcache("--disk-capacity", "1GiB", "--memory", "64MiB"), func(s *instance) error {
			written := 5 * gib / 4 / blobBytes
			f, err := r.fill(bazelHTTP, s, blobBytes, written)
			if err != nil {
				return err
			}
			time.Sleep(time.Second) // Reclaim has then freed all that it wants to.
			records, err := s.metric("store_record_bytes")
			if err != nil {
				return err
			}
			printRow(sized("Share in records, with blobs of", blobBytes), fmt.Sprintf("%.1f%%", 100*records/gib), verdict(records >= 0.9*gib, "%d%%", 90))
			if blobBytes < 16*mib {
				return nil
			}
			return smallRanges(s, f.First(written)[written-40:written-8])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func smallRanges(s *instance, cold []blob) error {
	client, most := traffic.Dial(s.address), 0.0
	for range 500 {
		b := cold[rand.IntN(len(cold))]
		before, err := s.metric("device_read_bytes_total")
		rangeError := client.GetRange("/cas/"+b.Hash, b, rand.IntN(b.Size-4*kib), 4*kib)
		after, afterError := s.metric("device_read_bytes_total")
		if err := errors.Join(err, rangeError, afterError); err != nil {
			return err
		}
		most = max(most, after-before)
	}
	printRow("Most read for one of 500 ranges of 4 KiB", size(most), verdict(most <= 128*kib, "%d KiB", 128))
	return nil
}
