package main

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"syscall"
	"time"
)

const smallBlobBytes = 200

// A restart is a server that was filled with small blobs, stopped and started.
type restart struct {
	took                time.Duration
	ramEach, deviceEach float64
}

// footprint shows what an entry costs, and how start-up grows with their number.
func footprint(r *run) error {
	printHeader("Server", "Entries of 200 bytes", "Start until serving", "RAM for each", "Disk overhead for each")
	for _, c := range []struct {
		product
		entries int
	}{{r.rackcache(), 500_000}, {r.rackcache(), 1_000_000}, {r.rackcache(), 2_000_000}, {bazelRemote, 500_000}} {
		if !r.available(c.product) {
			continue
		}
		err := r.with(c.product, func(s *instance) error {
			found, err := r.restartFilled(s, c.entries)
			if err == nil {
				printRow(c.name, count(float64(c.entries)), short(found.took), count(found.ramEach)+" B", count(found.deviceEach-smallBlobBytes)+" B")
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *run) restartFilled(s *instance, entries int) (found restart, err error) {
	emptyRSS, err := s.memory("VmRSS")
	if err != nil {
		return found, err
	}
	f, err := r.fill(bazelHTTP, s, smallBlobBytes, entries)
	if err != nil {
		return found, err
	}
	disk, err := r.diskBytes(s)
	if err != nil {
		return found, err
	}

	s.stop()
	began := time.Now()
	if err := s.start(); err != nil {
		return found, err
	}
	found.took = time.Since(began)
	rss, err := s.memory("VmRSS")
	found.ramEach, found.deviceEach = float64(rss-emptyRSS)/float64(entries), disk/float64(entries)

	client := plainHTTP{dialHTTP(s.address), "/cas/"}
	for n := 0; n < 1000 && err == nil; n++ {
		err = client.download(f.blob(rand.IntN(entries)))
	}
	return found, err
}

// diskBytes is all that rackcache has written, padding and summaries included,
// or the blocks of a peer's files.
func (r *run) diskBytes(s *instance) (total float64, err error) {
	if s.program == r.binary {
		time.Sleep(time.Second) // For the last flush.
		return s.metric("device_written_bytes_total")
	}
	err = filepath.Walk(s.directory, func(_ string, info fs.FileInfo, err error) error {
		if err == nil {
			total += float64(info.Sys().(*syscall.Stat_t).Blocks * 512)
		}
		return err
	})
	return total, err
}

// layout shows how much of a full store holds records, and what a small range reads.
func layout(r *run) error {
	printHeader("Store of 1 GiB, written twice over", "Measured", "Target")
	for _, blobBytes := range []int{4 * kib, 128 * kib, 16 * mib} {
		err := r.with(r.rackcache("--disk-capacity", "1GiB", "--memory", "64MiB"), func(s *instance) error {
			written := 2 * gib / blobBytes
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
			return smallRanges(s, f.first(written)[written-40:written-8])
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func smallRanges(s *instance, cold []blob) error {
	client, most := dialHTTP(s.address), 0.0
	for range 500 {
		b := cold[rand.IntN(len(cold))]
		before, err := s.metric("device_read_bytes_total")
		rangeError := client.getRange("/cas/"+b.hash, "", b, rand.IntN(b.size-4*kib), 4*kib)
		after, afterError := s.metric("device_read_bytes_total")
		if err := errors.Join(err, rangeError, afterError); err != nil {
			return err
		}
		most = max(most, after-before)
	}
	printRow("Most read for one of 500 ranges of 4 KiB", size(most), verdict(most <= 128*kib, "%d KiB", 128))
	return nil
}
