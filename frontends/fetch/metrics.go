package fetch

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

// maxKinds get series of their own. Later ones are counted together.
const maxKinds, otherKinds = 64, "other"

var (
	byteBounds    = []float64{512 << 10, 1 << 20, 2 << 20, 4 << 20, 8 << 20, 16 << 20}
	pageBounds    = []float64{1, 2, 4, 8, 16, 32}
	latencyBounds = []float64{.001, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5}
)

// meters keeps Cachey's metrics, under Cachey's names.
type meters struct {
	set             *metrics.Set
	ingress, egress throughput

	mu    sync.Mutex // guards changes of kinds, which is copied for each
	kinds atomic.Pointer[map[string]*kindMeter]
}

func newMeters(set *metrics.Set, pages *origin.Pages, connections func() int) *meters {
	m := &meters{set: set}
	m.kinds.Store(&map[string]*kindMeter{})
	describe(set)
	set.NewGauge("cachey_connection_count", func() float64 { return float64(connections()) })
	for direction, t := range map[string]*throughput{"ingress": &m.ingress, "egress": &m.egress} {
		for window, seconds := range map[string]int64{"10s": 10, "30s": 30, "1m": 60} {
			set.NewGauge(fmt.Sprintf(`cachey_throughput_bytes_per_sec{direction=%q,window=%q}`, direction, window),
				func() float64 { return t.rate(seconds) })
		}
	}
	set.RegisterMetricsWriter(func(w io.Writer) { writeBuckets(w, pages.Buckets()) })
	return m
}

func describe(set *metrics.Set) {
	server.Describe(set, server.Counter, "cachey_fetch_request_total", "Requests to /fetch, by how far they got.")
	server.Describe(set, server.Counter, "cachey_page_request_total", "What became of the pages that /fetch needed.")
	server.Describe(set, server.Histogram, "cachey_fetch_request_bytes", "The lengths of the ranges asked for.")
	server.Describe(set, server.Histogram, "cachey_fetch_request_pages", "The pages in the ranges asked for.")
	server.Describe(set, server.Histogram, "cachey_page_download_latency_seconds", "Downloads of pages, body included.")
	server.Describe(set, server.Histogram, "cachey_first_chunk_latency_seconds", "The wait for a response's first page.")
	server.Describe(set, server.Gauge, "cachey_bucket_error_rate", "The recent share of a bucket's reads that failed.")
	server.Describe(set, server.Gauge, "cachey_bucket_latency_mean_seconds", "The recent mean of a bucket's reads, body included.")
	server.Describe(set, server.Gauge, "cachey_bucket_latency_hedge_seconds", "The quantile of a bucket's time to headers that is hedged.")
	server.Describe(set, server.Gauge, "cachey_bucket_circuit_breaker_open", "1 while a bucket is tried last.")
	server.Describe(set, server.Gauge, "cachey_bucket_consecutive_failures", "A bucket's failures in a row.")
	server.Describe(set, server.Gauge, "cachey_throughput_bytes_per_sec", "Bytes from buckets and to clients.")
	server.Describe(set, server.Untyped, "cachey_connection_count", "Open connections, other than for gRPC.")
}

func writeBuckets(w io.Writer, reports []origin.BucketReport) {
	set := metrics.NewSet()
	for _, b := range reports {
		gauge := func(name string, value float64) {
			set.NewGauge("cachey_bucket_"+name+"{bucket="+server.Label(b.Name)+"}", nil).Set(value)
		}
		open := 0.0
		if b.BreakerOpen {
			open = 1
		}
		gauge("error_rate", b.ErrorRate)
		gauge("latency_mean_seconds", b.MeanLatency.Seconds())
		gauge("latency_hedge_seconds", b.HedgeDelay.Seconds())
		gauge("circuit_breaker_open", open)
		gauge("consecutive_failures", float64(b.ConsecutiveFailures))
	}
	set.WritePrometheus(w)
}

func (m *meters) serveStats(r *server.Request) {
	server.SendJSON(r, http.StatusOK, struct {
		Egress  float64 `json:"egress_throughput_10s_bps"`
		Ingress float64 `json:"ingress_throughput_10s_bps"`
	}{m.egress.rate(10), m.ingress.rate(10)})
}

