"""Samples to Fourier coefficients at ever halved rates, in level memory."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ingestd.estimator.bands import WINDOW, Transform
from ingestd.estimator.cleaning import bridge_holes, mend_spikes
from ingestd.estimator.sounding import Complex
from ingestd.model import Values

# A half-band filter, down by 100 dB wherever it would alias into a band. Only its odd taps count.
_REACH = 11
_ODD = np.arange(-_REACH, _REACH + 1, 2)
_TAPS = np.sinc(_ODD / 2) * np.kaiser(2 * _REACH + 3, 10)[1:-1:2]
_TAPS *= 0.5 / _TAPS.sum()
_GATHERED_SAMPLES = 4096
_MOST_MISSING = 0.01


class Level:
    """One rate of one run without a gap. NaN marks what is missing."""

    def __init__(
        self,
        number: int,
        fields: NDArray[np.int_],
        transform_of: Callable[[int], Transform],
        take: Callable[[int, Complex], None],
    ) -> None:
        """`take` gets a level's number, and its coefficients: channels by windows by bins."""
        self._number, self._fields, self._take = number, fields, take
        self._transform = transform_of(number)
        self._next_level = functools.partial(Level, number + 1, fields, transform_of, take)
        self._next: Level | None = None
        self._new: list[Values] = []
        self._shifts = np.zeros(len(fields))
        # What both the windows and the filter have yet to use, and where each of them stands in it.
        self._values: Values = np.empty((len(fields), 0))
        self._holes: NDArray[np.bool_] = np.empty((len(fields), 0), bool)
        self._windowed = self._filtered = 0

    def add(self, block: Values) -> None:
        self._new.append(block)
        if sum(each.shape[1] for each in self._new) >= _GATHERED_SAMPLES:
            self._work()

    def finish(self) -> None:
        if self._values.shape[1] + sum(each.shape[1] for each in self._new) > WINDOW * (
            not self._next
        ):
            self._work()
        if self._next:
            self._next.finish()

    def _work(self) -> None:
        if not self._new:
            return
        kept = self._values.shape[1]
        values = np.concatenate([self._values, *self._new], axis=1)
        self._new = []
        if self._shifts.any():
            values[:, kept:] += self._shifts[:, None]
        holes = ~np.isfinite(values)
        holes[:, :kept] = self._holes
        if has_holes := holes.any():
            bridge_holes(values)
        self._shifts += mend_spikes(values, self._fields)
        self._transform_windows(values, holes if has_holes else None)
        slower = self._halve(values, holes if has_holes else None)
        used = min(self._windowed, self._filtered)
        self._values, self._holes = values[:, used:].copy(), holes[:, used:].copy()
        self._windowed, self._filtered = self._windowed - used, self._filtered - used
        if slower.size:
            self._next = self._next or self._next_level()
            self._next.add(slower)

    def _transform_windows(self, values: Values, holes: NDArray[np.bool_] | None) -> None:
        length, bins = self._transform.length, self._transform.bins
        hop, first = length // 2, self._windowed
        if (count := (values.shape[1] - first - length - 1) // hop + 1) < 1:
            return
        self._windowed += count * hop
        if not len(bins):
            return
        # First differences flatten the spectrum, so that its strong end leaks less.
        windows = sliding_window_view(np.diff(values[:, first:]), length, axis=1)[:, ::hop]
        if length <= WINDOW:
            coefficients = (np.ascontiguousarray(windows) @ _waves(length, bins.tobytes())).view(
                complex
            )
        else:
            coefficients = np.fft.rfft(windows * _taper(length))[..., bins]
        if holes is not None:
            missing = sliding_window_view(holes[:, first + 1 :], length, axis=1)[:, ::hop].sum(
                axis=2
            )
            coefficients[missing > _MOST_MISSING * length] = np.nan
        self._take(self._number, coefficients)

    def _halve(self, values: Values, holes: NDArray[np.bool_] | None) -> Values:
        first = self._filtered
        count = max(0, (values.shape[1] - first - 2 * _REACH + 1) // 2)
        centres = slice(first + _REACH, first + _REACH + 2 * count, 2)
        slower = 0.5 * values[:, centres]
        for own, row in zip(slower, values, strict=True) if count else ():
            own += np.correlate(row[first : first + 2 * (count + _REACH) - 1 : 2], _TAPS)
        if holes is not None:  # a hole shrinks from level to level, until it no longer matters
            slower[holes[:, centres] & holes[:, centres.start + 1 : centres.stop + 1 : 2]] = np.nan
        self._filtered += 2 * count
        return slower


def _taper(length: int) -> Values:
    return np.hanning(length + 1)[:-1]


@functools.lru_cache(maxsize=128)
def _waves(length: int, bins: bytes) -> Values:
    """For a few bins of a short window, a product with this is quicker than an FFT."""
    angles = -2j * np.pi * np.outer(np.arange(length), np.frombuffer(bins, np.intp)) / length
    return np.asarray(_taper(length)[:, None] * np.exp(angles)).view(float)
