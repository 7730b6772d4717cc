"""Letting the daemon's state catch up with a correction, whether a daemon runs or not."""

import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import anyio
from msgspec.structs import replace

from ingestd.archive import Series, daemon_lock, noted_damage
from ingestd.config import Config, ConfigSource
from ingestd.errors import ArchiveBusyError, StopRequested
from ingestd.model import no_tick
from ingestd.service.health import open_alerts, republish, station_clocks
from ingestd.service.ingest import Context
from ingestd.service.report import write_last_report
from ingestd.service.soundings import SoundingTask
from ingestd.service.state import events_handled_by, read_status_file, requests
from ingestd.service.upkeep import (
    InstrumentHealth,
    MissingCalibrations,
    SettingsCheck,
    drop_stale_alerts,
    follow_operator,
    raise_noted_damage,
    review_again,
)

_ANSWER_SECONDS = 30


def announce_correction(config: Config, series: Iterable[Series]) -> Path:
    """Before the change too, in case this process dies in the middle of it."""
    return requests.post_correction(config.root, requests.Correction(tuple(series)))


def catch_up(config: Config, config_file: Path | None, correction: requests.Correction) -> bool:
    """False if an ingestd holds the archive, and has not got to it yet."""
    posted = requests.post_correction(config.root, correction)

    async def refresh() -> None:
        _refresh_status(Context(config, no_tick, config_file, once=True), correction)

    try:
        with daemon_lock(config.root):
            anyio.run(refresh)
            # A note stays for a run that has all the settings, without what was accepted.
            if correction.series:
                announce_correction(config, correction.series)
            posted.unlink()
        write_last_report(config)
    except ArchiveBusyError:
        deadline = time.monotonic() + _ANSWER_SECONDS
        while posted.exists():
            if time.monotonic() > deadline:
                return False
            time.sleep(0.05)
    return True


def _refresh_status(context: Context, correction: requests.Correction) -> None:
    """Only the alerts and the stations: a daemon that has died must still show as dead."""
    root, before = context.config.root, read_status_file(context.config.root)
    has_settings = bool(context.commands.config_file)
    context.pipeline.catalogue.everything()
    context.clear_mended()
    follow_operator(context, [correction], no_tick)
    drop_stale_alerts(context, no_tick)
    raise_noted_damage(context)
    if has_settings or (before and before.awaits_calibrations):
        MissingCalibrations(context).run(no_tick)
    if has_settings:
        InstrumentHealth(context).run(no_tick)
        review_again(context, correction.series, no_tick)
        SettingsCheck(context).run(no_tick)
        if correction.series:
            _remake_soundings(context)
    if correction.accepts_clock:
        for event in ("clock.wrong", "retention.held", "retention.waiting"):
            context.alerts.clear(event)
    context.inventory.publish(root)
    if before:
        clocks = station_clocks(context)
        if not has_settings:
            clocks = {label: before.stations.get(label, each) for label, each in clocks.items()}
        readings = context.readings if has_settings else before.readings
        readings = {label: each for label, each in readings.items() if label in clocks}
        republish(
            root, replace(before, alerts=open_alerts(context), stations=clocks, readings=readings)
        )
    context.ledger.close()


def _remake_soundings(context: Context) -> None:
    """As many as a person will wait for. The next run makes the rest."""
    deadline = time.monotonic() + _ANSWER_SECONDS

    def tick(_done: int) -> None:
        if time.monotonic() > deadline:
            raise StopRequested

    with suppress(StopRequested):
        SoundingTask(context).catch_up(tick)


def publish_noted_damage(root: Path) -> None:
    """For the metrics, where no ingestd runs that would see to it."""
    with suppress(OSError, ArchiveBusyError):
        if not (before := read_status_file(root)):
            return
        noted = {note.finding.file for note in noted_damage(root)}
        shown = {each.fields["file"] for each in before.alerts if each.event == "archive.damaged"}
        if noted == shown:
            return

        async def refresh() -> None:
            config = ConfigSource(archive=root).load(need_inbox=False)
            context = Context(config, no_tick, None, once=False)
            with events_handled_by(lambda _name, _fields: None):  # the caller has reported it
                raise_noted_damage(context)
            republish(root, replace(before, alerts=open_alerts(context)))
            context.ledger.close()

        with daemon_lock(root):
            anyio.run(refresh)
