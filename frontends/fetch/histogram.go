package fetch

import (
	"fmt"
	"io"
	"math"
	"slices"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"
)

// A histogram takes no lock. The library's does, and all requests would share it.
type histogram struct {
	name, labels string
	bounds       []float64
	counts       []atomic.Uint64 // one for each bound
	sum          atomic.Uint64   // the bits of a float64
}

func newHistogram(set *metrics.Set, name, labels string, bounds []float64) *histogram {
	bounds = append(slices.Clip(bounds), math.Inf(1))
	h := &histogram{name: name, labels: labels, bounds: bounds, counts: make([]atomic.Uint64, len(bounds))}
	set.RegisterMetricsWriter(h.write)
	return h
}

func (h *histogram) add(value float64) {
	i, _ := slices.BinarySearch(h.bounds, value)
	h.counts[i].Add(1)
	for added := false; !added; {
		sum := h.sum.Load()
		added = h.sum.CompareAndSwap(sum, math.Float64bits(math.Float64frombits(sum)+value))
	}
}

func (h *histogram) write(w io.Writer) {
	count := uint64(0)
	for i, bound := range h.bounds {
		count += h.counts[i].Load()
		fmt.Fprintf(w, "%s_bucket{%s,le=\"%v\"} %d\n", h.name, h.labels, bound, count)
	}
	fmt.Fprintf(w, "%[1]s_sum{%[2]s} %[3]v\n%[1]s_count{%[2]s} %[4]d\n", h.name, h.labels, math.Float64frombits(h.sum.Load()), count)
}
