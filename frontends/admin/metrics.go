package admin

import (
	"bytes"
	"io"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

func (f *Frontend) serveMetrics(r *server.Request) {
	var page bytes.Buffer
	store, ready := f.store.Load(), uint64(0)
	if health(store) == nil {
		ready = 1
	}
	metrics.WriteGaugeUint64(&page, "rackcache_ready", ready)
	if store != nil {
		writeStoreMetrics(&page, store.Local().Stats())
		writeBucketMetrics(&page, store)
	}
	f.metrics.WritePrometheus(&page)
	metrics.WriteProcessMetrics(&page)
	r.SendBytes("text/plain; version=0.0.4", page.Bytes())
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
