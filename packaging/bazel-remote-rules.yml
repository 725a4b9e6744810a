# Records rackcache's metrics under bazel-remote's names, for dashboards and alerts that were
# written for it. bazel-remote.md lists the names that have no counterpart.
groups:
  - name: rackcache-as-bazel-remote
    rules:
      - record: bazel_remote_incoming_requests_total
        expr: sum without (frontend, result) (label_replace(rackcache_lookups_total{frontend="bazel"}, "status", "$1", "result", "(.*)"))
        labels: {method: get}
      - record: bazel_remote_disk_cache_size_bytes
        expr: rackcache_store_record_bytes
      - record: bazel_remote_disk_cache_size_bytes_limit
        expr: rackcache_store_capacity_bytes
        labels: {type: evict}
      - record: bazel_remote_disk_cache_logical_bytes
        expr: rackcache_store_plain_bytes
      - record: bazel_remote_disk_cache_longest_item_idle_time_seconds
        expr: rackcache_store_youngest_evicted_age_seconds
      - record: grpc_server_handled_total
        expr: sum without (method, code) (label_replace(label_replace(rackcache_grpc_requests_total, "grpc_method", "$1", "method", "(.*)"), "grpc_code", "$1", "code", "(.*)"))
