"""`ingestd plot`."""

import importlib
from pathlib import Path

import click

from ingestd.archive.read.selection import Selection
from ingestd.cli.selecting import selection_options, written_whole
from ingestd.errors import import_extra

_KINDS = {
    "timeseries": ("timeseries", "draw_timeseries"),
    "spectrum": ("spectra", "draw_spectra"),
    "coverage": ("history", "draw_coverage"),
    "qc": ("history", "draw_quality"),
    "calibration": ("calibrations", "draw_calibrations"),
}


@click.command()
@click.option("--kind", type=click.Choice(list(_KINDS)), default="timeseries", show_default=True)
@selection_options
def plot(selection: Selection, output: Path, kind: str) -> None:
    """Draw time series, spectra, coverage, quality or curves.

    The output's ending chooses the format: .png, .svg or .pdf. Without --rate, timeseries and qc
    show the station's lowest rate. Without --station, coverage shows every station.
    """
    if not selection.station and kind != "coverage":
        raise click.UsageError("Missing option '--station'.")
    import_extra("matplotlib", "plot")
    from ingestd.plot.canvas import save

    module, function = _KINDS[kind]
    with written_whole(output) as path:
        save(getattr(importlib.import_module(f"ingestd.plot.{module}"), function), selection, path)
