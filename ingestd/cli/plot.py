"""`ingestd plot`."""

from pathlib import Path

import click

from ingestd.archive import Selection
from ingestd.cli.selecting import selection_options, written_whole
from ingestd.plot import KINDS, draw


@click.command()
@click.option("--kind", type=click.Choice(list(KINDS)), default="timeseries", show_default=True)
@selection_options
def plot(selection: Selection, output: Path, kind: str) -> None:
    """Draw time series, spectra, quality, soundings or change.

    The output's ending chooses the format: .png, .svg or .pdf. Without --rate, timeseries and qc
    show the station's lowest rate. Without --station, coverage shows every station.
    """
    if not selection.station and kind != "coverage":
        raise click.UsageError("Missing option '--station'.")
    with written_whole(output) as path:
        draw(kind, selection, path)
