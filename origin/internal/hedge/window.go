package hedge

import (
	"slices"
	"time"
)

const (
	windowSamples = 2048
	minSamples    = 16
)

// A window is the latest latencies of one kind.
type window struct {
	samples []time.Duration
	added   int

	// Sorting is put off until a sixteenth of the samples are new.
	sorted   []time.Duration
	sortedAt int
}

func (w *window) add(took time.Duration) {
	if len(w.samples) < windowSamples {
		w.samples = append(w.samples, took)
	} else {
		w.samples[w.added%windowSamples] = took
	}
	w.added++
}

func (w *window) quantile(q float64) (limit time.Duration, known bool) {
	if len(w.samples) < minSamples {
		return 0, false
	}
	if w.added-w.sortedAt > len(w.samples)/16 {
		w.sorted, w.sortedAt = append(w.sorted[:0], w.samples...), w.added
		slices.Sort(w.sorted)
	}
	return w.sorted[int(q*float64(len(w.sorted)-1))], true
}
