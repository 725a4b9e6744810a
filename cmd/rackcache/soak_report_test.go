//go:build soak

package main

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// soakCounts say how much was tested.
type soakCounts struct {
	verifiedBytes, uploads, cutUploads, survivors, changes, latestVersions, keptByUse, edgeSizes atomic.Int64
	slowTransfers, pausedDownloads, stalledConnections                                           atomic.Int64
	bucketUploads, bucketReads, fetches, downloads, bucketFaults                                 atomic.Int64
	compressedBytes, evictions, reloads, stops, kills                                            atomic.Int64
	// These misses break no promise.
	lostInDoubt, evictedInTime atomic.Int64
}

type namedCount struct {
	name  string
	count *atomic.Int64
}

// required returns the counts without which a run proves less than it claims.
func (c *soakCounts) required() []namedCount {
	return []namedCount{
		{"bytes that were read and compared (promise 1)", &c.verifiedBytes},
		{"cut uploads that left nothing (promise 2)", &c.cutUploads},
		{"acknowledged uploads (promise 3)", &c.uploads},
		{"uploads that were first read after a restart or a kill (promise 3)", &c.survivors},
		{"replacements and deletes (promise 4)", &c.changes},
		{"reads of a key that had changed (promise 4)", &c.latestVersions},
		{"hits on objects in use that were over a lap old (promise 5)", &c.keptByUse},
		{"stalled connections (promise 6)", &c.stalledConnections},
		{"objects of the smallest, the largest and boundary sizes (promise 7)", &c.edgeSizes},
		{"slow round trips", &c.slowTransfers},
		{"downloads that paused", &c.pausedDownloads},
		{"objects written to the bucket", &c.bucketUploads},
		{"blobs read from the bucket", &c.bucketReads},
		{"ranges by /fetch", &c.fetches},
		{"archives by FetchBlob", &c.downloads},
		{"faults of the bucket", &c.bucketFaults},
		{"bytes that the box compressed", &c.compressedBytes},
		{"evictions", &c.evictions},
		{"reloads", &c.reloads},
		{"clean stops", &c.stops},
		{"kills", &c.kills},
	}
}

func (c *soakCounts) String() string {
	var text strings.Builder
	for _, row := range append(c.required(),
		namedCount{"misses of uploads that were under way, or just before a kill", &c.lostInDoubt},
		namedCount{"misses of objects that promise 5 no longer covered", &c.evictedInTime}) {
		fmt.Fprintf(&text, "%15d %s\n", row.count.Load(), row.name)
	}
	return text.String()
}

type sample struct {
	lap                                      float64
	at                                       time.Time
	tls                                      bool
	rssMiB, goroutines, descriptors, backlog float64
}

type latency struct{ lap, milliseconds float64 }

// A soakRecord is what was measured, in the order of time.
type soakRecord struct {
	mu        sync.Mutex // guards the fields below
	samples   []sample
	latencies []latency
}

// addSample returns the table so far if the sample is the first of a lap.
func (r *soakRecord) addSample(s sample) (table string) {
	r.mu.Lock()
	newLap := len(r.samples) > 0 && int(s.lap) > int(r.samples[len(r.samples)-1].lap)
	r.samples = append(r.samples, s)
	if r.mu.Unlock(); newLap {
		return tableHeading + r.row(int(s.lap))
	}
	return ""
}

func (r *soakRecord) addLatency(lap float64, took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.latencies = append(r.latencies, latency{lap, took.Seconds() * 1000})
}

// A span is a part of the run, in laps from its start.
type span struct{ from, to float64 }

func lapSpan(number int) span { return span{float64(number - 1), float64(number)} }

// A window is what was measured in a span.
type window struct {
	samples      []sample
	milliseconds []float64
}

func (r *soakRecord) window(s span) (w window) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, sample := range r.samples {
		if sample.lap >= s.from && sample.lap < s.to {
			w.samples = append(w.samples, sample)
		}
	}
	for _, l := range r.latencies {
		if l.lap >= s.from && l.lap < s.to {
			w.milliseconds = append(w.milliseconds, l.milliseconds)
		}
	}
	return w
}

func (w window) isEmpty() bool { return len(w.samples) == 0 || len(w.milliseconds) == 0 }

func quantileOf(values []float64, q float64) float64 {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1))]
}

func (w window) quantile(q float64, of func(sample) float64) float64 {
	var values []float64
	for _, s := range w.samples {
		values = append(values, of(s))
	}
	return quantileOf(values, q)
}

// Bursts of work raise goroutines and descriptors for a while, and a leak raises their floor.
const floorQuantile = 0.1

func (w window) rss() float64 { return w.quantile(0.5, func(s sample) float64 { return s.rssMiB }) }
func (w window) p99() float64 { return quantileOf(w.milliseconds, 0.99) }

