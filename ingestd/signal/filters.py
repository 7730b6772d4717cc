"""The mains notch and decimation. Neither shifts the signal in time."""

import math

import numpy as np

from ingestd.config import Notch
from ingestd.errors import import_extra
from ingestd.model import Values
from ingestd.signal.traces import BLOCK, Trace, bridge, in_blocks

_SETTLING_TIME_CONSTANTS = 20
_RESAMPLER_REACH = 10  # output samples to either side, in scipy's default low-pass


def notch_frequencies(notch: Notch, rate: float) -> list[float]:
    harmonics = (notch.frequency_hz * order for order in range(1, notch.harmonics + 1))
    return [frequency for frequency in harmonics if frequency + notch.width_hz < rate / 2]


def notched(trace: Trace, notch: Notch, rate: float) -> Trace:
    signal = import_extra("scipy.signal", "filters")
    sections = [
        np.concatenate(signal.iirnotch(frequency, frequency / notch.width_hz, fs=rate))
        for frequency in notch_frequencies(notch, rate)
    ]
    if not sections:
        return trace
    margin = math.ceil(_SETTLING_TIME_CONSTANTS * rate / (math.pi * notch.width_hz))

    def compute(first: int, stop: int) -> Values:
        low = max(0, first - margin)
        values = trace.read(low, min(trace.length, stop + margin))
        result: Values = signal.sosfiltfilt(np.array(sections), bridge(values), padlen=0)
        result[~np.isfinite(values)] = np.nan
        return result[first - low : stop - low]

    return in_blocks(trace.length, BLOCK, compute)


def decimated(trace: Trace, factor: int) -> Trace:
    """Every `factor`th sample from the first on, after a low-pass against aliasing."""
    signal = import_extra("scipy.signal", "filters")

    def compute(first: int, stop: int) -> Values:
        low = max(0, first - _RESAMPLER_REACH)
        values = trace.read(low * factor, min(trace.length, (stop + _RESAMPLER_REACH) * factor))
        result: Values = signal.resample_poly(bridge(values), 1, factor, padtype="edge")
        result[~np.isfinite(values[::factor])] = np.nan
        return result[first - low : stop - low]

    return in_blocks(-(-trace.length // factor), BLOCK // factor, compute)
