"""Whether all is well: the heartbeat, the watchdog, the metrics and `ingestd status`."""

from ingestd.service.health import systemd
from ingestd.service.health.heartbeat import Health
from ingestd.service.health.status import Status, Verdict, assess_status, subject_of

__all__ = ["Health", "Status", "Verdict", "assess_status", "subject_of", "systemd"]
