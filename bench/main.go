// Command bench owns the load generator and the side-by-side runner. It starts
// each server itself, on loopback and on one core of its own, checks every body
// that comes back, and prints Markdown. Only ratios within one run mean anything.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"regexp"
	"syscall"
	"time"
)

// A run is the settings, and the scratch directory that all files go in.
type run struct {
	ctx       context.Context
	binary    string
	earlier   string
	directory string
	only      *regexp.Regexp
	against   *regexp.Regexp
	rounds    int
	period    time.Duration
	chart     string
	bars      []bar
}

// A section prints one table.
type section struct {
	name    string
	measure func(*run) error
}

func sections() []section {
	return []section{
		{"scale", footprint}, {"start-up", startUp}, {"layout", layout}, {"full", fullStoreUploads}, {"sets", deviceSets}, {"compressed", compressedStore},
		{"growth", growth}, {"memory", memoryBound}, {"hedging", hedging}, {"actions", actionsCosts},
		{"device", deviceCeiling}, {"tail", tailLatency}, {"eviction", evictionQuality}, {"sizing", sizeEstimates},
		{"cores", storeOnCores}, {"locks", readLocks}, {"rack", rackOfMachines}, {"production", productionRack}, {"gocacheprog", goBuilds}, {"import", importSpeed},
	}
}

func main() {
	if err := start(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func start() (err error) {
	r := &run{}
	flag.StringVar(&r.binary, "rackcache", "bin/rackcache", "the binary to measure")
	flag.StringVar(&r.earlier, "earlier", "", "another build of rackcache, to run beside the peers")
	flag.IntVar(&r.rounds, "rounds", 7, "turns that each server takes at a row")
	flag.DurationVar(&r.period, "time", time.Second, "length of a turn")
	flag.StringVar(&r.chart, "chart", "", "a file to draw the ratios to bazel-remote in, as SVG")
	only := flag.String("only", "", "run only rows and sections that match this expression")
	against := flag.String("against", "", "run only peers that match this expression")
	parent := flag.String("dir", os.TempDir(), "where to make the scratch directory, which needs 24 GiB on a real disk")
	flag.Parse()
	if err := isolate(); err != nil {
		return err
	}
	if r.rounds < 1 {
		return errors.New("-rounds must be at least 1")
	}
	if r.only, err = regexp.Compile(*only); err != nil {
		return err
	}
	if r.against, err = regexp.Compile(*against); err != nil {
		return err
	}
	if r.directory, err = os.MkdirTemp(*parent, "rackcache-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(r.directory)
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	r.ctx = ctx

	algorithm, err := congestionControl()
	if err != nil {
		return err
	}
	fmt.Printf("Over loopback, with the congestion control %s. Servers that are compared take %d turns of %v.\n", algorithm, r.rounds, r.period)
	if err := r.compareAll(); err != nil {
		return err
	}
	for _, s := range sections() {
		if r.only.MatchString(s.name) {
			fmt.Printf("\n## %s\n\n", s.name)
			if err := s.measure(r); err != nil {
				return fmt.Errorf("%s: %w", s.name, err)
			}
		}
	}
	return nil
}

func installed(program string) bool {
	_, err := exec.LookPath(program)
	return err == nil
}