// usualP99 is the middle one of the p99s of each fifth of the window, so that one stall of the machine does not decide it.
func (w window) usualP99() float64 {
	var p99s []float64
	for fifth := range slices.Chunk(w.milliseconds, (len(w.milliseconds)+4)/5) {
		p99s = append(p99s, quantileOf(fifth, 0.99))
	}
	return quantileOf(p99s, 0.5)
}

func (w window) goroutines() float64 {
	return w.quantile(floorQuantile, func(s sample) float64 { return s.goroutines })
}

func (w window) descriptors() float64 {
	return w.quantile(floorQuantile, func(s sample) float64 { return s.descriptors })
}

// A measure is flat while it stays within factor times its earlier value, and slack more.
var flatMeasures = []struct {
	name          string
	of            func(window) float64
	factor, slack float64
}{
	{"the median RSS in MiB", window.rss, 1.05, 16},
	{"the floor of goroutines", window.goroutines, 1.1, 50},
	{"the floor of descriptors", window.descriptors, 1.1, 30},
	{"the usual p99 of small reads in ms", window.usualP99, 1.5, 10},
}

// growth compares each later lap with the second. As a restart resets a leak, it also compares
// the last half lap of each long stage with one near its start.
func (r *soakRecord) growth(plan []stagePlan) (problems []string) {
	var pairs [][2]span
	for lap := 3; lap <= soakLaps; lap++ {
		pairs = append(pairs, [2]span{lapSpan(2), lapSpan(lap)})
	}
	const warmUpLaps, comparedLaps = 0.25, 0.5
	for i := 1; i < len(plan); i++ {
		if warm, end := max(plan[i-1].endLap+warmUpLaps, 1), plan[i].endLap; end-warm >= 2*comparedLaps {
			pairs = append(pairs, [2]span{{warm, warm + comparedLaps}, {end - comparedLaps, end}})
		}
	}
	for _, pair := range pairs {
		early, late := r.window(pair[0]), r.window(pair[1])
		if early.isEmpty() || late.isEmpty() {
			problems = append(problems, fmt.Sprintf("nothing was measured in one of the spans %v", pair))
			continue
		}
		for _, m := range flatMeasures {
			if limit := m.of(early)*m.factor + m.slack; m.of(late) > limit {
				problems = append(problems, fmt.Sprintf("%s grew from %.1f after %v laps to %.1f after %v, and the limit is %.1f",
					m.name, m.of(early), pair[0].from, m.of(late), pair[1].from, limit))
			}
		}
	}
	return problems
}

const tableHeading = "lap  seconds  TLS  RSS MiB  peak  goroutines  descriptors  p50 ms  p99 ms  usual p99  peak backlog\n"

func (r *soakRecord) row(lap int) string {
	w := r.window(lapSpan(lap))
	if w.isEmpty() {
		return ""
	}
	withTLS := len(slices.DeleteFunc(slices.Clone(w.samples), func(s sample) bool { return !s.tls }))
	return fmt.Sprintf("%3d  %7.0f %3d%%  %7.0f  %4.0f  %10.0f  %11.0f  %6.2f  %6.2f  %9.2f  %12.0f\n", lap,
		w.samples[len(w.samples)-1].at.Sub(w.samples[0].at).Seconds(), 100*withTLS/len(w.samples),
		w.rss(), w.quantile(1, func(s sample) float64 { return s.rssMiB }), w.goroutines(), w.descriptors(),
		quantileOf(w.milliseconds, 0.5), w.p99(), w.usualP99(), w.quantile(1, func(s sample) float64 { return s.backlog }))
}

func (r *soakRecord) table() string {
	table := tableHeading
	for lap := 1; lap <= soakLaps; lap++ {
		table += r.row(lap)
	}
	return table
}

// Each leak here starts afresh with each process, as a real one would.
func TestSoakWouldNoticeALeak(t *testing.T) {
	for leaking, perLap := range map[string]struct{ rssMiB, goroutines, descriptors, milliseconds float64 }{
		"": {}, "RSS": {rssMiB: 30}, "goroutines": {goroutines: 100}, "descriptors": {descriptors: 40}, "p99": {milliseconds: 30},
	} {
		for _, withTLS := range []bool{false, true} {
			var r soakRecord
			start := 0.0
			for _, plan := range soakPlan {
				for lap := start; lap < plan.endLap; lap += 0.01 {
					age := 0.0
					if plan.tls == withTLS {
						age = lap - start
					}
					r.addSample(sample{lap: lap, rssMiB: 400 + age*perLap.rssMiB, goroutines: 600 + age*perLap.goroutines, descriptors: 200 + age*perLap.descriptors})
					r.addLatency(lap, time.Duration((5+age*perLap.milliseconds)*float64(time.Millisecond)))
				}
				start = plan.endLap
			}
			if found := strings.Join(r.growth(soakPlan), "\n"); !strings.Contains(found, leaking) || leaking == "" && found != "" {
				t.Errorf("with a leak of %q, and TLS %v: %q", leaking, withTLS, found)
			}
		}
	}
}
