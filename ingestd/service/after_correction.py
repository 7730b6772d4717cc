"""Letting the daemon's state catch up with a correction, whether a daemon runs or not."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import anyio
from msgspec.structs import replace

from ingestd.archive import Series, daemon_lock
from ingestd.config import Config
from ingestd.errors import ArchiveBusyError
from ingestd.model import no_tick
from ingestd.service.health import open_alerts, station_clocks, write_metrics_file
from ingestd.service.ingest import Context
from ingestd.service.state import read_status_file, requests, write_status_file
from ingestd.service.upkeep import SettingsCheck, drop_stale_alerts, review_again

_ANSWER_SECONDS = 30


def announce_correction(config: Config, series: Iterable[Series]) -> Path:
    """Before the change too, in case this process dies in the middle of it."""
    return requests.post_correction(config.root, requests.Correction(tuple(series)))


def catch_up(config: Config, config_file: Path | None, series: set[Series]) -> bool:
    """False if an ingestd holds the archive, and has not got to it yet."""
    posted = announce_correction(config, series)

    async def refresh() -> None:
        _refresh_status(Context(config, no_tick, config_file, once=True), series)

    try:
        with daemon_lock(config.root):  # the note stays, for a run that has all the settings
            anyio.run(refresh)
    except ArchiveBusyError:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while posted.exists():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    return True


def _refresh_status(context: Context, series: set[Series]) -> None:
    """Only the alerts and the stations: a daemon that has died must still show as dead."""
    config = context.config
    drop_stale_alerts(context, no_tick)
    if context.commands.config_file:
        review_again(context, series, no_tick)
        SettingsCheck(context).run(no_tick)
    if before := read_status_file(config.root):
        state = replace(before, alerts=open_alerts(context), stations=station_clocks(context))
        if not context.commands.config_file:
            state = replace(
                state, stations={k: before.stations.get(k, v) for k, v in state.stations.items()}
            )
        write_status_file(config.root, state)
        if path := config.health.metrics_file:
            with suppress(OSError):  # the daemon reports that
                write_metrics_file(path, state, config.root)
    context.ledger.close()
