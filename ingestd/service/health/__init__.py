"""Whether all is well: the heartbeat, the watchdog, the metrics and `ingestd status`."""

from ingestd.service.health import systemd
from ingestd.service.health.heartbeat import Health, open_alerts, station_clocks, write_metrics_file
from ingestd.service.health.status import Status, Verdict, assess_status, subject_of

__all__ = [
    "Health",
    "Status",
    "Verdict",
    "assess_status",
    "open_alerts",
    "station_clocks",
    "subject_of",
    "systemd",
    "write_metrics_file",
]
