# For Loki's ruler. The journal's collector must put the systemd unit in the label `unit`.
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        expr: absent_over_time({unit="ingestd.service"} |= "daemon.heartbeat" [15m])
        labels: {severity: critical}
      - alert: IngestdError
        expr: |
          sum by (event, station) (count_over_time(
            {unit=~"ingestd.*"} | json | __error__="" | level="error" [10m]
          )) > 0
        labels: {severity: critical}
      - alert: IngestdDataQuality
        expr: |
          sum by (event, station, channel) (count_over_time(
            {unit=~"ingestd.*"} | json | __error__="" | level="warning" | event=~"qc[.].+" [10m]
          )) > 0
        labels: {severity: warning}
