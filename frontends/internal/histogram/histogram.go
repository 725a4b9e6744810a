// Package histogram owns what the metrics library's histograms lack: reading their
// counts back, exporting counts that are kept elsewhere, and quantiles.
package histogram

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/VictoriaMetrics/metrics"
)

// A Readable is the library's histogram, with counts that can be read back.
type Readable struct {
	*metrics.PrometheusHistogram
	name string
	// alone holds only this histogram. Exporting a set is the one way that the library shows the counts.
	alone *metrics.Set
}

// NewReadable returns a histogram that a set exports.
func NewReadable(set *metrics.Set, name, labels string, bounds []float64) *Readable {
	alone := metrics.NewSet()
	set.RegisterMetricsWriter(alone.WritePrometheus)
	return &Readable{alone.NewPrometheusHistogramExt(name+"{"+labels+"}", bounds), name, alone}
}

// Counts returns how many values each bound was the first to hold, and then how many none did.
func (h *Readable) Counts() (counts []int64) {
	var text strings.Builder
	h.alone.WritePrometheus(&text)
	var below int64
	for line := range strings.Lines(text.String()) {
		if strings.HasPrefix(line, h.name+"_bucket{") {
			upTo, _ := strconv.ParseInt(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 10, 64)
			counts, below = append(counts, upTo-below), upTo
		}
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
