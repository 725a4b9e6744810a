package admin

import (
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// addStore has a line for each of the device store's metrics.
func (s snapshot) addStore(stats pagecache.Stats) {
	s.gauge("rackcache_store_capacity_bytes", "The size of the store.", stats.CapacityBytes)
	s.gauge("rackcache_store_record_bytes", "How much of the store holds records, live or not.", stats.RecordBytes)
	s.gauge("rackcache_store_objects", "Objects in the index.", stats.Objects)
	s.gauge("rackcache_store_index_bytes", "RAM that the index takes.", stats.IndexBytes)
	s.gauge("rackcache_store_memory_bytes", "RAM that holds cached bytes.", stats.MemoryBytes)
	s.gauge("rackcache_store_loans", "Buffers, pins and streams that transfers hold.", int64(stats.Loans))
	s.counter("rackcache_store_memory_hits_total", "Reads that needed no device.", stats.MemoryHits)
	s.counter("rackcache_store_uploaded_bytes_total", "New records.", stats.UploadedBytes)
	s.counter("rackcache_store_copied_bytes_total", "Records that reclaim has copied forward.", stats.CopiedBytes)
	s.counter("rackcache_store_writer_waits_total", "Times that an upload waited for reclaim.", stats.WriterWaits)
	s.counter("rackcache_store_evictions_total", "Objects evicted.", stats.Evictions)
	s.counter("rackcache_store_early_evictions_total", "Records evicted before a third of the capacity was uploaded after their last use.", stats.EarlyEvictions)
	s.counter("rackcache_store_damaged_records_total", "Records that could not be read or failed their checksum.", stats.Damaged)
	s.counter("rackcache_device_read_bytes_total", "Read from the device.", stats.DeviceReadBytes)
	s.counter("rackcache_device_written_bytes_total", "Written to the device.", stats.DeviceWrittenBytes)
	s.counter("rackcache_device_flushes_total", "Flushes of the device.", stats.Flushes)
	// Absent before the first eviction, so that an alert on a low age stays quiet.
	if stats.EvictedAge > 0 {
		s.add(server.Gauge, "rackcache_store_youngest_evicted_age_seconds", "How long the youngest object of the latest eviction had gone unused.", stats.EvictedAge.Seconds())
	}
}
