"""`ingestd derive`."""

import sys
import time
from collections import Counter

import click

from ingestd.archive import (
    ArchiveWriter,
    Catalogue,
    SeriesFinder,
    SeriesReader,
    Target,
    derive_timestep,
    to_span,
)
from ingestd.cli.options import archive_argument, existing, range_options, with_source
from ingestd.cli.output import progress_bar, say
from ingestd.config import ConfigSource
from ingestd.errors import ConfigError
from ingestd.model import no_tick

_PAUSE_SECONDS = 0.01  # lets a waiting daemon have the station between two timesteps


@click.command()
@archive_argument
@click.option(
    "--version", "names", multiple=True, help="Repeatable; all that are configured by default."
)
@click.option("--rebuild", is_flag=True, help="Also where the version is up to date.")
@click.option("--station", help="All by default.")
@range_options
@with_source
def derive(
    source: ConfigSource,
    names: tuple[str, ...],
    rebuild: bool,
    station: str | None,
    rate: float | None,
    survey: str | None,
    start: str | None,
    end: str | None,
) -> None:
    """Add or rebuild derived versions of stored data.

    A version is made where it is missing or its pipeline has changed. `base` is never touched, and
    the daemon may keep running.
    """
    if not source.file:
        raise click.UsageError("Give --config, which names the pipelines.")
    settings = source.load(need_inbox=False)
    existing(settings.root)
    if (unknown := set(names) - settings.versions.keys()) or not settings.versions:
        raise ConfigError(
            f"there is no [versions.{min(unknown, default='NAME')}]",
            f"The versions configured are: {', '.join(settings.versions) or 'none'}.",
            path=str(source.file),
        )
    versions = {name: settings.versions[name] for name in names or settings.versions}
    finder, writer = SeriesFinder(settings.root), ArchiveWriter(settings, Catalogue(settings.root))
    timesteps = [
        timestep
        for files in finder.matching(station, rate, survey).values()
        for timestep in SeriesReader(files, "base", Target(None)).timesteps(to_span(start, end))
    ]
    counts: Counter[str] = Counter()
    with progress_bar("Deriving") as progress:
        progress.expect(sum(entry.samples for _, entry in timesteps))
        for path, entry in timesteps:
            built, failed = derive_timestep(
                writer, path, entry.key, versions, no_tick, rebuild=rebuild
            )
            for name, error in failed.items():
                say(f"{name}: {error}")
            counts.update(built=len(built), failed=len(failed))
            progress.advance(entry.samples)
            time.sleep(_PAUSE_SECONDS if built else 0)
    say(f"{len(timesteps)} timesteps: {counts['built']} versions made, {counts['failed']} failed")
    sys.exit(1 if counts["failed"] or finder.damaged else 0)
