"""`ingestd history`."""

import os
from pathlib import Path

import click

from ingestd.archive import (
    SHORT_ID,
    ArchiveWriter,
    Catalogue,
    HistoryRow,
    Scope,
    calibration_history,
    find_calibrations,
    select,
    timestep_history,
    to_span,
)
from ingestd.cli.options import calibration_option, json_option, scope_options, with_archive
from ingestd.cli.output import exit_on_damage, print_json, say
from ingestd.config import ConfigSource
from ingestd.errors import DamagedFileError
from ingestd.model import no_tick


@click.command()
@scope_options
@calibration_option
@json_option
@with_archive
def history(
    archive: Path,
    station: str | None,
    rate: float | None,
    survey: str | None,
    start: str | None,
    end: str | None,
    calibration: str | None,
    as_json: bool,
) -> None:
    """List every delivery and correction of some timesteps.

    Withdrawn timesteps are listed too. --station also takes a serial.
    """
    damaged: list[DamagedFileError] = []
    catalogue = Catalogue(Path(os.path.abspath(archive)), damaged.append)
    if calibration is not None:
        writer = ArchiveWriter(ConfigSource(archive=archive).load(need_inbox=False), catalogue)
        rows = list(calibration_history(find_calibrations(writer, calibration, no_tick)))
    else:
        scope = Scope(station, rate, survey, to_span(start, end))
        selected = select(catalogue, scope, no_tick, [station] if station else [])
        rows = list(timestep_history(catalogue, selected, no_tick))
    if as_json:
        print_json(rows)
    else:
        _print(rows)
    exit_on_damage(damaged)


def _print(rows: list[HistoryRow]) -> None:
    heading = None
    for row in rows:
        station = "/".join(filter(None, (row.survey, row.station)))
        about = (
            row.calibration
            or f"{station}, {row.rate:g} Hz, {row.start}"
            + f" ({row.state})" * (row.state != "live")
        )
        if (about, row.file) != heading:
            heading = about, row.file
            say(about)
        which = (
            f"{(row.content or '')[:SHORT_ID]} ({row.state})"
            if row.calibration
            else f"revision {row.revision}"
        )
        details = (
            row.restores and f"as revision {row.restores}",
            row.source or "",
            "" if row.source else row.reason,
        )
        text = " ".join(map(str, filter(None, details)))
        say(f"  {row.time[:19]}Z  {row.action:<15} {which}  {text}".rstrip())
