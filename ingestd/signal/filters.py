"""The mains notch and decimation. Neither shifts the signal in time."""

import math
from fractions import Fraction

import numpy as np

from ingestd.clock import SECOND
from ingestd.config import Notch
from ingestd.errors import import_extra
from ingestd.model import Values
from ingestd.signal.traces import BLOCK, Trace, bridge, in_blocks

_SETTLING_TIME_CONSTANTS = 20
# Flat to 0.8 of the new Nyquist frequency, and 80 dB down from that frequency on.
_LOWPASS_CORNER = 0.9
_LOWPASS_REACH = 25  # output samples to either side
_GRID_SLACK = Fraction(1, 100)  # of a sample, for starts that were rounded to a microsecond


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

    cycles = _whole_cycles(notch.frequency_hz, rate, trace.length)

    def compute(first: int, stop: int) -> Values:
        low, high = max(0, first - margin), min(trace.length, stop + margin)
        values = trace.read(low, high)
        window = bridge(values)
        # Past an end, whole cycles are repeated. The hum then goes on in phase, and the filter
        # meets the first real sample already settled.
        before, after = margin - (first - low), margin - (high - stop)
        lead, tail = (
            np.resize(window[:cycles][::-1], before)[::-1],
            np.resize(window[-cycles:], after),
        )
        result: Values = signal.sosfiltfilt(
            sections, np.concatenate([lead, window, tail]), padlen=0
        )
        result = result[margin : margin + stop - first]
        result[~np.isfinite(values[first - low : stop - low])] = np.nan
        return result

    return in_blocks(trace.length, BLOCK, compute)


def _whole_cycles(frequency_hz: float, rate: float, available: int) -> int:
    """A short run of samples that comes closest to a whole number of cycles."""
    lengths = np.arange(1, 13) * rate / frequency_hz
    fitting = lengths[lengths <= available + 0.5]
    return round(min(fitting, key=lambda n: abs(n - round(n)), default=available))


def samples_off_grid(start_ns: int, rate: Fraction, factor: int) -> int:
    """How many samples come before the first one to keep.

    Counting from 1970 keeps the spacing even from file to file, and alike between stations.
    """
    return -math.floor(start_ns * rate / SECOND + _GRID_SLACK) % factor


def decimated(trace: Trace, factor: int, skip: int = 0) -> Trace:
    """Every `factor`th sample from `skip` on, after a low-pass against aliasing."""
    signal = import_extra("scipy.signal", "filters")
    reach = _LOWPASS_REACH * factor
    taps = signal.firwin(2 * reach + 1, _LOWPASS_CORNER / factor, window=("kaiser", 7.8))

    def compute(first: int, stop: int) -> Values:
        low, high = skip + first * factor - reach, skip + (stop - 1) * factor + reach + 1
        values = trace.read(max(0, low), min(trace.length, high))
        beyond = max(0, -low), max(0, high - trace.length)
        smooth: Values = signal.upfirdn(taps, np.pad(bridge(values), beyond, "edge"), 1, factor)
        result = smooth[2 * _LOWPASS_REACH :][: stop - first]
        result[~np.isfinite(values[reach - beyond[0] :: factor][: stop - first])] = np.nan
        return result

    return in_blocks(max(0, -((skip - trace.length) // factor)), BLOCK // factor, compute)
