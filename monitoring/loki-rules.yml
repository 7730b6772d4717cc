# For Loki's ruler. The journal's collector must put the systemd unit in the label `unit`.
groups:
  - name: ingestd
    rules:
      - alert: IngestdDown
        # Each instance that was heard from in the last week; or none at all. With several hosts,
        # add their label to `by`.
        expr: |
          (sum by (unit) (count_over_time({unit=~"ingestd(@.+)?[.]service"} |= "daemon.heartbeat" [7d]))
            unless
          sum by (unit) (count_over_time({unit=~"ingestd(@.+)?[.]service"} |= "daemon.heartbeat" [15m])))
          or absent_over_time({unit=~"ingestd(@.+)?[.]service"} |= "daemon.heartbeat" [7d])
        labels: {severity: critical}
      - alert: IngestdDataLost
        expr: |
          sum by (unit) (count_over_time(
            {unit=~"ingestd.*"} | json | __error__="" | event="archive.missing" [10m]
          )) > 0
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
