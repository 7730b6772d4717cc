"""The daemon's state as a file, for `ingestd status`. Times are wall-clock seconds."""

import os
from pathlib import Path
from typing import Any, Literal

from msgspec import Struct

from ingestd.archive import STATE_FOLDER
from ingestd.model import Health, from_json, to_json


class WaitingSet(Struct, frozen=True):
    set: str
    state: str
    since: float
    reason: str | None = None
    remedy: str | None = None


class OpenAlert(Struct, frozen=True):
    event: str
    level: str
    since: float
    fields: dict[str, Any]


class StationClock(Struct, frozen=True):
    last_arrival: float | None
    overdue_at: float | None


class Reading(Struct, frozen=True):
    """The `Health` of a station's latest timestep that has one."""

    recorded: float
    health: Health


class DaemonState(Struct, frozen=True, kw_only=True):
    mode: Literal["run", "once"]
    written: float
    fresh_until: float
    backlog: int
    oldest_waiting: WaitingSet | None
    last_success: float | None
    scan_seconds: float
    free_bytes: int | None
    counts: dict[str, int]
    sets: list[WaitingSet]
    alerts: list[OpenAlert]
    stations: dict[str, StationClock]
    boot: str = ""
    uptime: float = 0
    """With these, a reader can tell the file's age though the clock has jumped."""
    skew: float = 0
    """How far the clock was known to be ahead."""
    has_ended: bool = True
    """False while a daemon runs, and after it has died."""
    awaits_calibrations: bool = True
    archive: str = ""
    metrics_file: str | None = None
    readings: dict[str, Reading] = {}


def _path(root: Path) -> Path:
    return root / STATE_FOLDER / "status.json"


def write_status_file(root: Path, state: DaemonState) -> None:
    # Not synced: after a power cut it is out of date anyway.
    temporary = _path(root).with_suffix(".new")
    temporary.parent.mkdir(exist_ok=True)
    temporary.write_bytes(to_json(state))
    os.replace(temporary, _path(root))


def read_status_file(root: Path) -> DaemonState | None:
    try:
        return from_json(_path(root).read_bytes(), DaemonState)
    except (FileNotFoundError, ValueError):
        return None
