"""Assembling row ranges into the `TimeSeries` that a caller gets."""

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

from ingestd.archive.read.results import TimeSeries
from ingestd.archive.read.row_ranges import RowRange, StoredFrame
from ingestd.archive.read.series import SeriesReader
from ingestd.errors import QueryError
from ingestd.model import Values
from ingestd.signal import Span, unit_label


def read_blocks(
    reader: SeriesReader,
    span: Span,
    channels: str | Sequence[str] | None,
    samples: tuple[int, int | None] | None,
    block_samples: int | None,
) -> Iterator[TimeSeries]:
    """Without `block_samples`, one series, even if empty. No file is open at a yield."""
    with reader.fetcher:
        units, rate = channel_units(reader, span, channels)
    row_ranges = _by_number(reader.row_ranges(span), *(samples or (0, None)))
    groups = iter([row_ranges]) if block_samples is None else _gap_free(row_ranges, block_samples)
    while True:
        with reader.fetcher:
            if (group := next(groups, None)) is None:
                return
            series = _assemble(reader, list(group), units, rate)
        yield series


def channel_units(
    reader: SeriesReader, span: Span, channels: str | Sequence[str] | None
) -> tuple[dict[str, str], float]:
    """The unit of each channel asked for, or of every one in the span; and the sample rate."""
    wanted = [channels] if isinstance(channels, str) else channels
    units: dict[str, str] = {}
    recorded: dict[str, None] = {}
    frames: set[tuple[str, str]] = set()
    for path, entry in reader.timesteps(span) or reader.timesteps()[:1]:
        stored = reader.load(path, entry)
        recorded.update(dict.fromkeys(stored.frame.info.columns))
        frames.add((stored.frame.info.exact_rate, stored.frame.info.units))
        for name in recorded if wanted is None else wanted:
            units.update(_unit(reader, stored, name))
    if unknown := [name for name in wanted or () if name not in units]:
        raise QueryError(
            f"there is no channel {unknown[0]!r}",
            f"Choose from {', '.join(recorded)}, or their components such as Ex and Hy.",
        )
    if len(frames) > 1 and stored.frame.info.filters:
        raise QueryError(
            f"version {stored.frame.version!r} differs in rate or units within this range",
            "Run `ingestd derive` to bring all timesteps to the same pipeline.",
        )
    return {name: units[name] for name in wanted or units}, float(stored.frame.info.rate)


def _unit(reader: SeriesReader, stored: StoredFrame, name: str) -> dict[str, str]:
    channel = stored.find(name)
    units = reader.target.units or stored.frame.info.units
    hidden = (c for c in stored.metadata.channels if c.component == name and c != channel)
    if channel and channel.component != name and (other := next(hidden, None)):
        warnings.warn(
            f"{name} is the input of that name, which the settings make {channel.component}. "
            f"The component {name} is the input {other.name}.",
            stacklevel=2,
        )
    return {name: unit_label(channel, units)} if channel else {}


def _by_number(row_ranges: Iterator[RowRange], first: int, stop: int | None) -> Iterator[RowRange]:
    if first < 0 or (stop is not None and stop < first):
        raise QueryError(f"samples is {(first, stop)}", "Give (first, stop), counted from 0.")
    passed = 0
    for row_range in row_ranges:
        keep = row_range.samples if stop is None else stop - max(first, passed)
        if (wanted := row_range.cut(first - passed, keep)).samples:
            yield wanted
        passed += row_range.samples
        if stop is not None and passed >= stop:
            return


def _gap_free(row_ranges: Iterator[RowRange], limit: int) -> Iterator[Iterator[RowRange]]:
    block: list[RowRange] = []
    room = limit
    for row_range in row_ranges:
        while row_range.samples:
            if block and not (room and row_range.follows(block[-1])):
                yield iter(block)
                block, room = [], limit
            block.append(row_range.cut(0, room))
            room -= block[-1].samples
            row_range = row_range.cut(block[-1].samples, row_range.samples)
    if block:
        yield iter(block)


def _assemble(
    reader: SeriesReader, row_ranges: list[RowRange], units: dict[str, str], rate: float
) -> TimeSeries:
    total = sum(row_range.samples for row_range in row_ranges)
    as_stored = all(reader.target.units in (None, p.stored.frame.info.units) for p in row_ranges)
    single = as_stored and {row_range.stored.frame.info.dtype for row_range in row_ranges} == {
        "float32"
    }
    times = np.empty(total, np.int64)
    channels: dict[str, Values] = {
        name: np.empty(total, np.float32 if single else np.float64) for name in units
    }
    done = 0
    for row_range in row_ranges:
        rows = slice(done, done + row_range.samples)
        times[rows] = row_range.times()
        for name, values in channels.items():
            values[rows] = reader.values(row_range, name)
        done = rows.stop
    return TimeSeries(times.view("datetime64[ns]"), channels, dict(units), rate)
