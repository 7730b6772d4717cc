# For the file that health.metrics_file names, as node-exporter's textfile collector serves it.
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        # Three missed heartbeats. The file outlives the daemon, so its age is what tells.
        expr: time() - ingestd_heartbeat_timestamp_seconds > 900
        labels: {severity: critical}
        annotations: {summary: "ingestd has stopped on {{ $labels.archive }}"}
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
