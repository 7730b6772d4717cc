"""The bands of frequency, and which bins of which transform make up each.

All rates share one grid of bands, so that their estimates merge, and windows can be compared.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.model import Values

PER_DECADE = 8
WINDOW = 128
MAINS_HZ = (50.0, 60.0)
_HALF_WIDTH = 10 ** (0.5 / PER_DECADE)
_HIGHEST_SHARE_OF_RATE = 0.4
_LOWEST_BIN = 11
"""Of a band's centre. Below it, the taper's width biases the result by over 0.2 %."""
_LOWEST_SPARE_BIN = 5.5
_FINE_SECONDS = 0.5
"""Whole cycles of 50 and 60 Hz, so that their harmonics leak least, and bins lie between them."""
_LINE_BINS, _LINE_DRIFT = 2.2, 0.001


class Band(NamedTuple):
    number: int
    """Its period is 10 ** (number / PER_DECADE) seconds."""
    bins: NDArray[np.intp]
    """Places among the transform's bins."""
    weights: Values
    cycles: float
    """Of its centre frequency in a window."""

    @property
    def is_spare(self) -> bool:
        """The next level has it too, and better if that has enough windows."""
        return self.cycles < _LOWEST_BIN


class Transform(NamedTuple):
    length: int
    bins: NDArray[np.intp]
    frequencies: Values
    bands: tuple[Band, ...]


def period_of(numbers: NDArray[np.int_] | int) -> Values:
    return np.asarray(10.0 ** (np.asarray(numbers) / PER_DECADE))


def number_of(periods: Values) -> NDArray[np.int_]:
    return np.asarray(np.rint(np.log10(periods) * PER_DECADE), int)


@functools.lru_cache(maxsize=256)
def transform_at(rate: float, level: int, mains_hz: tuple[float, ...]) -> Transform:
    """Each level has half the rate of the one before. The first takes all the higher bands."""
    first_length = max(WINDOW, 2 * round(rate * _FINE_SECONDS / 2))
    if rate > 2 * min(MAINS_HZ) and first_length == WINDOW:
        first_length = round(rate * _FINE_SECONDS) * math.ceil(WINDOW / 2 / (rate * _FINE_SECONDS))
    length = WINDOW if level else first_length
    step_hz, first_step_hz = rate / 2**level / length, rate / first_length
    highest_hz = _HIGHEST_SHARE_OF_RATE * rate / _HALF_WIDTH
    if level:
        highest_hz = _LOWEST_BIN * min(2 * step_hz, first_step_hz)
    numbers = range(
        math.floor(-math.log10(highest_hz) * PER_DECADE) + 1,
        math.floor(-math.log10(_LOWEST_SPARE_BIN * step_hz) * PER_DECADE) + 1,
    )
    found = [band for number in numbers if (band := _band(number, step_hz, mains_hz))]
    bins = np.unique(np.concatenate([band.bins for band in found] or [np.empty(0, np.intp)]))
    bands = tuple(band._replace(bins=np.searchsorted(bins, band.bins)) for band in found)
    return Transform(length, bins, bins * step_hz, bands)


def _band(number: int, step_hz: float, mains_hz: tuple[float, ...]) -> Band | None:
    centre = 1 / float(period_of(number)) / step_hz
    low, high = centre / _HALF_WIDTH, centre * _HALF_WIDTH
    bins = np.arange(round(low), round(high) + 1)
    weights = (np.minimum(bins + 0.5, high) - np.maximum(bins - 0.5, low)) / bins
    for line in mains_hz:
        harmonics = np.maximum(1, np.rint(bins * step_hz / line)) * line / step_hz
        weights[np.abs(bins - harmonics) <= _LINE_BINS + _LINE_DRIFT * harmonics] = 0
    is_used = weights > 0.05 / centre
    bins, weights = bins[is_used], weights[is_used]
    if len(bins) < 2:
        return None
    # Tilt the weights until their centre is the band's, whatever was left out.
    offsets = np.log(bins / centre)
    weights = weights * (1 - offsets * (weights @ offsets) / (weights @ offsets**2))
    return Band(number, bins, weights / weights.max(), centre) if weights.min() > 0 else None
