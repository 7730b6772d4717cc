"""`ingestd check-config`."""

import os
from pathlib import Path

import click
from msgspec.structs import replace

from ingestd.archive import Catalogue, find_drift
from ingestd.cli.options import PATH, inbox_flags, with_source
from ingestd.cli.output import progress_bar, say
from ingestd.config import Config, ConfigSource
from ingestd.service import EVENTS, Commands


@click.command("check-config")
@click.argument("file", type=PATH, required=False)
@inbox_flags
@with_source
def check_config(source: ConfigSource, file: Path | None) -> None:
    """Check a configuration against its folders and the stored data.

    With no FILE, no flags and no INGESTD_CONFIG, config.toml in the current folder is checked.
    """
    default = Path("config.toml") if source == ConfigSource() else None
    source = replace(source, file=file or source.file or default)
    config = source.load()
    removes_sources = config.housekeeping.sources != "keep"
    metrics, report = config.health.metrics_file, config.health.report_file
    for label, folders, writes in (
        ("inbox", config.inbox.paths, removes_sources),
        ("calibrations", config.calibration.folders, False),
        ("archive", [config.root], True),
        ("moved sources", [config.housekeeping.move_to], True),
        ("metrics", [metrics and metrics.parent], True),
        ("report", [report and report.parent], True),
    ):
        for folder in filter(None, folders):
            say(f"{label}: {folder}{_obstacle(folder, writes=writes)}")
    _compare_with_archive(config, source.file)
    say("The configuration is valid.")


def _compare_with_archive(config: Config, file: Path | None) -> None:
    catalogue, commands = Catalogue(config.root), Commands(config.root, file)
    try:
        with progress_bar("Comparing with the archive") as progress:
            progress.expect(sum(len(each.manifest.held) for each in catalogue.everything()))
            drift = find_drift(catalogue, config, {}, progress.advance)
    except OSError as error:
        say(f"The stored data were not compared: {error}")
        return
    for station in sorted(drift.stations, key=lambda each: each.label):
        say(
            f"{station.label}: {drift.reason(station)}. To apply it, run {commands.amend(station)}."
        )
    for key in drift.unmatched:
        say(f"{key} matches no stored data. {EVENTS['settings.unused'].action}")


def _obstacle(folder: Path, *, writes: bool) -> str:
    if not os.path.exists(folder):
        return " (does not exist yet)"
    if not os.access(folder, os.R_OK | os.X_OK):
        return " (this user cannot read it)"
    return " (this user cannot write to it)" if writes and not os.access(folder, os.W_OK) else ""
