"""Whether all is well: the heartbeat, the watchdog, the metrics and `ingestd status`."""

from ingestd.service.health import systemd
from ingestd.service.health.heartbeat import Health, open_alerts, republish, station_clocks
from ingestd.service.health.status import Status, Verdict, assess_status, subject_of

__all__ = [
    "Health",
    "Status",
    "Verdict",
    "assess_status",
    "open_alerts",
    "republish",
    "station_clocks",
    "subject_of",
    "systemd",
]
