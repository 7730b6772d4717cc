# For the file that health.metrics_file names, as node-exporter's textfile collector serves it.
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        # Three missed heartbeats. The file outlives the daemon, and the server's clock may be wrong.
        expr: |
          changes(ingestd_heartbeat_timestamp_seconds[15m]) == 0
            and ingestd_heartbeat_timestamp_seconds offset 15m
        labels: {severity: critical}
        annotations: {summary: "ingestd has stopped on {{ $labels.archive }}"}
      - alert: IngestdGone
        # The host, its link, its node-exporter or the metrics file.
        expr: |
          (last_over_time(ingestd_heartbeat_timestamp_seconds[7d])
            unless ingestd_heartbeat_timestamp_seconds)
          or absent(last_over_time(ingestd_heartbeat_timestamp_seconds[7d]))
        for: 10m
        labels: {severity: critical}
        annotations: {summary: "No metrics from {{ $labels.instance }} {{ $labels.archive }}"}
      - alert: IngestdDataLost
        expr: ingestd_alerts{event="archive.missing"} > 0
        labels: {severity: critical}
        annotations: {summary: "An archive file of {{ $labels.archive }} is lost or rolled back"}
      - alert: IngestdError
        expr: ingestd_alerts{level="error"} > 0
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.event }} {{ $labels.station }}"}
      - alert: IngestdWarning
        expr: ingestd_alerts{level="warning"} > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.event }} {{ $labels.station }} {{ $labels.channel }}"}
      - alert: IngestdBacklog
        expr: ingestd_oldest_waiting_seconds > 6 * 3600
        labels: {severity: warning}
        annotations: {summary: "A set has waited for over six hours"}
