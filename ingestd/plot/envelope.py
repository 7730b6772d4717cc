"""A long series reduced to the lowest and highest value under each column of pixels."""

import numpy as np
from numpy.typing import NDArray

from ingestd.archive import SeriesReader, StoredFrame, read_blocks
from ingestd.clock import SECOND
from ingestd.model import Nanoseconds, Values
from ingestd.signal import Span

_BINS = 1000
_BLOCK_SAMPLES = 1 << 20


class Envelope:
    """Bins without samples stay NaN, and are drawn as a break."""

    def __init__(self, span: Span, names: list[str]) -> None:
        self._span = span
        self.edges = span.start_ns + np.linspace(0, span.end_ns - span.start_ns, _BINS + 1).astype(
            np.int64
        )
        self.low = {name: np.full(_BINS, np.nan) for name in names}
        self.high = {name: np.full(_BINS, np.nan) for name in names}

    def _bins(self, times: Nanoseconds) -> NDArray[np.intp]:
        return np.clip(np.searchsorted(self.edges, times, "right") - 1, 0, _BINS - 1)

    def _add(self, name: str, bins: NDArray[np.intp], low: Values, high: Values) -> None:
        np.fmin.at(self.low[name], bins, low)
        np.fmax.at(self.high[name], bins, high)

    def add_samples(self, reader: SeriesReader) -> None:
        for block in read_blocks(reader, self._span, list(self.low), None, _BLOCK_SAMPLES):
            times = block.times.view(np.int64)
            firsts = np.unique(np.searchsorted(times, self.edges[:-1]))
            firsts = firsts[firsts < len(times)]
            for name, values in block.channels.items():
                finite = np.where(np.isinf(values), np.nan, values)
                ends = np.fmin.reduceat(finite, firsts), np.fmax.reduceat(finite, firsts)
                self._add(name, self._bins(times[firsts]), *ends)

    def add_stored_extremes(self, reader: SeriesReader) -> None:
        """From the extremes that were stored for each chunk, without reading a sample."""
        with reader.fetcher:
            for path, entry in reader.timesteps(self._span):
                stored = reader.load(path, entry)
                bins, chunks = self._chunks_by_bin(stored)
                extremes = reader.fetcher.envelope(stored)[chunks]
                for name in self.low:
                    if channel := stored.find(name):
                        column = stored.frame.info.columns.index(channel.name)
                        scaled = extremes[:, column] * reader.conversion(stored, channel).factor
                        self._add(name, bins, scaled.min(axis=1), scaled.max(axis=1))

    def _chunks_by_bin(self, stored: StoredFrame) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Every pair of a bin and a chunk that has samples in it."""
        info, segments = stored.frame.info, stored.segments
        rows = np.union1d(segments["row"], np.arange(0, info.rows, info.chunk_rows))
        own = segments[np.searchsorted(segments["row"], rows, "right") - 1]
        period_ns = float(SECOND / info.rate)
        starts = own["start_ns"] + ((rows - own["row"]) * period_ns).astype(np.int64)
        lasts = starts + ((np.diff(rows, append=info.rows) - 1) * period_ns).astype(np.int64)
        inside = (lasts >= self._span.start_ns) & (starts < self._span.end_ns)
        first_bins = self._bins(starts[inside])
        counts = self._bins(lasts[inside]) - first_bins + 1
        steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        return np.repeat(first_bins, counts) + steps, np.repeat(
            rows[inside] // info.chunk_rows, counts
        )
