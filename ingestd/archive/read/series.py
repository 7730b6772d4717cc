"""Samples of one series, in the units asked for."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ingestd.archive.layout.conversion import Conversion, Target, conversion_for
from ingestd.archive.layout.manifest import Entry, Manifest
from ingestd.archive.layout.records import segment_spans
from ingestd.archive.read.calibrated import Part, Stretch, surroundings
from ingestd.archive.read.fetcher import Fetcher
from ingestd.archive.read.ranges import ALL_TIME
from ingestd.archive.read.row_ranges import Piece, StoredFrame, pieces_in
from ingestd.errors import CalibrationError, QueryError
from ingestd.model import Channel, Values
from ingestd.signal.continuity import Span, find_gaps, merge


class SeriesReader:
    """One version of one series. Use its methods inside `with reader.fetcher`."""

    def __init__(self, files: dict[Path, Manifest], version: str, target: Target) -> None:
        self._files, self._version, self.target = files, version, target
        self.fetcher = Fetcher(files)
        self._stretches: dict[str, Stretch] = {}
        self._nearby: tuple[Span, list[Piece]] = (Span(0, 0), [])

    def timesteps(self, span: Span = ALL_TIME) -> list[tuple[Path, Entry]]:
        """Those that reach into the span, by their earliest sample."""
        found = []
        for path, manifest in self._files.items():
            ends, firsts = manifest.column("end_ns"), manifest.column("first_ns")
            keys = np.flatnonzero((ends > span.start_ns) & (firsts < span.end_ns))
            found += [(path, manifest.timestep(key)) for key in keys]
        if (number := self._version.removeprefix("superseded_")).isdigit():
            # Only timesteps that were revised have such a version.
            found = [item for item in found if item[1].revision > int(number)] or found
        return sorted(found, key=lambda item: (item[1].first_ns, item[0]))

    def load(self, path: Path, entry: Entry) -> StoredFrame:
        return self.fetcher.frame(path, entry, self._version)

    def pieces(self, span: Span) -> Iterator[Piece]:
        return pieces_in(span, self.timesteps(span), self.load)

    def spans(
        self, span: Span = ALL_TIME, *, neighbours: bool = True
    ) -> tuple[list[Span], list[Span]]:
        """The recorded stretches and the gaps, of the timesteps in the span and next to it."""
        every, spans = self.timesteps() if neighbours else [], list[Span]()
        before = [item for item in every if item[1].end_ns <= span.start_ns]
        after = [item for item in every if item[1].first_ns >= span.end_ns]
        rate, may_burst = 1.0, False
        for path, entry in (*before[-1:], *self.timesteps(span), *after[:1]):
            stored = self.fetcher.frame(path, entry, "base")
            spans += segment_spans(stored.segments, stored.frame.info.rate)
            rate, may_burst = float(stored.frame.info.rate), stored.metadata.may_burst
        return merge(spans, rate), find_gaps(spans, rate, may_burst=may_burst)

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

    def values(self, piece: Piece, name: str) -> Values:
        """NaN where the timestep has no such channel."""
        channel = piece.stored.find(name)
        if not channel:
            return np.full(piece.samples, np.nan, piece.stored.frame.info.dtype)
        if self.target.units in (None, piece.stored.frame.info.units):
            return self.fetcher.samples(piece, channel)
        conversion = self.conversion(piece.stored, channel)
        if not conversion.stages:
            return Part(piece, channel, conversion.factor).scaled(self.fetcher)
        blocks = []
        while piece.samples:
            if name not in self._stretches or not self._stretches[name].holds(piece):
                self._stretches[name] = self._stretch_at(piece, name, conversion)
            blocks.append(self._stretches[name].read(piece))
            piece = piece.cut(len(blocks[-1]), piece.samples)
        return np.concatenate(blocks)

    def _stretch_at(self, piece: Piece, name: str, conversion: Conversion) -> Stretch:
        """The gap-free samples with one response around a piece's start, across timesteps."""
        span = surroundings(piece)
        if self._nearby[0] != span:
            self._nearby = span, list(pieces_in(span, self._neighbours(piece, span), self.load))
        here, parts = piece.span.start_ns, list[Part]()
        for other in self._nearby[1]:
            part = self._part(other, name, conversion)
            if parts and not (part and other.follows(parts[-1].piece)):
                if parts[-1].piece.last_ns >= here:
                    break
                parts = []
            parts += [part] if part else []
        return Stretch(parts, piece, conversion.stages, self.fetcher)

    def _neighbours(self, piece: Piece, span: Span) -> Iterator[tuple[Path, Entry]]:
        """The timesteps in the span that no gap between timesteps parts from the piece."""
        extents = (Span(entry.first_ns, entry.end_ns) for _, entry in self.timesteps(span))
        joined = next(run for run in merge(extents, float(piece.rate)) if run.meets(piece.span))
        within = Span(max(span.start_ns, joined.start_ns), min(span.end_ns, joined.end_ns))
        for path, entry in self.timesteps(within):
            try:
                self.load(path, entry)
            except QueryError:
                continue  # a neighbour that lacks the version only ends the stretch
            yield path, entry

    def _part(self, piece: Piece, name: str, like: Conversion) -> Part | None:
        if not (channel := piece.stored.find(name)):
            return None
        try:
            conversion = self.conversion(piece.stored, channel)
        except (CalibrationError, QueryError):
            return None
        return Part(piece, channel, conversion.factor) if conversion.stages == like.stages else None
