"""CSV: a `time` column in UTC, then one column a channel, with every digit."""

import csv
from pathlib import Path

import numpy as np

from ingestd.archive import Selection, channel_units, read_blocks
from ingestd.errors import QueryError
from ingestd.model import Tick

_BLOCK_SAMPLES = 1 << 16
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_csv(selection: Selection, path: Path, tick: Tick) -> list[str]:
    """Returns notes for the user."""
    readers = selection.readers()
    if len(readers) > 1:
        rates = ", ".join(series.rate for series in readers)
        raise QueryError(f"a CSV file holds one rate, and there are {rates} Hz", "Give --rate.")
    (reader,) = readers.values()
    with reader.fetcher:
        units, _ = channel_units(reader, selection.span, selection.channels)
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        # A spreadsheet would run a channel name such as =cmd as a formula.
        writer.writerow(["time", *(f"'{n}" if n.startswith(_FORMULA_STARTS) else n for n in units)])
        for block in read_blocks(reader, selection.span, list(units), None, _BLOCK_SAMPLES):
            times = np.datetime_as_string(block.times, unit="ns", timezone="UTC").tolist()
            columns = (values.tolist() for values in block.channels.values())
            writer.writerows(zip(times, *columns, strict=True))
            tick(len(block))
    return [f"units: {', '.join(f'{name} in {unit}' for name, unit in units.items())}"]
