"""Traces: gap-free samples of one channel, computed on demand so that memory stays bounded."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ingestd.model import Values
from ingestd.signal.quality import true_runs

BLOCK = 1 << 19


class Trace(NamedTuple):
    """`read(first, stop)` gives those samples, as an array that the caller may not change."""

    length: int
    read: Callable[[int, int], Values]

    def blocks(self, size: int = BLOCK) -> Iterator[Values]:
        for first in range(0, self.length, size):
            yield self.read(first, min(first + size, self.length))


def in_blocks(length: int, size: int, compute: Callable[[int, int], Values]) -> Trace:
    """A trace computed on a fixed grid of blocks, so that every read gets the same values."""

    @functools.lru_cache(maxsize=1)
    def block(start: int) -> Values:
        return compute(start, min(start + size, length))

    def read(first: int, stop: int) -> Values:
        starts = range(first - first % size, stop, size)
        parts = [block(start)[max(0, first - start) : stop - start] for start in starts]
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0)])

    return Trace(length, read)


def scaled(trace: Trace, factor: float) -> Trace:
    return Trace(trace.length, lambda a, b: np.multiply(trace.read(a, b), factor, dtype=np.float64))


def bridge(values: Values) -> Values:
    """With straight lines across non-finite samples, which a filter would otherwise spread."""
    good = np.isfinite(values)
    if good.all():
        return values.astype(np.float64, copy=False)
    if not good.any():
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), np.flatnonzero(good), values[good])


def without_mean(trace: Trace) -> Trace:
    @functools.cache
    def mean() -> float:
        total, count = 0.0, 0
        for block in trace.blocks():
            finite = block[np.isfinite(block)]
            total, count = total + float(finite.sum(dtype=np.float64)), count + len(finite)
        return total / max(1, count)

    return Trace(trace.length, lambda a, b: np.subtract(trace.read(a, b), mean(), dtype=np.float64))


def with_nonfinite_filled(trace: Trace) -> Trace:
    """Straight lines between the finite neighbours, however far away; level at the ends."""

    @functools.cache
    def finite_ends(start: int) -> list[tuple[int, float]]:
        values = trace.read(start, min(start + BLOCK, trace.length))
        good = np.flatnonzero(np.isfinite(values))
        return [(start + int(at), float(values[at])) for at in (*good[:1], *good[-1:])]

    def compute(first: int, stop: int) -> Values:
        values = trace.read(first, stop)
        good = np.isfinite(values)
        if good.all():
            return values
        earlier = () if good[0] else range(first - BLOCK, -1, -BLOCK)
        later = () if good[-1] else range(stop, trace.length, BLOCK)
        before = np.reshape(next(filter(None, map(finite_ends, earlier)), []), (-1, 2))
        after = np.reshape(next(filter(None, map(finite_ends, later)), []), (-1, 2))
        places = np.concatenate([before[:, 0], first + np.flatnonzero(good), after[:, 0]])
        levels = np.concatenate([before[:, 1], values[good], after[:, 1]])
        return np.interp(np.arange(first, stop), places, levels) if len(places) else values

    return in_blocks(trace.length, BLOCK, compute)


def with_zeros_filled(trace: Trace, min_run: int) -> Trace:
    """Straight lines across runs of at least `min_run` exact zeros. NaN stays NaN."""

    def blanked(first: int, stop: int) -> Values:
        low = max(0, first - min_run)
        values = trace.read(low, min(trace.length, stop + min_run)).astype(np.float64)
        zeros = values == 0
        _, lengths = true_runs(zeros)
        values[np.flatnonzero(zeros)[np.repeat(lengths >= min_run, lengths)]] = np.nan
        return values[first - low : stop - low]

    filled = with_nonfinite_filled(Trace(trace.length, blanked))

    def read(first: int, stop: int) -> Values:
        values, lines = trace.read(first, stop), filled.read(first, stop)
        return np.where((values == 0) & np.isfinite(lines), lines, values)

    return Trace(trace.length, read)
