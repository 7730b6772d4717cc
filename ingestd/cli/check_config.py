"""`ingestd check-config`."""

import os
from pathlib import Path

import click
from msgspec.structs import replace

from ingestd.cli.options import PATH, inbox_flags, with_source
from ingestd.cli.output import say
from ingestd.config import ConfigSource


@click.command("check-config")
@click.argument("file", type=PATH, required=False)
@inbox_flags
@with_source
def check_config(source: ConfigSource, file: Path | None) -> None:
    """Check a configuration, and access to its folders.

    With no FILE, no flags and no INGESTD_CONFIG, config.toml in the current folder is checked.
    """
    default = Path("config.toml") if source == ConfigSource() else None
    config = replace(source, file=file or source.file or default).load()
    removes_sources = config.housekeeping.sources != "keep"
    metrics = config.health.metrics_file
    for label, folders, writes in (
        ("inbox", config.inbox.paths, removes_sources),
        ("calibrations", config.calibration.folders, False),
        ("archive", [config.root], True),
        ("moved sources", [config.housekeeping.move_to], True),
        ("metrics", [metrics and metrics.parent], True),
    ):
        for folder in filter(None, folders):
            say(f"{label}: {folder}{_obstacle(folder, writes=writes)}")
    say("The configuration is valid.")


def _obstacle(folder: Path, *, writes: bool) -> str:
    if not os.path.exists(folder):
        return " (does not exist yet)"
    if not os.access(folder, os.R_OK | os.X_OK):
        return " (this user cannot read it)"
    return " (this user cannot write to it)" if writes and not os.access(folder, os.W_OK) else ""
