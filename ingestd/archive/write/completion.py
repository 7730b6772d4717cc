"""An instrument's own files come channel by channel: a late one is joined with those stored."""

import bisect
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from ingestd.archive.write.comparison import Frame, relation
from ingestd.archive.write.precedence import Relation
from ingestd.clock import SECOND, offset_ns
from ingestd.formats import Recording, Stream, joined_runs
from ingestd.model import Samples, SegmentEnd, Tick, Values

_BLOCK_ROWS = 1 << 17


def completes(arrival: Frame, revisions: list[Frame], tick: Tick) -> bool:
    """Whether each of the arrival and the last revision has samples that the other lacks."""
    base = revisions[-1].metadata
    own = arrival.metadata
    is_named = not any("name" in each.assumed for each in (*own.channels, *base.channels))
    lacks_some = any(_count(arrival, name) < _count(revisions[-1], name) for name in base.qc)
    return (
        is_named
        and lacks_some
        and own.recording == base.recording
        and all(
            relation(arrival, each, tick) not in (Relation.SAME, Relation.LESS)
            for each in revisions
        )
    )


def _count(frame: Frame, channel: str) -> int:
    quality = frame.metadata.qc.get(channel)
    return quality.samples - quality.nonfinite if quality else 0


class _Column:
    """One channel of a frame, by sample periods from stamp 0."""

    def __init__(self, frame: Frame, name: str) -> None:
        info = frame.metadata.base
        self._values, self._column = frame.group["block0_values"], info.columns.index(name)
        self._runs = sorted(
            (round(stamp_ns * info.rate / SECOND), samples, row)
            for row, samples, _, stamp_ns in frame.segments.tolist()
        )
        self.extents = [(first, first + samples) for first, samples, _ in self._runs]

    def read(self, first: int, stop: int) -> Values:
        values = np.full(stop - first, np.nan, self._values.dtype)
        for start, samples, row in self._runs[max(0, bisect.bisect(self._runs, (first,)) - 1) :]:
            if start >= stop:
                break
            if (low := max(first, start)) < (high := min(stop, start + samples)):
                rows = slice(row + low - start, row + high - start)
                values[low - first : high - first] = self._values[rows, self._column]
        return values


class CompletedRecording(Recording):
    """Each channel is taken whole from the one that has more of it; at a draw, from the arrival."""

    def __init__(self, recording: Recording, arrival: Frame, stored: Frame) -> None:
        super().__init__(recording.sources, recording.tick)
        header, base = recording.header, stored.metadata
        assert base.recorded
        kept = {name for name in base.qc if _count(stored, name) > _count(arrival, name)}
        own = {c.name: c for c in header.channels}
        channels = own | {c.name: c for c in base.recorded.channels if c.name in kept}
        self._columns = {n: _Column(stored if n in kept else arrival, n) for n in sorted(channels)}
        self._segments = joined_runs(e for column in self._columns.values() for e in column.extents)
        self._to_utc_ns = header.start_ns - header.stamp_ns
        self.leaves_bytes_unread = recording.leaves_bytes_unread
        self.checksums = tuple(dict.fromkeys((*recording.checksums, *base.sources)))
        self.notes = [text for text in recording.notes if text.partition(":")[0] not in kept]
        self.notes += [text for text in base.warnings if text.partition(":")[0] in kept]
        health, stamp_ns = header.health, offset_ns(self._segments[0][0], header.rate)
        if health and base.health:
            earlier = {name: n for name, n in base.health.saturated_frames.items() if name in kept}
            health = replace(health, saturated_frames=health.saturated_frames | earlier)
        self.header = replace(
            header,
            stamp_ns=stamp_ns,
            start_ns=stamp_ns + self._to_utc_ns,
            channels=tuple(channels[name] for name in self._columns),
            original=header.original | {name: base.header[name] for name in sorted(kept)},
            rows_estimate=sum(stop - first for first, stop in self._segments),
            health=health,
        )

    def stream(self) -> Stream:
        for first, stop in self._segments:
            for name, column in self._columns.items():
                yield from (Samples(name, each) for each in self._blocks(column, first, stop))
            stamp_ns = offset_ns(first, self.header.rate)
            yield SegmentEnd(stamp_ns, stamp_ns + self._to_utc_ns)

    def _blocks(self, column: _Column, first: int, stop: int) -> Iterator[Values]:
        for at in range(first, stop, _BLOCK_ROWS):
            self.tick(0)
            yield column.read(at, min(stop, at + _BLOCK_ROWS))
