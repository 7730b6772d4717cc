"""`ingestd estimate`."""

import warnings
from pathlib import Path
from typing import Any

import click

from ingestd.archive import (
    SeriesFinder,
    SeriesReader,
    Target,
    as_lists,
    estimate_from,
    to_span,
)
from ingestd.cli.options import json_option, with_archive
from ingestd.cli.output import exit_on_damage, print_json, print_table, progress_bar, say
from ingestd.cli.selecting import check_output, written_whole
from ingestd.clock import iso
from ingestd.estimator import MAINS_HZ, Sounding
from ingestd.export import edi_name, edi_text
from ingestd.plot import draw_estimate
from ingestd.text import printable

_ARRAYS = (
    *("period", "impedance", "impedance_error", "tipper", "tipper_error", "coherence"),
    *("resistivity", "resistivity_error", "phase", "phase_error", "phase_tensor"),
)


@click.command()
@click.option("--station", required=True, help="As `ingestd ls` shows it, without the survey.")
@click.option(
    "--remote",
    help="The reference station, by name or serial. Without it, the estimate is single-site.",
)
@click.option("--rate", type=float, metavar="HZ", help="All by default, merged.")
@click.option("--survey", help="Needed if several surveys have this station.")
@click.option("--start", metavar="TIME", help="From this time, e.g. 2024-05-17T12:00 (UTC).")
@click.option("--end", metavar="TIME", help="Up to, and not including, this time.")
@click.option(
    "--mains",
    type=float,
    multiple=True,
    default=MAINS_HZ,
    metavar="HZ",
    help="Its multiples are left out. Repeatable; 50 and 60 by default.",
)
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="FILE.edi; or a picture, as .png, .svg or .pdf.",
)
@json_option
@with_archive
def estimate(archive: Path, output: Path | None, as_json: bool, **given: Any) -> None:
    """Estimate a station's impedance and tipper.

    It prints apparent resistivity and phase, unless it is to write a file. Nothing is stored.
    """
    if output:
        check_output(output, archive)
        if output.suffix.lower() not in (".edi", ".png", ".svg", ".pdf"):
            raise click.UsageError("End the output's name in .edi, .png, .svg or .pdf.")
    finder, span = SeriesFinder(archive), to_span(given["start"], given["end"])
    where = given["station"], given["rate"], given["survey"]
    with (
        warnings.catch_warnings(record=True, action="always") as said,
        progress_bar("Estimating") as progress,
    ):
        readers = (
            SeriesReader(files, "base", Target(None)) for files in finder.matching(*where).values()
        )
        progress.expect(sum(each.samples_estimate(span) for each in readers))
        sounding = estimate_from(
            finder, *where, span, given["remote"], given["mains"], progress.advance
        )
    for warning in (each for each in said if each.category is UserWarning):
        click.echo(printable(str(warning.message)), err=True)
    if output:
        _write(sounding, output)
    if as_json:
        about = {
            name: getattr(sounding, name)
            for name in ("station", "survey", "remote", "remote_share")
        }
        times = {name: iso(int(getattr(sounding, name).astype(int))) for name in ("start", "end")}
        print_json({**about, **times, **dict.fromkeys(_ARRAYS), **as_lists(sounding, _ARRAYS)})
    elif not output:
        _print(sounding)
    exit_on_damage(finder.damaged)


def _write(sounding: Sounding, output: Path) -> None:
    with written_whole(output) as path:
        if output.suffix.lower() != ".edi":
            draw_estimate(sounding, path)
            return
        path.write_text(edi_text(sounding), "ascii")
    if (name := edi_name(sounding.station)) != sounding.station:
        click.echo(f"In the EDI file, the station is called {name}.", err=True)


def _print(sounding: Sounding) -> None:
    kind = f"remote {sounding.remote}" if sounding.remote else "single-site"
    first, last = (str(each)[:19] for each in (sounding.start, sounding.end))
    say(f"Station {sounding.station}, {first} to {last} UTC, {kind}")
    columns = [[f"{each:.4g}" for each in sounding.period]]
    for place in ((0, 1), (1, 0)):
        for values, errors in (
            (sounding.resistivity, sounding.resistivity_error),
            (sounding.phase, sounding.phase_error),
        ):
            pairs = zip(values[:, *place], errors[:, *place], strict=True)
            columns.append([f"{value:.4g} +- {error:.2g}" for value, error in pairs])
    titles = ("period/s", "rho xy/ohm-m", "phase xy", "rho yx/ohm-m", "phase yx")
    print_table(titles, zip(*columns, strict=True))
