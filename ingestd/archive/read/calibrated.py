"""Calibrating gap-free samples that run across segments, timesteps and files."""

import itertools
from typing import NamedTuple

import numpy as np

from ingestd.archive.read.fetcher import Fetcher
from ingestd.archive.read.row_ranges import Piece
from ingestd.clock import offset_ns
from ingestd.model import Channel, Values
from ingestd.signal.continuity import Span
from ingestd.signal.deconvolution import REACH, WHOLE, deconvolve
from ingestd.signal.response import Stage
from ingestd.signal.traces import Trace


class Part(NamedTuple):
    piece: Piece
    channel: Channel
    factor: float

    def scaled(self, fetcher: Fetcher) -> Values:
        return np.multiply(fetcher.samples(self.piece, self.channel), self.factor, dtype=np.float64)


def surroundings(piece: Piece) -> Span:
    """Enough around a piece's start that its values do not depend on the range asked for."""
    before, after = (offset_ns(count + 2, piece.rate) for count in (WHOLE, WHOLE + REACH))
    return Span(max(0, piece.span.start_ns - before), piece.span.start_ns + after)


class Stretch:
    """One block of calibrated samples: from a piece's start to the end of `parts`, or `WHOLE`."""

    def __init__(
        self, parts: list[Part], start: Piece, stages: tuple[Stage, ...], fetcher: Fetcher
    ) -> None:
        self._parts = parts
        self._offsets = [0, *itertools.accumulate(part.piece.samples for part in parts)]

        def recorded(first: int, stop: int) -> Values:
            wanted = (
                part._replace(piece=part.piece.cut(first - at, stop - max(first, at)))
                for part, at in zip(parts, self._offsets, strict=False)
            )
            return np.concatenate([part.scaled(fetcher) for part in wanted if part.piece.samples])

        trace, self._first = Trace(self._offsets[-1], recorded), self._position(start)
        stop = min(trace.length, self._first + WHOLE)
        self._values = deconvolve(trace, stages, float(start.rate), self._first, stop)

    def _position(self, piece: Piece) -> int:
        """Where the piece's first sample lies among the parts; -1 if in none."""
        for (other, _, _), offset in zip(self._parts, self._offsets, strict=False):
            same_segment = (other.start_ns, other.row) == (piece.start_ns, piece.row)
            if same_segment and other.first <= piece.first < other.stop:
                return offset + piece.first - other.first
        return -1

    def holds(self, piece: Piece) -> bool:
        return 0 <= self._position(piece) - self._first < len(self._values)

    def read(self, piece: Piece) -> Values:
        """As much of the piece as this block has."""
        first = self._position(piece) - self._first
        return self._values[first : first + piece.samples]
