package admin

import "slices"

// A family is the series of one name. Only those that are listed are exported.
type family struct{ kind, name, help string }

const counter, gauge, histogram, untyped = "counter", "gauge", "histogram", "untyped"

var lintedFamilies = []family{
	{gauge, "rackcache_ready", "1 once the index is loaded and while the device works."},
	{counter, "rackcache_http_requests_total", "HTTP requests, by their outcome."},
	{counter, "rackcache_grpc_requests_total", "gRPC calls, by their outcome."},
	{counter, "rackcache_lookups_total", "Hits and misses."},
	{counter, "rackcache_received_bytes_total", "Payload from clients."},
	{counter, "rackcache_sent_bytes_total", "Payload to clients."},

	{gauge, "rackcache_store_capacity_bytes", "The size of the store."},
	{gauge, "rackcache_store_record_bytes", "How much of the store holds records, live or not."},
	{gauge, "rackcache_store_objects", "Objects in the index."},
	{gauge, "rackcache_store_index_bytes", "RAM that the index takes."},
	{gauge, "rackcache_store_memory_bytes", "RAM that holds cached bytes."},
	{gauge, "rackcache_store_loans", "Buffers, pins and streams that transfers hold."},
	{gauge, "rackcache_store_youngest_evicted_age_seconds", "How long the youngest object of the latest eviction had gone unused."},
	{counter, "rackcache_store_memory_hits_total", "Reads that needed no device."},
	{counter, "rackcache_store_uploaded_bytes_total", "New records."},
	{counter, "rackcache_store_copied_bytes_total", "Records that reclaim has copied forward."},
	{counter, "rackcache_store_writer_waits_total", "Times that an upload waited for reclaim."},
	{counter, "rackcache_store_evictions_total", "Objects evicted."},
	{counter, "rackcache_store_early_evictions_total", "Records evicted before a third of the capacity was uploaded after their last use."},
	{counter, "rackcache_store_damaged_records_total", "Records that could not be read or failed their checksum."},
	{counter, "rackcache_device_read_bytes_total", "Read from the device."},
	{counter, "rackcache_device_written_bytes_total", "Written to the device."},
	{counter, "rackcache_device_flushes_total", "Flushes of the device."},

	{counter, "rackcache_origin_downloads_total", "Objects and pages that were asked of buckets."},
	{counter, "rackcache_origin_hedges_total", "Second requests that were raced against slow ones."},
	{counter, "rackcache_origin_downloaded_bytes_total", "Read from buckets."},
	{gauge, "rackcache_bucket_up", "1 unless a backing bucket fails reads or uploads."},
	{gauge, "rackcache_bucket_error_rate", "The recent share of a backing bucket's reads that failed."},
	{gauge, "rackcache_bucket_latency_seconds", "The recent mean of a backing bucket's reads, body included."},
	{gauge, "rackcache_bucket_backlog", "Uploads and deletes that a backing bucket is behind on."},
	{counter, "rackcache_bucket_uploads_total", "Objects written behind."},
	{counter, "rackcache_bucket_lost_uploads_total", "Objects that will never reach a backing bucket."},

	{counter, "cachey_fetch_request_total", "Requests to /fetch, by how far they got."},
	{counter, "cachey_page_request_total", "What became of the pages that /fetch needed."},
	{histogram, "cachey_fetch_request_bytes", "The lengths of the ranges asked for."},
	{histogram, "cachey_fetch_request_pages", "The pages in the ranges asked for."},
	{histogram, "cachey_page_download_latency_seconds", "Downloads of pages, body included."},
	{histogram, "cachey_first_chunk_latency_seconds", "The wait for a response's first page."},
	{gauge, "cachey_bucket_error_rate", "The recent share of a bucket's reads that failed."},
	{gauge, "cachey_bucket_latency_mean_seconds", "The recent mean of a bucket's reads, body included."},
	{gauge, "cachey_bucket_latency_hedge_seconds", "The quantile of a bucket's time to headers that is hedged."},
	{gauge, "cachey_bucket_circuit_breaker_open", "1 while a bucket is tried last."},
	{gauge, "cachey_bucket_consecutive_failures", "A bucket's failures in a row."},
	{untyped, "cachey_connection_count", "Open connections, other than for gRPC."},

	{gauge, "go_goroutines", "Goroutines."},
	{gauge, "go_threads", "Threads."},
	{gauge, "go_memstats_heap_inuse_bytes", "The Go heap, which holds no cached bytes."},
	{counter, "process_cpu_seconds_total", "Processor time."},
	{gauge, "process_resident_memory_bytes", "RSS."},
	{gauge, "process_start_time_seconds", "When the process started."},
	{gauge, "process_open_fds", "Open file descriptors."},
	{gauge, "process_max_fds", "The limit on file descriptors."},
}

// cacheyFamilies has one more name, which promtool objects to.
var cacheyFamilies = append(slices.Clip(lintedFamilies), family{gauge, "cachey_throughput_bytes_per_sec", "Bytes from buckets and to clients."})
