package admin

import (
	"fmt"
	"io"

	"rackcache/frontends/internal/histogram"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// addStore has a line for each of the device store's metrics.
func (s snapshot) addStore(stats pagecache.Stats) {
	s.gauge("rackcache_store_capacity_bytes", "The size of the store.", stats.CapacityBytes)
	s.gauge("rackcache_store_record_bytes", "How much of the store holds records, live or not.", stats.RecordBytes)
	s.gauge("rackcache_store_objects", "Objects in the index.", stats.Objects)
	s.gauge("rackcache_store_plain_bytes", "The sum of the objects' sizes, as clients see them.", stats.PlainBytes)
	s.gauge("rackcache_store_stored_bytes", "The data that holds those objects, after compression and sharing.", stats.StoredBytes)
	s.counter("rackcache_store_compressed_bytes_total", "Plain bytes that the store has compressed.", stats.CompressedBytes)
	s.counter("rackcache_store_decompressed_bytes_total", "Plain bytes that the store has decompressed for readers.", stats.DecompressedBytes)
	s.counter("rackcache_store_left_plain_bytes_total", "Uploads that were not compressed because the cores were busy.", stats.LeftPlainBytes)
	s.gauge("rackcache_store_index_bytes", "RAM that the index takes.", stats.IndexBytes)
	s.gauge("rackcache_store_memory_bytes", "RAM that holds cached bytes.", stats.MemoryBytes)
	s.gauge("rackcache_store_loans", "Buffers, pins and streams that transfers hold.", int64(stats.Loans))
	s.counter("rackcache_store_memory_hits_total", "Reads that needed no device.", stats.MemoryHits)
	s.counter("rackcache_store_uploaded_bytes_total", "New records.", stats.UploadedBytes)
	s.counter("rackcache_store_copied_bytes_total", "Records that reclaim has copied forward.", stats.CopiedBytes)
	s.counter("rackcache_store_writer_waits_total", "Times that an upload waited for reclaim.", stats.WriterWaits)
	s.counter("rackcache_store_evictions_total", "Objects evicted.", stats.Evictions)
	s.counter("rackcache_store_early_evictions_total", "Records evicted before a third of the capacity was uploaded after their last use.", stats.EarlyEvictions)
	s.counter("rackcache_store_damaged_records_total", "Records that failed their checksum, or stayed unreadable.", stats.Damaged)
	s.counter("rackcache_store_failed_reads_total", "Reads of records that a device failed.", stats.FailedReads)
	s.counter("rackcache_store_retained_pages_total", "Pages that reclaim left in place instead of copying.", stats.RetainedPages)
	s.counter("rackcache_store_refused_uploads_total", "Uploads that did not fit beside the others under way.", stats.RefusedUploads)
	s.gauge("rackcache_store_slots_set_aside", "Places for a page that are unused because they refused a write.", stats.SlotsSetAside)
	s.gauge("rackcache_store_omitted_devices", "Devices that the store last ran on, and that none of its paths led to at this start.", int64(stats.OmittedDevices))
	s.gauge("rackcache_store_dropped_at_start", "Objects that the start left out because newer records could not be read.", stats.DroppedAtStart)
	s.counter("rackcache_device_read_bytes_total", "Read from all devices.", stats.DeviceReadBytes)
	s.counter("rackcache_device_written_bytes_total", "Written to all devices.", stats.DeviceWrittenBytes)
	s.counter("rackcache_device_flushes_total", "Flushes of all devices.", stats.Flushes)
	s.gauge("rackcache_store_max_index_bytes", "The RAM at which the index is full.", stats.MaxIndexBytes)
	for _, limit := range []string{"device", "index"} {
		s.gauge(`rackcache_store_too_small{limit="`+limit+`"}`, "1 if this limit has, in the last hour, evicted objects that had been unused for under three.", oneIf(tooSmall(&stats) == limit))
	}
	s.addEvictionAges(&stats)
	// Absent before the first eviction, so that an alert on a low age stays quiet.
	if stats.EvictedAge > 0 {
		s.add(server.Gauge, "rackcache_store_youngest_evicted_age_seconds", "How long the youngest object of the latest eviction had gone unused.", stats.EvictedAge.Seconds())
	}
}

func (s snapshot) addEvictionAges(stats *pagecache.Stats) {
	const name = "rackcache_store_evicted_age_seconds"
	var bounds []float64
	for _, age := range pagecache.EvictionAges() {
		bounds = append(bounds, age.Seconds())
	}
	server.Describe(s.set, server.Histogram, name, "How long objects had gone unused when they were evicted.")
	s.set.RegisterMetricsWriter(func(w io.Writer) {
		histogram.Write(w, name, "", bounds, stats.EvictedByAge[:], float64(stats.EvictedSeconds))
	})
}

func (s snapshot) addSizing(sized *sizing) {
	for _, e := range sized.Estimates {
		for kind, rate := range map[string]*float64{"action": e.ActionHitRate, "blob": e.BlobHitRate} {
			if rate != nil {
				s.add(server.Gauge, fmt.Sprintf(`rackcache_estimated_hit_ratio{kind=%q,capacity="%v"}`, kind, e.Factor),
					"The hit rate that this multiple of the capacity would have had in the last day.", *rate)
			}
		}
	}
}

// addDevices labels each series with one of the operator's paths, so their number is bounded.
func (s snapshot) addDevices(devices []pagecache.DeviceStats) {
	for _, d := range devices {
		device := "{device=" + server.Label(d.Name)
		s.gauge("rackcache_disk_up"+device+"}", "1 unless the device is lost.", oneIf(d.Problem == nil))
		s.gauge("rackcache_disk_capacity_bytes"+device+"}", "The size of the store on the device.", d.CapacityBytes)
		s.gauge("rackcache_disk_record_bytes"+device+"}", "How much of the device holds records, live or not.", d.RecordBytes)
		s.gauge("rackcache_disk_objects"+device+"}", "Objects on the device.", d.Objects)
		s.addTraffic(device+`,direction="read"}`, d.Reads)
		s.addTraffic(device+`,direction="write"}`, d.Writes)
	}
}

func (s snapshot) addTraffic(labels string, traffic pagecache.Traffic) {
	s.counter("rackcache_disk_io_bytes_total"+labels, "Read from or written to the device.", traffic.Bytes)
	s.counter("rackcache_disk_io_operations_total"+labels, "Reads, or writes and flushes.", traffic.Operations)
	s.counter("rackcache_disk_io_errors_total"+labels, "Operations that failed.", traffic.Errors)
	s.add(server.Counter, "rackcache_disk_io_seconds_total"+labels, "The sum of the operations' latencies.", traffic.Time.Seconds())
}
