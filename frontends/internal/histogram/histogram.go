// Package histogram owns a Prometheus histogram that takes no lock. The library's does,
// and all requests would share it.
package histogram

import (
	"fmt"
	"io"
	"math"
	"slices"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
)

// A Histogram is safe for concurrent use.
type Histogram struct {
	bounds []float64
	counts []atomic.Uint64 // one for each bound, and one for all beyond
	sum    atomic.Uint64   // the bits of a float64
}

// New returns a histogram that a set exports.
func New(set *metrics.Set, name, labels string, bounds []float64) *Histogram {
	h := &Histogram{bounds: bounds, counts: make([]atomic.Uint64, len(bounds)+1)}
	set.RegisterMetricsWriter(func(w io.Writer) { Write(w, name, labels, bounds, h.Counts(), math.Float64frombits(h.sum.Load())) })
	return h
}

// Add counts a value.
func (h *Histogram) Add(value float64) {
	i, _ := slices.BinarySearch(h.bounds, value)
	h.counts[i].Add(1)
	for added := false; !added; {
		sum := h.sum.Load()
		added = h.sum.CompareAndSwap(sum, math.Float64bits(math.Float64frombits(sum)+value))
	}
}

// Counts returns how many values each bound was the first to hold, and then how many none did.
func (h *Histogram) Counts() []int64 {
	counts := make([]int64, len(h.counts))
	for i := range counts {
		counts[i] = int64(h.counts[i].Load())
	}
	return counts
}

// Write prints the series of a histogram with such counts. The labels may be empty.
func Write(w io.Writer, name, labels string, bounds []float64, counts []int64, sum float64) {
	total, before, alone := int64(0), "", ""
	if labels != "" {
		before, alone = labels+",", "{"+labels+"}"
	}
	for i, bound := range append(slices.Clip(bounds), math.Inf(1)) {
		total += counts[i]
		fmt.Fprintf(w, "%s_bucket{%sle=\"%v\"} %d\n", name, before, bound, total)
	}
	fmt.Fprintf(w, "%[1]s_sum%[2]s %[3]v\n%[1]s_count%[2]s %[4]d\n", name, alone, sum, total)
}

// Quantile estimates one as Prometheus does, by a straight line within its bucket. It is zero
// if nothing was counted.
func Quantile(bounds []float64, counts []int64, quantile float64) float64 {
	var total int64
	for _, count := range counts {
		total += count
	}
	rank, lower := quantile*float64(total), 0.0
	for i, bound := range bounds {
		if count := float64(counts[i]); rank <= count {
			return lower + (bound-lower)*rank/max(count, 1)
		}
		rank, lower = rank-float64(counts[i]), bound
	}
	return lower
}
