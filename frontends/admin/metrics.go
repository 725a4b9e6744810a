package admin

import (
	"bytes"
	"fmt"
	"io"
	"slices"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

func (f *Frontend) serveMetrics(r *server.Request, exported []family) {
	var series bytes.Buffer
	ready := uint64(0)
	if f.Health() == nil {
		ready = 1
	}
	metrics.WriteGaugeUint64(&series, "rackcache_ready", ready)
	if store := f.store.Load(); store != nil {
		writeStoreMetrics(&series, store.Local().Stats())
		writeBucketMetrics(&series, store)
	}
	f.metrics.WritePrometheus(&series)
	metrics.WriteProcessMetrics(&series)
	metrics.WriteFDMetrics(&series)
	r.SendBytes("text/plain; version=0.0.4", document(series.Bytes(), exported))
}

// document groups series by family under a help text, which the library lacks.
func document(series []byte, exported []family) (page []byte) {
	byName := map[string][]byte{}
	for line := range bytes.Lines(series) {
		name := string(line[:max(bytes.IndexAny(line, "{ "), 0)])
		byName[name] = append(byName[name], line...)
	}
	for _, f := range exported {
		lines := byName[f.name]
		if f.kind == histogram {
			lines = slices.Concat(byName[f.name+"_bucket"], byName[f.name+"_sum"], byName[f.name+"_count"])
		}
		if len(lines) > 0 {
			page = fmt.Appendf(page, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n%[4]s", f.name, f.help, f.kind, lines)
		}
	}
	return page
}

func writeStoreMetrics(w io.Writer, s pagecache.Stats) {
	gauge := func(name string, value int64) { metrics.WriteGaugeUint64(w, "rackcache_"+name, uint64(value)) }
	gauge("store_capacity_bytes", s.CapacityBytes)
	gauge("store_record_bytes", s.RecordBytes)
	gauge("store_objects", s.Objects)
	gauge("store_index_bytes", s.IndexBytes)
	gauge("store_memory_bytes", s.MemoryBytes)
	gauge("store_loans", int64(s.Loans))

	total := func(name string, value int64) {
		metrics.WriteCounterUint64(w, "rackcache_"+name+"_total", uint64(value))
	}
	total("store_memory_hits", s.MemoryHits)
	total("store_uploaded_bytes", s.UploadedBytes)
	total("store_copied_bytes", s.CopiedBytes)
	total("store_writer_waits", s.WriterWaits)
	total("store_evictions", s.Evictions)
	total("store_early_evictions", s.EarlyEvictions)
	total("store_damaged_records", s.Damaged)
	total("device_read_bytes", s.DeviceReadBytes)
	total("device_written_bytes", s.DeviceWrittenBytes)
	total("device_flushes", s.Flushes)

	// Absent before the first eviction, so that an alert on a low age stays quiet.
	if s.EvictedAge > 0 {
		metrics.WriteGaugeFloat64(w, "rackcache_store_youngest_evicted_age_seconds", s.EvictedAge.Seconds())
	}
}

func writeBucketMetrics(w io.Writer, store *origin.Store) {
	traffic, set := store.Traffic(), metrics.NewSet()
	set.NewCounter("rackcache_origin_downloads_total").Set(uint64(traffic.Downloads))
	set.NewCounter("rackcache_origin_hedges_total").Set(uint64(traffic.Hedges))
	set.NewCounter("rackcache_origin_downloaded_bytes_total").Set(uint64(traffic.Bytes))
	for _, b := range store.Buckets() {
		labels := "{bucket=" + server.Label(b.Name) + "}"
		up := 0.0
		if b.Problem == nil {
			up = 1
		}
		set.NewGauge("rackcache_bucket_up"+labels, nil).Set(up)
		set.NewGauge("rackcache_bucket_error_rate"+labels, nil).Set(b.ErrorRate)
		set.NewGauge("rackcache_bucket_latency_seconds"+labels, nil).Set(b.MeanLatency.Seconds())
		set.NewGauge("rackcache_bucket_backlog"+labels, nil).Set(float64(b.Backlog))
		set.NewCounter("rackcache_bucket_uploads_total" + labels).Set(uint64(b.Uploaded))
		set.NewCounter("rackcache_bucket_lost_uploads_total" + labels).Set(uint64(b.Lost))
	}
	set.WritePrometheus(w)
}
