package server

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/VictoriaMetrics/metrics"
)

// A MetricType is one of Prometheus's.
type MetricType string

// The types.
const (
	Counter   MetricType = "counter"
	Gauge     MetricType = "gauge"
	Histogram MetricType = "histogram"
	Untyped   MetricType = "untyped"
)

// Describe gives the series of one name their type and help text, which the library
// has no place for. They become comments in the set's own output, so whoever has the
// set needs no list of what is in it. It may be called again for a name.
func Describe(set *metrics.Set, kind MetricType, name, help string) {
	set.RegisterMetricsWriter(func(w io.Writer) { fmt.Fprintf(w, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", name, help, kind) })
}

// rowComment is followed by the name of a frontend that counts lookups.
const rowComment = "# frontend "

// Frontends returns those that count lookups in a set, in the order they began to.
func Frontends(set *metrics.Set) (names []string) {
	var text bytes.Buffer
	set.WritePrometheus(&text)
	for line := range bytes.Lines(text.Bytes()) {
		if name, ok := bytes.CutPrefix(bytes.TrimSpace(line), []byte(rowComment)); ok && !slices.Contains(names, string(name)) {
			names = append(names, string(name))
		}
	}
	return names
}
