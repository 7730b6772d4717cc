"""Any file, changed wholly or not at all. Nothing here knows of TSERT."""

from ingestd.archive.atomic import journal
from ingestd.archive.atomic.locks import (
    daemon_is_running,
    daemon_lock,
    station_lock,
    station_locks,
    try_lock,
)
from ingestd.archive.atomic.overlay import Overlay

__all__ = [
    "Overlay",
    "daemon_is_running",
    "daemon_lock",
    "journal",
    "station_lock",
    "station_locks",
    "try_lock",
]
