package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"rackcache/blockdev/testbed"
)

const (
	deviceBytes = 6 * gib
	// coldBytes of blobs are more than ten times coldMemory.
	coldBytes  = 3 * gib
	coldMemory = "256MiB"
)

// deviceCeiling sets rackcache, with far more data than memory, beside fio on
// the same loop device.
func deviceCeiling(r *run) (err error) {
	if os.Geteuid() != 0 || !installed("fio") {
		fmt.Println("Not run: it needs root, for a loop device, and fio.")
		return nil
	}
	file := filepath.Join(r.directory, "device")
	if err := testbed.NewFile(file, deviceBytes); err != nil {
		return err
	}
	defer os.Remove(file)
	device, detach, err := testbed.AttachLoop(file, 4096)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, detach()) }()

	// A first pass allocates the file, so that no one is timed doing it.
	if _, err := r.fio(device, "--rw=write", "--bs=16m"); err != nil {
		return err
	}
	timed := fmt.Sprintf("--runtime=%dms", 2*r.period.Milliseconds())
	writes, writeError := r.fio(device, "--rw=write", "--bs=16m", "--iodepth=2", "--time_based", timed, "--end_fsync=1")
	reads, readError := r.fio(device, "--rw=read", "--bs=1m", "--iodepth=8", "--time_based", timed)
	seeks, seekError := r.fio(device, "--rw=randread", "--bs=4k", "--iodepth=32", "--time_based", timed)
	if err := errors.Join(writeError, readError, seekError); err != nil {
		return err
	}
	printHeader("Work on a loop device", "rackcache", "fio", "Share of fio")
	printShare := func(name string, ours sample, blobBytes int, ceiling float64) {
		rate := ours.perSecond() * float64(blobBytes)
		printRow(name, size(rate)+"/s", size(ceiling)+"/s", fmt.Sprintf("%.0f%%", 100*rate/ceiling))
	}

	onDevice := r.rackcache("--disk-path", device, "--disk-capacity", fmt.Sprint(deviceBytes), "--memory", coldMemory)
	if output, err := exec.Command(r.binary, "format", "--force", device).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return r.with(onDevice, func(s *instance) error {
		if _, err := r.fill(bazelHTTP, s, 16*mib+1, deviceBytes/(16*mib)); err != nil {
			return err
		}
		written, err := r.measure(s, uploads(bazelHTTP, 16*mib+2), 4)
		if err != nil {
			return err
		}
		printShare("PUT 16 MiB, while reclaim runs", written, 16*mib, writes)
		for _, c := range []struct {
			blobBytes int
			ceiling   float64
		}{{16 * mib, reads}, {4 * kib, seeks}} {
			read, err := r.measure(s, coldDownloads(bazelHTTP, c.blobBytes), inFlight(c.blobBytes))
			if err != nil {
				return err
			}
			printShare(sized("GET", c.blobBytes)+", at random", read, c.blobBytes, c.ceiling)
		}
		return nil
	})
}

// fio returns bytes a second.
func (r *run) fio(device string, job ...string) (float64, error) {
	output, err := exec.CommandContext(r.ctx, "fio", append([]string{
		"--name=ceiling", "--filename=" + device, "--direct=1", "--ioengine=libaio", "--output-format=json",
	}, job...)...).Output()
	if err != nil {
		return 0, fmt.Errorf("fio: %w", err)
	}
	type direction struct {
		Rate float64 `json:"bw_bytes"`
	}
	var report struct {
		Jobs [1]struct{ Read, Write direction }
	}
	err = json.Unmarshal(output, &report)
	return report.Jobs[0].Read.Rate + report.Jobs[0].Write.Rate, err
}
