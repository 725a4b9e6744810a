package admin

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
)

// passesLint leaves out a name of Cachey's that promtool objects to. That one is
// exported only on a port that stands in for Cachey.
func passesLint(name string) bool { return !strings.HasSuffix(name, "_per_sec") }

func (f *Frontend) serveMetrics(r *server.Request, exported func(name string) bool) {
	s := snapshot{metrics.NewSet()}
	s.gauge("rackcache_ready", "1 once the index is loaded and while a device works.", oneIf(f.Health() == nil))
	if store := f.store.Load(); store != nil {
		s.addStore(store.Stats())
		s.addDevices(store.Devices())
		s.addBuckets(store)
		if log := f.activity.Load(); log != nil {
			s.addSizing(describeSizing(store, new(store.Stats()), log))
		}
	}
	if budget := f.budget.Load(); budget != nil {
		s.addBudget(budget)
	}
	s.addSettings(f.settings())
	s.addProcess()
	var text bytes.Buffer
	s.set.WritePrometheus(&text)
	f.metrics.WritePrometheus(&text)
	r.SendBytes("text/plain; version=0.0.4", groupByFamily(text.String(), exported))
}

// A snapshot is the metrics that are read when they are asked for. A name may have labels.
type snapshot struct{ set *metrics.Set }

func (s snapshot) add(kind server.MetricType, name, help string, value float64) {
	server.Describe(s.set, kind, familyOf(name), help)
	s.set.NewGauge(name, nil).Set(value)
}

func (s snapshot) gauge(name, help string, value int64) {
	s.add(server.Gauge, name, help, float64(value))
}

func (s snapshot) counter(name, help string, value int64) {
	s.add(server.Counter, name, help, float64(value))
}

func oneIf(condition bool) int64 {
	if condition {
		return 1
	}
	return 0
}

func (s snapshot) addBuckets(store *origin.Store) {
	traffic := store.Traffic()
	s.counter("rackcache_origin_downloads_total", "Objects and pages that were asked of buckets.", traffic.Downloads)
	s.counter("rackcache_origin_hedges_total", "Second requests that were raced against slow ones.", traffic.Hedges)
	s.counter("rackcache_origin_downloaded_bytes_total", "Read from buckets.", traffic.Bytes)
	for _, b := range store.Buckets() {
		labels := "{bucket=" + server.Label(b.Name) + "}"
		s.gauge("rackcache_bucket_up"+labels, "1 unless a backing bucket fails reads or uploads.", oneIf(b.Problem == nil))
		s.add(server.Gauge, "rackcache_bucket_error_rate"+labels, "The recent share of a backing bucket's reads that failed.", b.ErrorRate)
		s.add(server.Gauge, "rackcache_bucket_latency_seconds"+labels, "The recent mean of a backing bucket's reads, body included.", b.MeanLatency.Seconds())
		s.gauge("rackcache_bucket_backlog"+labels, "Uploads and deletes that a backing bucket is behind on.", int64(b.Backlog))
		s.counter("rackcache_bucket_uploads_total"+labels, "Objects written behind.", b.Uploaded)
		s.counter("rackcache_bucket_lost_uploads_total"+labels, "Objects that will never reach a backing bucket.", b.Lost)
	}
}

func (s snapshot) addBudget(budget *server.Budget) {
	stats := budget.Stats()
	s.gauge("rackcache_budget_limit_bytes", "RAM that clients may make the box hold.", stats.LimitBytes)
	s.gauge("rackcache_budget_used_bytes", "RAM that clients make the box hold.", stats.UsedBytes)
	s.gauge("rackcache_budget_spill_bytes", "Parts of requests that wait in temporary files.", stats.SpillBytes)
	s.counter("rackcache_budget_spill_failures_total", "Temporary files that could not be made or written.", stats.SpillFailures)
	s.gauge("rackcache_budget_waiters", "Requests and connections that wait for memory.", stats.Waiters)
	s.counter("rackcache_budget_shed_connections_total", "Slow connections that were closed to free memory.", stats.Shed)
}

// addProcess takes a few of the library's many figures.
func (s snapshot) addProcess() {
	var text bytes.Buffer
	metrics.WriteProcessMetrics(&text)
	metrics.WriteFDMetrics(&text)
	take := func(kind server.MetricType, name, help string) {
		var value float64
		_, rest, _ := strings.Cut("\n"+text.String(), "\n"+name+" ")
		if _, err := fmt.Sscan(rest, &value); err == nil {
			s.add(kind, name, help, value)
		}
	}
	take(server.Gauge, "go_goroutines", "Goroutines.")
	take(server.Gauge, "go_threads", "Threads.")
	take(server.Gauge, "go_memstats_heap_inuse_bytes", "The Go heap, which holds no cached bytes.")
	take(server.Counter, "process_cpu_seconds_total", "Processor time.")
	take(server.Gauge, "process_resident_memory_bytes", "RSS.")
	take(server.Gauge, "process_start_time_seconds", "When the process started.")
	take(server.Gauge, "process_open_fds", "Open file descriptors.")
	take(server.Gauge, "process_max_fds", "The limit on file descriptors.")
}

func familyOf(series string) string { return series[:strings.IndexAny(series+" ", "{ ")] }

// groupByFamily puts each name's series below its description, as Prometheus demands.
// A name that nobody has described is exported all the same.
func groupByFamily(text string, exported func(name string) bool) (page []byte) {
	helps, types, series := map[string]string{}, map[string]string{}, map[string][]byte{}
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, "# HELP "); ok {
			helps[familyOf(rest)] = line
		} else if rest, ok := strings.CutPrefix(line, "# TYPE "); ok {
			types[familyOf(rest)] = line
		}
	}
	for line := range strings.Lines(text) {
		name := familyOf(line)
		if base := name[:max(strings.LastIndexByte(name, '_'), 0)]; strings.HasSuffix(types[base], " histogram\n") {
			name = base // Of its _bucket, _sum and _count.
		}
		if name != "#" && exported(name) {
			series[name] = append(series[name], line...)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(series)) {
		page = append(append(page, helps[name]+types[name]...), series[name]...)
	}
	return page
}
