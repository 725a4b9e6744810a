package histogram_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/histogram"
)

func TestCountsAreReadBackAndWrittenAsTheLibraryExportsThem(t *testing.T) {
	set, bounds := metrics.NewSet(), []float64{0.5, 1, 10}
	h := histogram.NewReadable(set, "took", `frontend="a b"`, bounds)
	if got := h.Counts(); !slices.Equal(got, []int64{0, 0, 0, 0}) {
		t.Fatalf("with no values: got %v", got)
	}
	for _, value := range []float64{0.25, 0.5, 2, 11, 12, 13} {
		h.Update(value)
	}
	if got, want := h.Counts(), []int64{2, 0, 1, 3}; !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
	var exported, written strings.Builder
	set.WritePrometheus(&exported)
	histogram.Write(&written, "took", `frontend="a b"`, bounds, h.Counts(), 38.75)
	if exported.String() != written.String() {
		t.Fatalf("the library exports\n%s\nand Write gives\n%s", &exported, &written)
	}
}
