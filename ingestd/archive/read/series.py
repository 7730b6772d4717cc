"""Samples of one series, in the units asked for."""

import functools
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ingestd.archive.layout import (
    Conversion,
    Entry,
    Manifest,
    Target,
    bursts_of,
    conversion_for,
    segment_spans,
)
from ingestd.archive.read.calibrated import Calibrator
from ingestd.archive.read.originals import Counterparts
from ingestd.archive.read.row_ranges import Fetcher, RowRange, StoredFrame, row_ranges_in, rows_of
from ingestd.errors import QueryError
from ingestd.model import Channel, Values
from ingestd.signal import ALL_TIME, Bursts, Span, find_gaps, find_overlaps, merge_spans


class SeriesReader:
    """One version of one series. Use its methods inside `with reader.fetcher`."""

    def __init__(self, files: dict[Path, Manifest], version: str, target: Target) -> None:
        self._files, self._version, self.target = files, version, target
        self.fetcher = Fetcher(files)
        self._calibrator = Calibrator(self)
        self._counterparts = Counterparts(files, self.fetcher)

    def timesteps(self, span: Span = ALL_TIME) -> list[tuple[Path, Entry]]:
        """Those that reach into the span, by their earliest sample."""
        found = []
        for path, manifest in self._files.items():
            ends, firsts = manifest.column("end_ns"), manifest.column("first_ns")
            live = manifest.live
            keys = live[(ends[live] > span.start_ns) & (firsts[live] < span.end_ns)]
            found += [(path, manifest.timestep(key)) for key in keys]
        if (number := self._version.removeprefix("superseded_")).isdigit():
            # Only timesteps that were revised have such a version.
            found = [item for item in found if item[1].revision > int(number)] or found
        return sorted(found, key=lambda item: (item[1].first_ns, item[0]))

    def samples_estimate(self, span: Span) -> int:
        """Recorded samples in the span, from the manifests alone."""
        total = 0
        for _, entry in self.timesteps(span):
            inside = min(entry.end_ns, span.end_ns) - max(entry.first_ns, span.start_ns)
            total += entry.samples * inside // (entry.end_ns - entry.first_ns)
        return total

    def load(self, path: Path, entry: Entry) -> StoredFrame:
        return self.fetcher.frame(path, entry, self._version)

    def row_ranges(
        self, span: Span, timesteps: Iterable[tuple[Path, Entry]] | None = None
    ) -> Iterator[RowRange]:
        """From all timesteps in the span, or from these."""

        def load(path: Path, entry: Entry) -> list[RowRange]:
            return self._counterparts.unhidden(entry, rows_of(self.load(path, entry)), span)

        return row_ranges_in(span, self.timesteps(span) if timesteps is None else timesteps, load)

    def _spans_of(self, stored: StoredFrame, entry: Entry) -> list[Span]:
        if not self._counterparts.has_any(entry):
            return segment_spans(stored.segments, stored.frame.info.rate)
        return [each.span for each in self._counterparts.unhidden(entry, rows_of(stored), ALL_TIME)]

    def spans(
        self, span: Span = ALL_TIME, *, neighbours: bool = True
    ) -> tuple[list[Span], list[Span]]:
        """The recorded spans and the gaps, of the timesteps in the span and next to it."""
        every, spans = self.timesteps() if neighbours else [], list[Span]()
        before = [item for item in every if item[1].end_ns <= span.start_ns]
        after = [item for item in every if item[1].first_ns >= span.end_ns]
        rate = 1.0
        bursts: Bursts = "never"
        for path, entry in (*before[-1:], *self.timesteps(span), *after[:1]):
            stored = self.fetcher.frame(path, entry, "base")
            spans += self._spans_of(stored, entry)
            rate, bursts = float(stored.frame.info.rate), bursts_of(stored.metadata)
        return merge_spans(spans, rate), find_gaps(spans, rate, bursts)

    def overlaps(self, span: Span) -> list[Span]:
        """Where the timesteps in the span have an instant twice."""
        spans, rate = list[Span](), 1.0
        for path, entry in self.timesteps(span):
            stored = self.fetcher.frame(path, entry, "base")
            spans += self._spans_of(stored, entry)
            rate = float(stored.frame.info.rate)
        return find_overlaps(spans, rate)

    def conversion(self, stored: StoredFrame, channel: Channel) -> Conversion:
        info = stored.frame.info
        if self.target.units in (None, info.units):
            return Conversion(1.0, ())
        if info.units != "volts":
            raise QueryError(
                f"version {self._version!r} is stored in {info.units} units",
                f"Leave the units out, or ask for {info.units}.",
            )
        load = functools.partial(self.fetcher.calibration, stored.path)
        return conversion_for(stored.metadata, channel, self.target, float(info.rate), load)

    def values(self, rows: RowRange, name: str) -> Values:
        """NaN where the timestep has no such channel."""
        channel = rows.stored.find(name)
        if not channel:
            return np.full(rows.samples, np.nan, rows.stored.frame.info.dtype)
        if self.target.units in (None, rows.stored.frame.info.units):
            return self.fetcher.samples(rows, channel)
        conversion = self.conversion(rows.stored, channel)
        if not conversion.stages:
            return self.fetcher.scaled(rows, channel, conversion.factor)
        return self._calibrator.values(rows, name, conversion)
