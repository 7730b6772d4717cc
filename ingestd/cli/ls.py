"""`ingestd ls`."""

from pathlib import Path

import click

from ingestd.archive import SeriesFinder, summarise
from ingestd.cli.options import json_option, with_archive
from ingestd.cli.output import exit_on_damage, print_json, print_table, say, size_text


@click.command()
@json_option
@with_archive
def ls(archive: Path, as_json: bool) -> None:
    """List stations, rates, timesteps and coverage.

    Coverage is the share of the samples due from start to end that are there.
    """
    finder = SeriesFinder(archive)
    found = {series: summarise(series, files) for series, files in finder.all().items()}
    if as_json:
        print_json(list(found.values()))
    elif found:
        print_table(
            (
                "station",
                "rate/Hz",
                "timesteps",
                "samples",
                "start",
                "end",
                "coverage",
                "files",
                "size",
            ),
            (
                (
                    *(series.label, series.rate, row.timesteps, row.samples, row.start, row.end),
                    *(f"{row.coverage:.1%}", len(row.files), size_text(row.size)),
                )
                for series, row in found.items()
            ),
        )
    elif not finder.damaged:
        say("The archive is empty.")
    exit_on_damage(finder.damaged)
