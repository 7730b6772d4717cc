"""A series cut into MTH5's runs: a new one begins at every gap, and at every change of set-up."""

import functools
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from ingestd.archive import RowRange, Selection, SeriesReader, StoredFrame, channel_units
from ingestd.clock import offset_ns
from ingestd.export.mth5_filters import Chain, chain_for
from ingestd.model import Channel, Position

Setup = dict[str, tuple[Channel, Chain]]
"""By the name of the channel in the MTH5 file."""
SAME_PLACE_M = 100
_LONGEST_CHANNEL_NAME = 18
_INITIALS = {"electric": "e", "magnetic": "hbr"}


class Run(NamedTuple):
    row_ranges: list[RowRange]
    setup: Setup

    @property
    def position(self) -> Position:
        ends = [self.row_ranges[place].stored.metadata.position for place in (0, -1)]
        return next((each for each in ends if each.is_known), ends[0])


def identifier(name: str, longest: int) -> str:
    """As near as mth5 allows. Its tables cut longer names, and then find nothing under them."""
    letters = "".join(
        c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c)
    )
    if not re.search(r"[A-Za-z0-9]", letters):  # or all such names would become the same
        letters = "".join(f"u{ord(c):x}" for c in name)
    return re.sub(r"[^A-Za-z0-9_-]", "_", letters)[:longest]


def runs_of(reader: SeriesReader, selection: Selection) -> Iterator[Run]:
    with reader.fetcher:
        names, _ = channel_units(reader, selection.span, selection.channels)
    row_ranges, run, samples = reader.row_ranges(selection.span), None, 0
    while True:
        with reader.fetcher:
            if not (rows := next(row_ranges, None)):
                break
            same_timestep = run and rows.stored is run.row_ranges[-1].stored
            setup = run.setup if run and same_timestep else _setup(reader, rows.stored, list(names))
        if run and setup == run.setup and _continues(run, samples, rows):
            run.row_ranges.append(rows)
            samples += rows.samples
            continue
        if run:
            yield run
        run, samples = Run([rows], setup) if setup else None, rows.samples
    if run:
        yield run


def _continues(run: Run, samples: int, rows: RowRange) -> bool:
    """MTH5 keeps only a run's start, so slips too small to be gaps must not add up either."""
    first = run.row_ranges[0]
    due_ns = first.start_ns + offset_ns(first.first + samples, first.rate)
    has_moved = (run.position.metres_to(rows.stored.metadata.position) or 0) > SAME_PLACE_M
    return rows.rate == first.rate and abs(rows.span.start_ns - due_ns) <= 1000 and not has_moved


def _setup(reader: SeriesReader, stored: StoredFrame, names: list[str]) -> Setup:
    target = reader.target._replace(units=reader.target.units or stored.frame.info.units)
    load = functools.partial(reader.fetcher.calibration, stored.path)
    setup: Setup = {}
    for channel in dict.fromkeys(filter(None, map(stored.find, names))):
        name = (
            identifier(channel.component or channel.name, _LONGEST_CHANNEL_NAME)
            .lower()
            .replace("-", "_")
        )
        # mth5 goes by a name's first letter.
        if (initials := _INITIALS.get(channel.kind)) and name[0] not in initials:
            name = f"{initials[0]}_{name}"[:_LONGEST_CHANNEL_NAME]
        numbered = (f"{name[:16]}_{number}" for number in itertools.count(2))
        name = next(each for each in itertools.chain([name], numbered) if each not in setup)
        setup[name] = channel, chain_for(stored.metadata, channel, target, load)
    return setup
