"""Which stored rows make up a span of time, each instant once; and fetching them."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.damage import is_refusal_to_read
from ingestd.archive.layout import (
    RESTORE,
    Entry,
    FrameRef,
    Manifest,
    TimestepMetadata,
    TsertFile,
    digest_of,
)
from ingestd.archive.transaction import snapshot
from ingestd.clock import offset_ns, sample_times, samples_before
from ingestd.errors import DamagedFileError, QueryError
from ingestd.model import Calibration, Channel, Nanoseconds, Values, no_tick
from ingestd.signal import Span, tolerance_ns
from ingestd.text import printable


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


class RowRange(NamedTuple):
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

    def cut(self, skip: int, keep: int) -> "RowRange":
        """At most `keep` samples, after the first `skip`."""
        first = min(self.stop, self.first + max(0, skip))
        return self._replace(first=first, stop=min(self.stop, first + max(0, keep)))

    def within(self, span: Span) -> "RowRange":
        first, stop = (samples_before(ns, self.start_ns, self.rate) for ns in span)
        return self.cut(first - self.first, stop - max(first, self.first))

    def follows(self, before: "RowRange") -> bool:
        slip = abs(self.span.start_ns - before.span.end_ns)
        return self.rate == before.rate and slip <= tolerance_ns(float(self.rate))


def rows_of(stored: StoredFrame) -> list[RowRange]:
    rate = stored.frame.info.rate
    return [
        RowRange(stored, rate, row, start_ns, 0, samples)
        for row, samples, start_ns, _ in stored.segments.tolist()
    ]


Load = Callable[[Path, Entry], Iterable[RowRange]]


def row_ranges_in(
    span: Span, timesteps: Iterable[tuple[Path, Entry]], load: Load
) -> Iterator[RowRange]:
    """In time order; where segments overlap, the one that began first is kept.

    `timesteps` must be sorted by their earliest sample. Each is loaded only when its turn comes.
    """
    covered_ns = 0
    for rows in _segments_in_order(timesteps, load):
        untaken_ns = covered_ns - tolerance_ns(float(rows.rate))
        covered_ns = max(covered_ns, rows.span.end_ns)
        wanted = rows.within(Span(max(span.start_ns, untaken_ns), span.end_ns))
        if wanted.samples:
            yield wanted


def _segments_in_order(timesteps: Iterable[tuple[Path, Entry]], load: Load) -> Iterator[RowRange]:
    waiting: list[tuple[int, int, RowRange]] = []
    arrival = itertools.count()
    for path, entry in timesteps:
        while waiting and waiting[0][0] <= entry.first_ns:
            yield heapq.heappop(waiting)[2]
        for rows in load(path, entry):
            start_ns = rows.span.start_ns if rows.first else rows.start_ns
            heapq.heappush(waiting, (start_ns, next(arrival), rows))
    while waiting:
        yield heapq.heappop(waiting)[2]


def _damaged(stored: StoredFrame, channel: Channel, how: str) -> DamagedFileError:
    return DamagedFileError(
        f"the samples of {channel.name} are damaged ({how})",
        RESTORE,
        path=printable(stored.path),
        place=f"timestep {stored.metadata.start}",
    )


class Fetcher:
    """A reusable context manager: a file stays open until another is needed, or the block ends."""

    def __init__(self, manifests: dict[Path, Manifest]) -> None:
        self._manifests = manifests
        self._stack = ExitStack()
        self._open: tuple[Path, TsertFile] | None = None
        self._dataset: tuple[StoredFrame, Any] | None = None
        self._checked: set[tuple[Path, int, str]] = set()
        self._calibrations: dict[str, Calibration] = {}

    def __enter__(self) -> "Fetcher":
        return self

    def __exit__(self, *error: Any) -> None:
        self._open = self._dataset = None
        self._stack.__exit__(*error)

    def file(self, path: Path) -> TsertFile:
        if not self._open or self._open[0] != path:
            self.__exit__(None, None, None)
            try:
                self._open = path, self._stack.enter_context(snapshot(path))
            except FileNotFoundError as error:
                reason = "the file was moved or dropped while it was being read"
                raise QueryError(reason, "Read again.", path=printable(path)) from error
            self._open[1].offer(self._manifests[path])
        return self._open[1]

    def frame(self, path: Path, entry: Entry, version: str) -> StoredFrame:
        tsert = self.file(path)
        metadata, frame = tsert.frame(entry.key, entry.revision, version)
        stored = StoredFrame(path, metadata, frame, tsert.segments(frame))
        self._dataset = stored, tsert.h5[f"{frame.path}/block0_values"]
        return stored

    def _values(self, stored: StoredFrame) -> Any:
        tsert = self.file(stored.path)
        if not self._dataset or self._dataset[0] is not stored:
            # The file may have changed since the read was planned: a revision renames `base`.
            version = "base" if stored.frame.tag.isdigit() else stored.frame.version
            _, frame = tsert.frame(stored.frame.key, stored.metadata.revision, version)
            if frame.info.checksums != stored.frame.info.checksums:
                raise QueryError(f"{version} was rebuilt while it was being read", "Read again.")
            self._dataset = stored, tsert.h5[f"{frame.path}/block0_values"]
        return self._dataset[1]

    def samples(self, rows: RowRange, channel: Channel) -> Values:
        column = rows.stored.frame.info.columns.index(channel.name)
        wanted = slice(rows.row + rows.first, rows.row + rows.stop)
        dataset = self._values(rows.stored)
        try:
            values: Values = dataset[wanted, column]
        except OSError as error:
            self.file(rows.stored.path).check_disk()
            if not is_refusal_to_read(error):
                raise
            raise _damaged(rows.stored, channel, str(error)) from error
        # HDF5's index of chunks has no checksum, and a chunk that it has lost reads as zeros.
        if not (values[:: rows.stored.frame.info.chunk_rows].all() and values[-1:].all()):
            self._require_checksum(rows.stored, channel, column)
        return values

    def _require_checksum(self, stored: StoredFrame, channel: Channel, column: int) -> None:
        expected = stored.frame.info.checksums.channels[channel.name]
        if (name := (stored.path, stored.frame.key, expected)) not in self._checked:
            found = digest_of(self._values(stored), stored.frame.info.rows, column, no_tick)
            if found != expected:
                raise _damaged(stored, channel, "they do not match their checksum")
            self._checked.add(name)

    def scaled(self, rows: RowRange, channel: Channel, factor: float) -> Values:
        return np.multiply(self.samples(rows, channel), factor, dtype=np.float64)

    def envelope(self, stored: StoredFrame) -> NDArray[np.float64]:
        return self.file(stored.path).envelope(stored.frame)

    def calibration(self, path: Path, content_id: str) -> Calibration:
        if content_id not in self._calibrations:
            self._calibrations[content_id] = self.file(path).calibration(content_id)
        return self._calibrations[content_id]
