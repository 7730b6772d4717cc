"""The verdict of `ingestd status`, from the daemon's state, the archive and the disk."""

import shutil
import time
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from itertools import groupby
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import asdict

from ingestd.archive import (
    Files,
    Series,
    SeriesFinder,
    daemon_is_running,
    latest_health,
    noted_damage,
    plausible_timesteps,
    summarise,
)
from ingestd.clock import EARLIEST_READING, SECOND, iso, plausible_dates
from ingestd.config import Config
from ingestd.errors import IngestdError
from ingestd.service.state import (
    DaemonState,
    StationClock,
    absent_files,
    boot_id,
    read_status_file,
    uptime,
)
from ingestd.signal import Span
from ingestd.text import printable


class Verdict(IntEnum):
    """Nagios exit codes."""

    OK = 0
    WARNING = 1
    CRITICAL = 2
    UNKNOWN = 3


class StationStatus(Struct, frozen=True):
    station: str
    rate: float | None
    last_data: str | None
    lag_seconds: float | None
    last_arrival: str | None
    coverage: float | None
    alerts: list[str]


class InstrumentStatus(Struct, frozen=True):
    station: str
    as_of: str
    battery_v: float | None
    satellites: int
    temperature_c: float
    saturated_frames: dict[str, int]


class Status(Struct, frozen=True, kw_only=True):
    status: str
    problems: list[str]
    daemon: str
    as_of: str | None
    backlog: int
    free_bytes: int
    stations: list[StationStatus]
    instruments: list[InstrumentStatus]
    sets: list[dict[str, Any]]
    alerts: list[dict[str, Any]]


def _when(seconds: float | None) -> str | None:
    return None if seconds is None else iso(int(seconds) * SECOND)


def subject_of(fields: dict[str, Any]) -> str:
    """What an alert is about, in a few words."""
    if "station" in fields:
        rate = f"{fields['rate']:g} Hz" if "rate" in fields else None
        when = f"from {fields['start']}" if "seconds" in fields and "start" in fields else None
        return " ".join(filter(None, (fields["station"], rate, fields.get("channel"), when)))
    return next(
        (fields[name] for name in ("set", "file", "path", "task", "key") if name in fields), ""
    )


def assess_status(config: Config) -> Status:
    running = daemon_is_running(config.root)
    state, finder = read_status_file(config.root), SeriesFinder(config.root)
    # As the clock would show, had it not jumped since the state was written.
    is_same_boot = state and state.boot == boot_id() and state.uptime <= uptime()
    now = state.written + uptime() - state.uptime if state and is_same_boot else time.time()
    stored, true_now = finder.all(), now - (state.skew if state and is_same_boot else 0)
    stations = _stations(stored, state, true_now)
    free = shutil.disk_usage(config.root).free
    problems = _daemon_problems(state, now, running=running)
    folders = [error.path for error in finder.damaged if not error.path.endswith(".h5")]
    problems += [
        (
            Verdict.CRITICAL,
            f"archive.{'unreadable' if error.path in folders else 'damaged'} {error.path}",
        )
        for error in finder.damaged
    ]
    problems += [
        (Verdict.CRITICAL, f"archive.damaged {n.finding.file}") for n in noted_damage(config.root)
    ]
    # A daemon notices that itself, and knows a move from a loss.
    absent = () if running else absent_files(config.root)
    problems += [
        (Verdict.CRITICAL, f"archive.missing {printable(path)}")
        for path in absent
        if not any(map(path.is_relative_to, folders))
    ]
    if free < config.health.disk_low:
        problems.append((Verdict.WARNING, f"disk.low {printable(config.root)}"))
    problems = sorted(dict.fromkeys(problems), key=lambda problem: -problem[0])
    # A known fault matters more than something that cannot be known.
    known = [verdict for verdict, _ in problems if verdict != Verdict.UNKNOWN]
    verdict = max(known, default=Verdict.UNKNOWN if problems else Verdict.OK)
    is_periodic = state and state.mode == "once"
    return Status(
        status=verdict.name,
        problems=[text for _, text in problems],
        daemon="running" if running else "single runs" if is_periodic else "stopped",
        as_of=_when(state.written) if state else None,
        backlog=state.backlog if state else 0,
        free_bytes=free,
        stations=stations,
        instruments=list(_instruments(stored, true_now)),
        sets=[
            {**msgspec.structs.asdict(waiting), "since": _when(waiting.since)}
            for waiting in (state.sets if state else ())
        ],
        alerts=[
            {
                "event": alert.event,
                "level": alert.level,
                "since": _when(alert.since),
                **alert.fields,
            }
            for alert in (state.alerts if state else ())
        ],
    )


def _daemon_problems(
    state: DaemonState | None, now: float, *, running: bool
) -> list[tuple[Verdict, str]]:
    if not state:
        return [(Verdict.UNKNOWN, "ingestd has left no status in this archive")]
    problems = []
    if state.mode == "run" and not running:
        problems.append((Verdict.CRITICAL, "the daemon is not running"))
    elif state.mode == "run" and now > state.fresh_until:
        problems.append((Verdict.CRITICAL, f"no heartbeat since {_when(state.written)}"))
    for alert in state.alerts:
        is_grave = alert.level == "error" or alert.event == "archive.missing"
        verdict = Verdict.CRITICAL if is_grave else Verdict.WARNING
        problems.append((verdict, f"{alert.event} {subject_of(alert.fields)}".rstrip()))
    problems += [
        (Verdict.CRITICAL, f"station.silent {printable(label)}")
        for label, clock in state.stations.items()
        if not running and clock.overdue_at and now > clock.overdue_at
    ]
    return problems


def _instruments(stored: dict[Series, Files], now: float) -> Iterator[InstrumentStatus]:
    for label, alike in groupby(stored.items(), lambda item: item[0].label):
        files = {path: manifest for _, each in alike for path, manifest in each.items()}
        with suppress(IngestdError):  # the verdict tells of damage
            if (own := latest_health(files, Span(*plausible_dates(now)))) and own.health:
                yield InstrumentStatus(printable(label), own.start, **asdict(own.health))


def _stations(
    stored: dict[Series, Files], state: DaemonState | None, now: float
) -> list[StationStatus]:
    clocks = state.stations if state else {}

    def alerts(label: str, rate: float | None) -> list[str]:
        return sorted(
            {
                " ".join(filter(None, (alert.event, alert.fields.get("channel"))))
                for alert in (state.alerts if state else ())
                if alert.fields.get("station") == label and alert.fields.get("rate", rate) == rate
            }
        )

    rows = []
    for series, files in stored.items():
        summary, label = summarise(series, files, now), printable(series.label)
        end_ns = max((span.end_ns for span, _ in plausible_timesteps(files, now)), default=None)
        has_lag = end_ns and now >= EARLIEST_READING
        arrival = _when(clocks.get(series.label, StationClock(None, None)).last_arrival)
        open_alerts = alerts(label, summary.rate)
        rows.append(
            StationStatus(
                label,
                summary.rate,
                iso(end_ns) if end_ns else summary.end,
                round(now - end_ns / SECOND, 1) if end_ns and has_lag else None,
                arrival,
                summary.coverage,
                open_alerts,
            )
        )
    absent = map(printable, clocks.keys() - {row.station for row in rows})
    return rows + [
        StationStatus(label, None, None, None, None, None, alerts(label, None))
        for label in sorted(absent)
    ]
