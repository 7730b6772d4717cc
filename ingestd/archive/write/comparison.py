"""How the samples of two frames relate, going by the instrument's own stamps."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout import Entry, Kind, TimestepMetadata, TsertFile, segment_spans
from ingestd.archive.write.precedence import Candidate, Relation, Revision
from ingestd.archive.write.released import completed
from ingestd.clock import SECOND, offset_ns
from ingestd.model import Tick
from ingestd.signal import Span

_ROWS_PER_READ = 1 << 17


class Frame(NamedTuple):
    """Recorded samples in an open file, with the metadata that describe them."""

    metadata: TimestepMetadata
    group: Any
    segments: NDArray[np.void]
    envelope: NDArray[np.float64]

    @property
    def values(self) -> int:
        return sum(each.samples - each.nonfinite for each in self.metadata.qc.values())

    @property
    def spans(self) -> list[Span]:
        return segment_spans(self.segments, self.metadata.base.rate)

    @property
    def span(self) -> Span:
        spans = self.spans
        return Span(min(spans).start_ns, max(span.end_ns for span in spans))


def stored_frame(tsert: TsertFile, key: int, revision: int | None = None) -> Frame:
    metadata, frame = tsert.frame(key, revision or tsert.manifest.timestep(key).revision, "base")
    metadata = completed(tsert, key, metadata)
    return Frame(metadata, tsert.h5[frame.path], tsert.segments(frame), tsert.envelope(frame))


def stored_frames(tsert: TsertFile, key: int) -> list[Frame]:
    """From the first revision to `base`."""
    return [stored_frame(tsert, key, number) for number in sorted(tsert.manifest.revisions(key))]


def as_candidate(
    arrival: Frame, rows: list[Entry], frames: list[Frame], tick: Tick, *, is_rival: bool
) -> Candidate:
    """`rows` and `frames` are those of one stored timestep."""
    relations: dict[str, Relation] = {}
    for frame in frames:
        if frame.metadata.samples_sha256 not in relations:
            relations[frame.metadata.samples_sha256] = relation(arrival, frame, tick)
    same_stamp = rows[-1].stamp_ns == arrival.metadata.time_corrections.stamp_ns
    return Candidate(
        revisions=[
            Revision(
                each.content_sha256, relations[each.samples_sha256], each.header_rank, each.partial
            )
            for each in (frame.metadata for frame in frames)
        ],
        revision_of={row.content: row.revision for row in reversed(rows)},
        history=frames[-1].metadata.history,
        is_covered=rows[-1].kind == Kind.COVERED,
        is_rival=is_rival and same_stamp,
        has_same_stamp=same_stamp,
    )


def relation(one: Frame, other: Frame, tick: Tick) -> Relation:
    if one.metadata.samples_sha256 == other.metadata.samples_sha256:
        return Relation.SAME
    found = _relation(one, other, 0, tick)
    # A salvaged file may have lost its stamp, and been given one that is a little off.
    shift_ns = one.metadata.time_corrections.stamp_ns - other.metadata.time_corrections.stamp_ns
    if found is Relation.OTHER and shift_ns and one.metadata.partial != other.metadata.partial:
        if_salvaged = Relation.LESS if one.metadata.partial else Relation.MORE
        return if_salvaged if _relation(one, other, shift_ns, tick) is if_salvaged else found
    return found


def _relation(one: Frame, other: Frame, shift_ns: int, tick: Tick) -> Relation:
    if (shared := _shared_values(one, other, shift_ns, tick)) is None:
        return Relation.OTHER
    if shared == one.values:
        return Relation.LESS
    # Counted again from the other side, since a recording's own blocks may overlap.
    if shared >= other.values and _shared_values(other, one, -shift_ns, tick) == other.values:
        return Relation.MORE
    if not shared:
        return Relation.OTHER
    return Relation.SMALLER if one.values < other.values else Relation.LARGER


def _shared_values(one: Frame, other: Frame, shift_ns: int, tick: Tick) -> int | None:
    """How many finite values of `one` the other has too. None if any differ, or no rows meet."""
    ours, theirs = one.metadata.base, other.metadata.base
    columns = [
        (n, theirs.columns.index(c)) for n, c in enumerate(ours.columns) if c in theirs.columns
    ]
    dtype = "float32" if "float32" in (ours.dtype, theirs.dtype) else "float64"
    datasets, shared = (one.group["block0_values"], other.group["block0_values"]), None
    for rows in _aligned_rows(one, other, shift_ns):
        for pair in columns:
            tick(0)
            mine, yours = (
                dataset[span, column].astype(dtype)
                for dataset, span, column in zip(datasets, rows, pair, strict=True)
            )
            both = ~(np.isnan(mine) | np.isnan(yours))
            if not np.array_equal(mine[both], yours[both]):
                return None
            shared = (shared or 0) + int(np.isfinite(mine[both]).sum())
    return shared


def _aligned_rows(one: Frame, other: Frame, shift_ns: int) -> Iterator[tuple[slice, slice]]:
    """Rows of the two that have the same stamps, each row of `one` at most once."""
    rate = one.metadata.base.rate
    theirs = sorted((stamp + shift_ns, row, n) for row, n, _, stamp in other.segments.tolist())
    reach = np.maximum.accumulate([stamp + offset_ns(n, rate) for stamp, _, n in theirs])
    for row, samples, _, stamp_ns in one.segments.tolist():
        done = 0
        for at in range(int(np.searchsorted(reach, stamp_ns, "right")), len(theirs)):
            their_stamp_ns, their_row, their_samples = theirs[at]
            if (lead := round((their_stamp_ns - stamp_ns) * rate / SECOND)) >= samples:
                break
            stop = min(samples, lead + their_samples)
            for first in range(max(done, lead), stop, _ROWS_PER_READ):
                last, there = min(stop, first + _ROWS_PER_READ), their_row - lead
                yield slice(row + first, row + last), slice(there + first, there + last)
            done = max(done, stop)
