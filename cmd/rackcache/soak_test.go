//go:build soak

package main

// The soak runs one box for a long time with everything on. docs/promises.md describes it.
//
// Its clock is the bytes that the box has stored, and a lap is as many as both devices hold.
// The plan is in laps, so a slow machine takes longer and skips nothing.

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// An ending is how a stage's process ends.
type ending string

const (
	stopUnderLoad ending = "stopped"
	killUnderLoad ending = "killed"
	// stopWhenIdle first has the clients leave, and checks that the box has let go of all that they held.
	stopWhenIdle ending = "drained"
)

// A stagePlan describes the life of one process.
type stagePlan struct {
	endLap     float64
	tls        bool
	syncAlways bool
	ending     ending
}

// A box takes either TLS or plain connections, so each gets a long stage, in which a leak
// has time to show. Restarts and kills are at the start, and at the end when the store is full.
var soakPlan = []stagePlan{
	{endLap: 0.15, ending: stopUnderLoad},
	{endLap: 0.30, tls: true, ending: killUnderLoad},
	{endLap: 3.00, tls: true, ending: stopWhenIdle},
	{endLap: 5.25, ending: stopWhenIdle},
	{endLap: 5.35, tls: true, ending: stopUnderLoad},
	{endLap: 5.45, tls: true, ending: killUnderLoad},
	{endLap: 5.55, syncAlways: true, ending: killUnderLoad},
	{endLap: 5.65, ending: killUnderLoad},
	{endLap: 5.75, tls: true, syncAlways: true, ending: killUnderLoad},
	{endLap: 5.85, ending: killUnderLoad},
	{endLap: soakLaps, tls: true, ending: stopWhenIdle},
}

const (
	soakLaps = 6
	// leastLaps is what the kernel must have counted on each device, whatever the box says.
	leastLaps = 5
)

// A soak is what outlasts the box's processes.
type soak struct {
	seed                  uint64
	devices               []string
	deviceBytes, capacity int64
	memoryBytes           int64
	lapTime               time.Duration
	logins                logins
	stateDirectory        string
	bucket                *faultyBucket
	contents              *contentPool
	uploaders             []*uploader
	editors               []*editor
	probed                [][]byte
	idle                  scrape

	// stored is the clock.
	stored, generators atomic.Int64
	counts             soakCounts
	record             soakRecord
}

func newSoak(t *testing.T) *soak {
	if program = os.Getenv("SOAK_PROGRAM"); program == "" {
		t.Fatal("SOAK_PROGRAM must name the binary to soak; make soak sets it")
	} else if os.Geteuid() != 0 {
		t.Fatal("the soak needs root, to make its loop devices")
	}
	duration, err := time.ParseDuration(cmp.Or(os.Getenv("SOAK_TIME"), "30m"))
	testbed.Must(t, err)
	var size byteSize
	testbed.Must(t, size.UnmarshalText([]byte(cmp.Or(os.Getenv("SOAK_DEVICE"), "8GiB"))))
	if size < 256*testbed.MiB || duration <= 0 {
		t.Fatal("SOAK_DEVICE must be at least 256MiB, and SOAK_TIME more than zero")
	}

	s := &soak{
		seed: testbed.Seed(t), deviceBytes: int64(size), capacity: 2 * int64(size), lapTime: duration / soakLaps,
		logins: newLogins(t), stateDirectory: t.TempDir(),
	}
	s.memoryBytes = max(s.capacity/64, smallMemory)
	for _, sectorBytes := range []int{512, 4096} {
		device, _ := testbed.Loop(t, s.deviceBytes, sectorBytes)
		s.devices = append(s.devices, device)
	}
	s.bucket, s.contents = newFaultyBucket(t, s.seed), newContentPool(int(s.seed))
	for i := range 8 {
		s.uploaders = append(s.uploaders, &uploader{random: s.newRandom(), confined: i == 0})
	}
	for i := range 2 {
		s.editors = append(s.editors, newEditor(i, s.newRandom()))
	}
	return s
}

func (s *soak) newRandom() *rand.Rand {
	return rand.New(rand.NewPCG(s.seed, uint64(s.generators.Add(1))))
}

func (s *soak) lap() float64 { return float64(s.stored.Load()) / float64(s.capacity) }

// lapsWritten asks the kernel how many times its own size has been written to a device.
func (s *soak) lapsWritten(t *testing.T, device string) float64 {
	const sectorsWrittenField, sectorBytes = 6, 512
	text, err := os.ReadFile(filepath.Join("/sys/block", filepath.Base(device), "stat"))
	testbed.Must(t, err)
	sectors, err := strconv.ParseFloat(strings.Fields(string(text))[sectorsWrittenField], 64)
	testbed.Must(t, err)
	return sectors * sectorBytes / float64(s.deviceBytes)
}

func TestSoak(t *testing.T) {
	s := newSoak(t)
	t.Logf("%s on two devices of %v, with --memory %v, at %.0f MiB/s as stored", strings.TrimSpace(succeeds(t, "--version")),
		byteSize(s.deviceBytes), byteSize(s.memoryBytes), float64(s.capacity)/testbed.MiB/s.lapTime.Seconds())
	lapsBefore := []float64{s.lapsWritten(t, s.devices[0]), s.lapsWritten(t, s.devices[1])} // A loop device's counters outlast its file.
	defer func() { t.Log("\n" + s.record.table() + "\n" + s.counts.String()) }()

	for i, plan := range soakPlan {
		if !t.Run(fmt.Sprintf("to lap %.2f", plan.endLap), func(t *testing.T) { s.runStage(t, plan, i == len(soakPlan)-1) }) {
			return
		}
	}

	t.Log("\n" + succeeds(t, append([]string{"check"}, s.devices...)...))
	for i, device := range s.devices {
		laps := s.lapsWritten(t, device) - lapsBefore[i]
		if t.Logf("the kernel wrote %.1f times its size to %s", laps, device); laps < leastLaps {
			t.Errorf("that is under %d laps", leastLaps)
		}
	}
	for _, c := range s.counts.required() {
		if c.count.Load() == 0 {
			t.Errorf("there were no %s, so that was not tested", c.name)
		}
	}
	for _, problem := range s.record.growth(soakPlan) {
		t.Error(problem)
	}
}