func (m *meters) of(kind string) *kindMeter {
	if found := (*m.kinds.Load())[kind]; found != nil {
		return found
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	kinds := *m.kinds.Load()
	if len(kinds) >= maxKinds && kinds[kind] == nil {
		kind = otherKinds
	}
	if kinds[kind] == nil {
		kinds = maps.Clone(kinds)
		kinds[kind] = newKindMeter(m.set, "kind="+server.Label(kind))
		m.kinds.Store(&kinds)
	}
	return kinds[kind]
}

type pageEvent int

const (
	pageAccess pageEvent = iota
	pageSuccess
	pageDownload
	pageCoalesced
	pageHit
	pageHitInMemory
	pageHitOnDisk
	pageHedged
	pageClientsChoice
	pageFallback
)

var pageEvents = [...]string{
	"access", "success", "download", "coalesced", "cache_hit", "cache_hit_memory", "cache_hit_disk", "hedged", "client_pref", "fallback",
}

type kindMeter struct {
	set    *metrics.Set
	label  string
	events [len(pageEvents)]server.LazyCounter

	gets, heads                           requestMeter
	bytes, pages, download, toHit, toMiss *metrics.PrometheusHistogram
}

func newKindMeter(set *metrics.Set, label string) *kindMeter {
	newHistogram := func(name, more string, bounds []float64) *metrics.PrometheusHistogram {
		return set.NewPrometheusHistogramExt("cachey_"+name+"{"+label+more+"}", bounds)
	}
	return &kindMeter{
		set: set, label: label,
		gets:  requestMeter{set: set, labels: label + `,method="GET"`},
		heads: requestMeter{set: set, labels: label + `,method="HEAD"`},
		bytes: newHistogram("fetch_request_bytes", "", byteBounds), pages: newHistogram("fetch_request_pages", "", pageBounds),
		download: newHistogram("page_download_latency_seconds", "", latencyBounds[1:]),
		toHit:    newHistogram("first_chunk_latency_seconds", `,hit="1"`, latencyBounds),
		toMiss:   newHistogram("first_chunk_latency_seconds", `,hit="0"`, latencyBounds),
	}
}

func (m *kindMeter) begin(head bool, first, last int64) *requestMeter {
	m.bytes.Update(float64(last - first + 1))
	m.pages.Update(float64(pageOf(last) - pageOf(first) + 1))
	requests := &m.gets
	if head {
		requests = &m.heads
	}
	requests.count(started, nil)
	return requests
}

func (m *kindMeter) timeFirstPage(began time.Time, hit bool) {
	if hit {
		m.toHit.Update(time.Since(began).Seconds())
	} else {
		m.toMiss.Update(time.Since(began).Seconds())
	}
}

func (m *kindMeter) count(event pageEvent) {
	m.events[event].Inc(m.set, func() string { return fmt.Sprintf(`cachey_page_request_total{%s,type=%q}`, m.label, pageEvents[event]) })
}

func (m *kindMeter) countServed(page origin.Page) {
	m.count(pageSuccess)
	switch {
	case page.Cached && page.Cold():
		m.count(pageHit)
		m.count(pageHitOnDisk)
	case page.Cached:
		m.count(pageHit)
		m.count(pageHitInMemory)
	case page.Shared:
		m.count(pageCoalesced)
	}
}

func (m *kindMeter) countDownload(d origin.Download, clientsChoice string) {
	m.count(pageDownload)
	m.download.Update(d.Took.Seconds())
	if d.FirstChoice == clientsChoice {
		m.count(pageClientsChoice)
	}
	if d.ByHedge {
		m.count(pageHedged)
	} else if d.Bucket != d.FirstChoice {
		m.count(pageFallback)
	}
}

// A stage is how far a request got.
type stage int

const (
	started stage = iota
	succeeded
	failedAtFirst
	failedLater
)

var (
	stages = [...]string{"start", "success", "failed:init:", "failed:later:"}
	causes = [...]string{"", "object_size_inconsistency", "range_not_satisfiable", "not_found", "internal"}
)

type requestMeter struct {
	set      *metrics.Set
	labels   string
	outcomes [len(stages)][len(causes)]server.LazyCounter
}

func (m *requestMeter) count(reached stage, err error) {
	_, unsatisfiable := errors.AsType[*origin.RangeError](err)
	for cause, applies := range [len(causes)]bool{err == nil, errors.Is(err, errChanged), unsatisfiable, failure.IsMiss(err), true} {
		if applies {
			m.outcomes[reached][cause].Inc(m.set, func() string {
				return fmt.Sprintf(`cachey_fetch_request_total{%s,status="%s%s"}`, m.labels, stages[reached], causes[cause])
			})
			return
		}
	}
}
