"""Which stored rows make up a range of time, with each instant taken once."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout.manifest import Entry
from ingestd.archive.layout.records import TimestepMetadata
from ingestd.archive.layout.tsert import FrameRef
from ingestd.clock import offset_ns, sample_times, samples_before
from ingestd.model import Channel, Nanoseconds
from ingestd.signal.continuity import Span, tolerance_ns


class StoredFrame(NamedTuple):
    path: Path
    metadata: TimestepMetadata
    frame: FrameRef
    segments: NDArray[np.void]

    def find(self, name: str) -> Channel | None:
        """A channel by its recorded name, else by its component; in any letter case."""
        channels, wanted = self.metadata.channels, name.lower()
        # A component that was configured goes before one that was assumed.
        by_component = sorted(channels, key=lambda channel: "component" in channel.assumed)
        matches = itertools.chain(
            (channel for channel in channels if channel.name == name),
            (channel for channel in channels if channel.name.lower() == wanted),
            (channel for channel in by_component if (channel.component or "").lower() == wanted),
        )
        return next(matches, None)


class Piece(NamedTuple):
    """Samples `first` up to `stop` of one segment, whose sample 0 is `row` and `start_ns`."""

    stored: StoredFrame
    rate: Fraction
    row: int
    start_ns: int
    first: int
    stop: int

    @property
    def samples(self) -> int:
        return self.stop - self.first

    @property
    def span(self) -> Span:
        return Span(*(self.start_ns + offset_ns(n, self.rate) for n in (self.first, self.stop)))

    @property
    def last_ns(self) -> int:
        return self.start_ns + offset_ns(self.stop - 1, self.rate)

    def times(self) -> Nanoseconds:
        return sample_times(self.start_ns, self.rate, self.first, self.samples)

    def cut(self, skip: int, keep: int) -> "Piece":
        """At most `keep` samples, after the first `skip`."""
        first = min(self.stop, self.first + max(0, skip))
        return self._replace(first=first, stop=min(self.stop, first + max(0, keep)))

    def within(self, span: Span) -> "Piece":
        first, stop = (samples_before(ns, self.start_ns, self.rate) for ns in span)
        return self.cut(first - self.first, stop - max(first, self.first))

    def follows(self, before: "Piece") -> bool:
        slip = abs(self.span.start_ns - before.span.end_ns)
        return self.rate == before.rate and slip <= tolerance_ns(float(self.rate))


def pieces_in(
    span: Span,
    timesteps: Iterable[tuple[Path, Entry]],
    load: Callable[[Path, Entry], StoredFrame],
) -> Iterator[Piece]:
    """In time order; where segments overlap, the one that began first is kept.

    `timesteps` must be sorted by their earliest sample. Each is loaded only when its turn comes.
    """
    covered_ns = 0
    for piece in _segments_in_order(timesteps, load):
        untaken_ns = covered_ns - tolerance_ns(float(piece.rate))
        covered_ns = max(covered_ns, piece.span.end_ns)
        wanted = piece.within(Span(max(span.start_ns, untaken_ns), span.end_ns))
        if wanted.samples:
            yield wanted


def _segments_in_order(
    timesteps: Iterable[tuple[Path, Entry]], load: Callable[[Path, Entry], StoredFrame]
) -> Iterator[Piece]:
    waiting: list[tuple[int, int, Piece]] = []
    arrival = itertools.count()
    for path, entry in timesteps:
        while waiting and waiting[0][0] <= entry.first_ns:
            yield heapq.heappop(waiting)[2]
        stored = load(path, entry)
        rate = stored.frame.info.rate
        for row, samples, start_ns, _ in stored.segments.tolist():
            piece = Piece(stored, rate, row, start_ns, 0, samples)
            heapq.heappush(waiting, (start_ns, next(arrival), piece))
    while waiting:
        yield heapq.heappop(waiting)[2]
