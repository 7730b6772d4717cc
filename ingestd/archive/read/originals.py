"""Where a recording came both as the instrument's own files and as an export, which is read."""

import bisect
import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ingestd.archive.layout import ORIGINAL, Entry, Manifest, segment_spans
from ingestd.archive.read.row_ranges import Fetcher, RowRange, StoredFrame
from ingestd.signal import Span, merge_spans, tolerance_ns


class Counterparts:
    """The originals are read, unless the export has whole all channels that they do, and more.

    A row gives way by its stamp as well as by its time, since the two may be corrected differently.
    """

    def __init__(self, files: dict[Path, Manifest], fetcher: Fetcher) -> None:
        self._files = files

        @functools.lru_cache(maxsize=64)
        def outline(path: Path, entry: Entry) -> tuple[set[str], list[Span]]:
            stored = fetcher.frame(path, entry, "base")
            info = stored.frame.info
            return _whole_channels(stored), segment_spans(stored.segments, info.rate)

        self._outline = outline

    @functools.cached_property
    def _instruments(self) -> set[int]:
        columns = (each.column("instrument")[each.live] for each in self._files.values())
        return {mark for column in columns for mark in np.unique(column).tolist()}

    def has_any(self, entry: Entry) -> bool:
        return entry.instrument ^ ORIGINAL in self._instruments

    def unhidden(self, entry: Entry, rows: list[RowRange], span: Span) -> list[RowRange]:
        """Of one timestep's rows. Those outside the span may stay, though they give way."""
        if not self.has_any(entry):
            return rows
        own, rate = _whole_channels(rows[0].stored), float(rows[0].rate)
        hidden: list[Span] = []
        for path, other in self._near(entry, span):
            columns, spans = self._outline(path, other)
            if own < columns if entry.is_original else not columns < own:
                shift_ns = other.stamp_ns - other.start_ns - entry.stamp_ns + entry.start_ns
                hidden += (Span(a + by, b + by) for by in {0, shift_ns} for a, b in spans)
        hidden = merge_spans(hidden, rate)
        return [part for each in rows for part in _without(each, hidden)]

    def _near(self, entry: Entry, span: Span) -> Iterator[tuple[Path, Entry]]:
        first_ns, end_ns = max(span.start_ns, entry.first_ns), min(span.end_ns, entry.end_ns)
        for path, manifest in self._files.items():
            keys = manifest.live
            keys = keys[manifest.column("instrument")[keys] == entry.instrument ^ ORIGINAL]
            firsts, ends, stamps, starts = (
                manifest.column(name)[keys]
                for name in ("first_ns", "end_ns", "stamp_ns", "start_ns")
            )
            shifts = stamps - starts - entry.stamp_ns + entry.start_ns
            meets = (firsts < end_ns) & (ends > first_ns)
            meets |= (firsts + shifts < end_ns) & (ends + shifts > first_ns)
            yield from ((path, manifest.timestep(key)) for key in keys[meets])


def _whole_channels(stored: StoredFrame) -> set[str]:
    return {name for name, quality in stored.metadata.qc.items() if not quality.nonfinite}


def _without(rows: RowRange, hidden: list[Span]) -> Iterator[RowRange]:
    slack, (free_ns, end_ns) = tolerance_ns(float(rows.rate)), rows.span
    after = bisect.bisect(hidden, free_ns, key=lambda each: each.end_ns)
    for span in (*hidden[after : bisect.bisect(hidden, (end_ns,))], Span(end_ns, end_ns)):
        if (part := rows.within(Span(free_ns - slack, span.start_ns - slack))).samples:
            yield part
        free_ns = span.end_ns
