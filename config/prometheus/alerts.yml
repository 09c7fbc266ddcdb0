# Example alert rules for the output of `lunmap metrics`. List this file under rule_files.
groups:
  - name: lunmap
    rules:
      - alert: LunmapScrapeFailing
        expr: lunmap_scrape_success == 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The state directory cannot be read: run 'lunmap doctor'"

      - alert: LunmapMetricsStale
        expr: time() - node_textfile_mtime_seconds{file=~"(.*/)?lunmap\\.prom"} > 600
        labels: {severity: warning}
        annotations:
          summary: "Nothing has run 'lunmap metrics --output' for 10 minutes"

      - alert: LunmapDaemonDown
        expr: lunmap_daemon_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No daemon serves the devices: run 'lunmap doctor'"

      - alert: LunmapDeviceDown
        expr: lunmap_device_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} is unavailable or does not answer: run 'lunmap doctor'"

      - alert: LunmapPoolNotWritable
        expr: lunmap_pool_mode{mode!="rw"} == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pool }} is in the mode {{ $labels.mode }}: run 'lunmap doctor'"

      - alert: LunmapPoolPastThreshold
        expr: >-
          lunmap_pool_used_bytes / lunmap_device_size_bytes >= (lunmap_pool_threshold_ratio > 0)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pool }} is {{ $value | humanizePercentage }} full: grow it"

      - alert: LunmapPoolFillingUp
        expr: >-
          predict_linear(lunmap_pool_free_bytes[1h], 6 * 3600) < 0
          and lunmap_pool_free_bytes < lunmap_pool_used_bytes
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "At this rate, {{ $labels.pool }} is full within 6 hours"

      - alert: LunmapPoolMetadataLow
        expr: lunmap_pool_metadata_used_bytes / lunmap_pool_metadata_size_bytes >= 0.8
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The metadata of {{ $labels.pool }} is nearly full: run 'lunmap doctor'"

      - alert: LunmapSnapshotStoreLow
        expr: >-
          lunmap_snapshot_used_bytes / lunmap_snapshot_max_bytes >= 0.8
          and lunmap_snapshot_max_bytes < lunmap_device_size_bytes
        labels: {severity: warning}
        annotations:
          summary: "The store of {{ $labels.device }} is nearly full: run 'lunmap snapshot grow'"

      - alert: LunmapSnapshotBroken
        expr: lunmap_snapshot_state{state=~"overflow|invalid|merge_failed"} == 1
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} is in the state {{ $labels.state }}: run 'lunmap doctor'"

      - alert: LunmapCloneFailing
        expr: lunmap_clone_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Errors have stopped the copying of {{ $labels.device }}: see 'lunmap clone list'"

      - alert: LunmapMirrorDegraded
        expr: lunmap_mirror_failed_legs > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has lost a leg: see 'lunmap dm status'"

      - alert: LunmapRequestsFailing
        expr: increase(lunmap_device_errors_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Requests to {{ $labels.device }} have failed: see 'lunmap events'"

      - alert: LunmapRequestsStuck
        expr: >-
          lunmap_device_requests_in_flight > 0
          unless on (instance, device) rate(lunmap_device_requests_total[3m]) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has requests and ends none: look at its disks"

      - alert: LunmapCommitsSlow
        expr: histogram_quantile(0.9, rate(lunmap_commit_duration_seconds_bucket[10m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Flushes on {{ $labels.device }} wait over a second for commits"
