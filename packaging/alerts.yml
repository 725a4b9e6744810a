groups:
  - name: rackcache
    rules:
      - alert: RackcacheDown
        expr: up{job="rackcache"} == 0 or rackcache_ready == 0
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} is not serving; /readyz says why."}
      - alert: RackcacheDeviceLost
        expr: rackcache_disk_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has lost {{ $labels.device }}; rackcache status says why."}
      - alert: RackcacheDeviceOmitted
        expr: rackcache_store_omitted_devices > 0 and time() - process_start_time_seconds < 3600
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has started without a device that it had; unless one was replaced, check its paths and mounts."}
      - alert: RackcacheDeviceErrors
        expr: increase(rackcache_disk_io_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.device }} of {{ $labels.instance }} has failed a {{ $labels.direction }}; check the device's health."}
      - alert: RackcacheDeviceDamaged
        expr: increase(rackcache_store_damaged_records_total[1h]) > 0 or (rackcache_store_damaged_records_total + rackcache_store_dropped_at_start > 0 and time() - process_start_time_seconds < 3600)
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has found damaged records; check the device's health."}
      - alert: RackcacheDeviceTooSmall
        expr: rackcache_store_too_small{limit="device"} == 1 or ignoring (limit) (increase(rackcache_store_early_evictions_total[1h]) > 0 unless ignoring (limit) rackcache_store_too_small{limit="index"} == 1)
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} evicts what builds may still rely on."}
      - alert: RackcacheIndexTooSmall
        expr: rackcache_store_too_small{limit="index"} == 1
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} evicts what builds may still rely on, because its index is full; raise index-memory."}
      - alert: RackcacheRequestsFail
        expr: sum by (instance, frontend) (rate(rackcache_request_errors_total{outcome="failed"}[5m])) > 0.01 * sum by (instance, frontend) (rate(rackcache_request_duration_seconds_count[5m]))
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} fails over 1% of the requests for {{ $labels.frontend }}."}
      - alert: RackcacheBucketDown
        expr: rackcache_bucket_up == 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} cannot use {{ $labels.bucket }}; /status says why."}
      - alert: RackcacheUploadsLost
        expr: increase(rackcache_bucket_lost_uploads_total[1h]) > 0
        labels: {severity: warning}
        annotations: {summary: "Uploads to {{ $labels.instance }} never reached {{ $labels.bucket }}; the log says why."}
      - alert: RackcacheReloadFailed
        expr: rackcache_reload_failed == 1
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} could not reload, so revoked tokens may still work; rackcache status says why."}
      - alert: RackcacheRestartNeeded
        expr: rackcache_settings_needing_restart > 0
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has changed settings that take effect only at a restart."}
      - alert: RackcacheCertificateExpires
        expr: rackcache_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations: {summary: "A certificate of {{ $labels.instance }} expires within two weeks, or has expired; renew it and reload."}
      - alert: RackcacheTokenExpires
        expr: rackcache_token_expiry_timestamp_seconds - time() < 7 * 86400
        labels: {severity: warning}
        annotations: {summary: "A token of {{ $labels.instance }} expires within a week; rackcache status names it."}
      - alert: RackcacheDescriptorsLow
        expr: process_open_fds{job="rackcache"} > 0.8 * process_max_fds{job="rackcache"}
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} is running out of file descriptors."}
