"""Any file, changed wholly or not at all. Nothing here knows of TSERT."""

from ingestd.archive.atomic import journal
from ingestd.archive.atomic.locks import (
    daemon_is_running,
    daemon_lock,
    has_left,
    held_folder,
    lock_successor,
    require_in_place,
    station_lock,
    station_locks,
    try_lock,
    write_for_holder,
)
from ingestd.archive.atomic.overlay import Overlay, Patch

__all__ = [
    "Overlay",
    "Patch",
    "daemon_is_running",
    "daemon_lock",
    "has_left",
    "held_folder",
    "journal",
    "lock_successor",
    "require_in_place",
    "station_lock",
    "station_locks",
    "try_lock",
    "write_for_holder",
]
