"""`ingestd export`."""

from pathlib import Path

import click

from ingestd.archive import Selection
from ingestd.cli.output import progress_bar
from ingestd.cli.selecting import selection_options, written_whole
from ingestd.export import write_csv, write_mth5
from ingestd.text import printable


@click.command()
@click.option("--format", "file_format", type=click.Choice(["mth5", "csv"]), required=True)
@selection_options
def export(selection: Selection, output: Path, file_format: str) -> None:
    """Write one station's data as MTH5 or CSV.

    Without --rate, an MTH5 file gets every rate of the station.
    """
    if not selection.station:
        raise click.UsageError("Missing option '--station'.")
    write = write_mth5 if file_format == "mth5" else write_csv
    with progress_bar("Exporting") as progress, written_whole(output) as path:
        progress.expect(sum(map(selection.samples_estimate, selection.readers().values())))
        notes = write(selection, path, progress.advance)
    for note in notes:
        click.echo(printable(note), err=True)
