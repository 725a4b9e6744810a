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
	deviceBytes = 3 * gib
	// coldBytes of blobs are ten times coldMemory.
	coldMemory, coldBytes = 64 * mib, 640 * mib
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
	if output, err := exec.Command(r.binary, "format", "--force", device).CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	fmt.Printf("fio: %s/s in writes of 16 MiB, %s/s in reads of 1 MiB, %s random reads of 4 KiB a second.\n\n", size(writes), size(reads), count(seeks/(4*kib)))
	printHeader("On a loop device, with `--memory 64MiB`", "Measured", "Compared with", "Ratio", "Target")
	onDevice := r.rackcache("--disk-path", device, "--disk-capacity", fmt.Sprint(deviceBytes), "--memory", fmt.Sprint(coldMemory))
	return r.with(onDevice, func(s *instance) error {
		if _, err := r.fill(bazelHTTP, s, 16*mib, deviceBytes/(16*mib)); err != nil {
			return err
		}
		if err := r.bandwidth(s, "PUT 16 MiB, while reclaim runs", uploads, uploads, writes); err != nil {
			return err
		}
		if err := r.bandwidth(s, "GET 16 MiB", coldDownloads, downloads, reads); err != nil {
			return err
		}
		return r.besideCappedPeer(s, bazelRemote, "GETs of 4 KiB at random, a second", coldDownloads(bazelHTTP, 4*kib), sample.PerSecond, 2)
	})
}

// bandwidth compares with fio, or with the same work on a store in RAM if that is slower.
func (r *run) bandwidth(s *instance, name string, cold, warm func(dialer, int) preparer, fio float64) error {
	onDevice, err := r.measure(s, cold(bazelHTTP, 16*mib), 4)
	if err != nil {
		return err
	}
	inRAM := product{name: "rackcache in RAM", program: r.binary, readyPath: "/readyz", arguments: func(s *instance) ([]string, error) {
		return []string{"--listen", s.address, "--memory", "1536MiB"}, nil
	}}
	return r.with(inRAM, func(s *instance) error {
		_, fillError := r.fill(bazelHTTP, s, 16*mib, 80) // Touches all its memory.
		fromRAM, err := r.measure(s, warm(bazelHTTP, 16*mib), 4)
		rate, ceiling, yardstick := onDevice.PerSecond()*16*mib, fromRAM.PerSecond()*16*mib, "the same in RAM"
		if fio < ceiling {
			ceiling, yardstick = fio, "fio"
		}
		printRow(name, size(rate)+"/s", yardstick+", "+size(ceiling)+"/s", fmt.Sprintf("%.2f", rate/ceiling), verdict(rate >= 0.8*ceiling, "%.1f", 0.8))
		return errors.Join(fillError, err)
	})
}

// besideCappedPeer holds a peer, file cache and all, to the RAM that we have used.
func (r *run) besideCappedPeer(s *instance, p product, name string, prepare preparer, rate func(sample) float64, target float64) error {
	ours, err := r.measure(s, prepare, 32)
	rss, rssError := s.memory("VmHWM")
	if err := errors.Join(err, rssError); err != nil || !r.available(p) {
		printRow(name, count(rate(ours)), "", "", "")
		return err
	}
	p.variables = []string{fmt.Sprint("GOMEMLIMIT=", rss*2/3)} // Or the kernel would end it before its collector ran.
	return r.with(p, func(peer *instance) error {
		held := "in " + size(rss)
		if uncap, err := testbed.CapMemory(peer.cmd.Process.Pid, rss); err != nil {
			held = "with all RAM"
		} else {
			defer func() {
				peer.stop()
				_ = uncap()
			}()
		}
		theirs, err := r.measure(peer, prepare, 32)
		if ratio := rate(ours) / rate(theirs); err == nil {
			printRow(name, count(rate(ours)), fmt.Sprintf("%s %s, %s", p.name, held, count(rate(theirs))), fmt.Sprintf("%.2f", ratio), verdict(ratio >= target, "%g", target))
		}
		return err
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
