"""One channel's quality figures, gathered chunk by chunk."""

import functools
import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.model import Values

_SHORTEST_PLATEAU = 3
_SHORTEST_ZERO_RUN = 2
_OFFSET_RATIO = 0.1


class Quality(Struct, frozen=True, kw_only=True):
    """Range, mean, RMS and standard deviation are in volts, over the finite samples."""

    samples: int
    minimum: float | None
    maximum: float | None
    mean: float | None
    rms: float | None
    std: float | None
    nonfinite: int
    padded: int
    """How many of the non-finite samples stand for ones that the file did not have."""
    longest_nonfinite_run: int
    zero_runs: int
    longest_zero_run: int
    longest_constant_run: int
    clipped: int


def true_runs(mask: NDArray[np.bool_]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The starts and lengths of the runs in which `mask` holds."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2] - edges[::2]


class QualityMeter:
    """Chunks must be added in order. The result does not depend on where they were cut."""

    def __init__(self, clip_volts: float | None = None) -> None:
        self._clip_volts = clip_volts
        self._samples = self._finite = self._beyond_clip = 0
        self._mean = self._spread = 0.0
        self._low, self._high = math.inf, -math.inf
        self._at_low = self._at_high = 0
        self._zero_runs = self._longest_zero = self._longest_constant = self._longest_nonfinite = 0
        self._open_value, self._open_length, self._open_nonfinite = math.nan, 0, 0
        self.envelope: list[tuple[float, float]] = []
        """Each chunk's lowest and highest finite value."""

    def add(self, values: Values) -> None:
        self._samples += len(values)
        finite = values
        low, high = float(values.min()), float(values.max())
        if math.isfinite(low) and math.isfinite(high):
            self._open_nonfinite = 0
        else:
            good = np.isfinite(values)
            self._count_nonfinite(~good)
            finite, values = values[good], np.where(good, values, np.nan)
            low, high = (
                (float(finite.min()), float(finite.max())) if len(finite) else (math.nan,) * 2
            )
        self.envelope.append((low, high))
        if len(finite):
            self._add_moments(finite, low, high)
        self._add_runs(values)

    def _count_nonfinite(self, bad: NDArray[np.bool_]) -> None:
        _, lengths = true_runs(bad)
        lengths[0] += self._open_nonfinite if bad[0] else 0
        self._open_nonfinite = int(lengths[-1]) if bad[-1] else 0
        self._longest_nonfinite = max(self._longest_nonfinite, int(lengths.max()))

    def _add_moments(self, finite: Values, low: float, high: float) -> None:
        if low < self._low:
            self._low, self._at_low = low, 0
        if high > self._high:
            self._high, self._at_high = high, 0
        if self._clip_volts and max(high, -low) >= self._clip_volts:
            self._beyond_clip += int(np.count_nonzero(np.abs(finite) >= self._clip_volts))
        # A large offset would cost the sum of squares its digits; then it is taken off first.
        pivot = low if high - low < _OFFSET_RATIO * abs(low) else 0.0
        centred = (
            np.subtract(finite, pivot, dtype=np.float64)
            if pivot
            else finite.astype(float, copy=False)
        )
        with np.errstate(all="ignore"):
            total, squares = float(centred @ _ones(len(centred))), float(centred @ centred)
        count, before = len(finite), self._finite
        step = pivot + total / count - self._mean
        self._finite += count
        self._mean += step * count / self._finite
        self._spread += (
            squares - total * total / count + step * step * before * count / self._finite
        )

    def _add_runs(self, values: Values) -> None:
        is_repeat = values[1:] == values[:-1]
        if (
            not np.count_nonzero(is_repeat)
            and self._open_length < 2
            and values[0] != self._open_value
        ):
            self._open_value, self._open_length = float(values[-1]), 1
            return
        # Runs are listed by their first sample. Both ends of the chunk always count as one.
        repeats = np.flatnonzero(is_repeat)
        firsts = np.flatnonzero(np.diff(repeats, prepend=-2) > 1)
        starts, lengths = repeats[firsts], np.diff(firsts, append=len(repeats)) + 1
        if not len(starts) or starts[0] > 0:
            starts, lengths = np.append(0, starts), np.append(1, lengths)
        if starts[-1] + lengths[-1] < len(values):
            starts, lengths = np.append(starts, len(values) - 1), np.append(lengths, 1)
        levels = values[starts].astype(np.float64)
        if levels[0] == self._open_value:
            lengths[0] += self._open_length
        else:
            levels = np.append(self._open_value, levels)
            lengths = np.append(self._open_length, lengths)
        self._open_value, self._open_length = float(levels[-1]), int(lengths[-1])
        self._close_runs(levels[:-1], lengths[:-1])

    def _close_runs(self, levels: Values, lengths: NDArray[np.intp]) -> None:
        longest = int(lengths[~np.isnan(levels)].max(initial=0))
        self._longest_constant = max(self._longest_constant, longest)
        zeros = lengths[(levels == 0) & (lengths >= _SHORTEST_ZERO_RUN)]
        self._zero_runs += len(zeros)
        self._longest_zero = max(self._longest_zero, int(zeros.max(initial=0)))
        plateaus = (lengths >= _SHORTEST_PLATEAU) & (levels != 0)
        self._at_low += int(lengths[plateaus & (levels == self._low)].sum())
        self._at_high += int(lengths[plateaus & (levels == self._high)].sum())

    def finish(self, padded: int = 0) -> Quality:
        self._close_runs(np.array([self._open_value]), np.array([self._open_length]))
        self._open_value, self._open_length = math.nan, 0
        std = math.sqrt(abs(self._spread) / self._finite) if self._finite else math.nan
        on_plateaus = self._at_low + self._at_high if self._low < self._high else 0
        return Quality(
            samples=self._samples,
            minimum=_if_finite(self._low),
            maximum=_if_finite(self._high),
            mean=_if_finite(self._mean) if self._finite else None,
            rms=_if_finite(math.hypot(self._mean, std)),
            std=_if_finite(std),
            nonfinite=self._samples - self._finite,
            padded=padded,
            longest_nonfinite_run=self._longest_nonfinite,
            zero_runs=self._zero_runs,
            longest_zero_run=self._longest_zero,
            longest_constant_run=max(self._longest_constant, min(1, self._finite)),
            clipped=max(on_plateaus, self._beyond_clip),
        )


@functools.lru_cache(maxsize=2)
def _ones(count: int) -> Values:
    """A dot product with these is several times as fast as numpy's own sum."""
    return np.ones(count)


def _if_finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
