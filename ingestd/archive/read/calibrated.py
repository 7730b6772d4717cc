"""Calibrating gap-free samples that run across segments, timesteps and files."""

import itertools
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ingestd.archive.layout import Conversion, Entry
from ingestd.archive.read.row_ranges import Fetcher, RowRange
from ingestd.clock import offset_ns
from ingestd.errors import CalibrationError, QueryError
from ingestd.model import Channel, Values
from ingestd.signal import REACH, WHOLE, Span, Stage, Trace, deconvolve, merge_spans

if TYPE_CHECKING:
    from ingestd.archive.read.series import SeriesReader


class _Part(NamedTuple):
    rows: RowRange
    channel: Channel
    factor: float


class Calibrator:
    """Removes the responses from a reader's samples. It keeps each channel's latest block."""

    def __init__(self, reader: "SeriesReader") -> None:
        self._reader = weakref.proxy(reader)  # a cycle would keep the blocks until a collection
        self._blocks: dict[str, _CalibratedBlock] = {}
        self._nearby: tuple[Span, list[RowRange]] = (Span(0, 0), [])

    def values(self, rows: RowRange, name: str, conversion: Conversion) -> Values:
        parts = []
        while rows.samples:
            if name not in self._blocks or not self._blocks[name].holds(rows):
                self._blocks[name] = self._block_at(rows, name, conversion)
            parts.append(self._blocks[name].read(rows))
            rows = rows.cut(len(parts[-1]), rows.samples)
        return np.concatenate(parts)

    def _block_at(self, rows: RowRange, name: str, conversion: Conversion) -> "_CalibratedBlock":
        """From the trace with one response around the first row, across timesteps."""
        span = _surroundings(rows)
        if self._nearby[0] != span:
            neighbours = self._neighbours(rows, span)
            self._nearby = span, list(self._reader.row_ranges(span, neighbours))
        here, parts = rows.span.start_ns, list[_Part]()
        for other in self._nearby[1]:
            part = self._part(other, name, conversion)
            if parts and not (part and other.follows(parts[-1].rows)):
                if parts[-1].rows.last_ns >= here:
                    break
                parts = []
            parts += [part] if part else []
        return _CalibratedBlock(parts, rows, conversion.stages, self._reader.fetcher)

    def _neighbours(self, rows: RowRange, span: Span) -> Iterator[tuple[Path, Entry]]:
        """The timesteps in the span that no gap between timesteps parts from the rows."""
        extents = (Span(entry.first_ns, entry.end_ns) for _, entry in self._reader.timesteps(span))
        joined = next(run for run in merge_spans(extents, float(rows.rate)) if run.meets(rows.span))
        within = Span(max(span.start_ns, joined.start_ns), min(span.end_ns, joined.end_ns))
        for path, entry in self._reader.timesteps(within):
            try:
                self._reader.load(path, entry)
            except QueryError:
                continue  # a neighbour that lacks the version only ends the trace
            yield path, entry

    def _part(self, rows: RowRange, name: str, like: Conversion) -> _Part | None:
        if not (channel := rows.stored.find(name)):
            return None
        try:
            conversion = self._reader.conversion(rows.stored, channel)
        except (CalibrationError, QueryError):
            return None
        return _Part(rows, channel, conversion.factor) if conversion.stages == like.stages else None


def _surroundings(rows: RowRange) -> Span:
    """Enough around the first row that the values do not depend on the range asked for."""
    before, after = (offset_ns(count + 2, rows.rate) for count in (WHOLE, WHOLE + REACH))
    return Span(max(0, rows.span.start_ns - before), rows.span.start_ns + after)


class _CalibratedBlock:
    """Calibrated samples from the first of `start` to the end of `parts`, at most `WHOLE`."""

    def __init__(
        self, parts: list[_Part], start: RowRange, stages: tuple[Stage, ...], fetcher: Fetcher
    ) -> None:
        self._parts = parts
        self._offsets = [0, *itertools.accumulate(part.rows.samples for part in parts)]

        def recorded(first: int, stop: int) -> Values:
            wanted = (
                part._replace(rows=part.rows.cut(first - at, stop - max(first, at)))
                for part, at in zip(parts, self._offsets, strict=False)
            )
            return np.concatenate([fetcher.scaled(*part) for part in wanted if part.rows.samples])

        trace, self._first = Trace(self._offsets[-1], recorded), self._position(start)
        stop = min(trace.length, self._first + WHOLE)
        self._values = deconvolve(trace, stages, float(start.rate), self._first, stop)

    def _position(self, rows: RowRange) -> int:
        """Where the first row lies among the parts; -1 if in none."""
        for (other, _, _), offset in zip(self._parts, self._offsets, strict=False):
            same_segment = (other.start_ns, other.row) == (rows.start_ns, rows.row)
            if same_segment and other.first <= rows.first < other.stop:
                return offset + rows.first - other.first
        return -1

    def holds(self, rows: RowRange) -> bool:
        return 0 <= self._position(rows) - self._first < len(self._values)

    def read(self, rows: RowRange) -> Values:
        """As many of the rows as this block has."""
        first = self._position(rows) - self._first
        return self._values[first : first + rows.samples]
