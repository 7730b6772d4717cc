"""Removing instrument responses in the frequency domain."""

import functools

import numpy as np

from ingestd.model import Values
from ingestd.signal.response import Spectrum, Stage, inverse
from ingestd.signal.traces import Trace, bridge, in_blocks

WHOLE = 1 << 20
"""A trace of up to this many samples is transformed in one piece."""
REACH = WHOLE // 2
"""In a longer one, each value depends on this many samples to either side."""


def without_response(trace: Trace, stages: tuple[Stage, ...], rate: float) -> Trace:
    if not stages:
        return trace
    return in_blocks(trace.length, WHOLE, functools.partial(deconvolve, trace, stages, rate))


def deconvolve(
    trace: Trace, stages: tuple[Stage, ...], rate: float, first: int, stop: int
) -> Values:
    """Up to `WHOLE` samples of the trace, with the stages removed. NaN stays NaN."""
    if trace.length <= WHOLE:
        values = trace.read(0, trace.length)
        undo = _inverse_for(stages, rate, trace.length)
        result = np.fft.irfft(np.fft.rfft(bridge(values)) * undo, trace.length)
        return _keep_nan(result, values)[first:stop]
    low, high = max(0, first - REACH), min(trace.length, stop + REACH)
    values = trace.read(low, high)
    window = bridge(values)
    # Past an end the signal is unknown. Its mean there adds the least false field.
    edges = (window[:REACH].mean(), window[-REACH:].mean())
    before = REACH - (first - low)
    window = np.pad(window, (before, 2 * WHOLE - before - len(window)), constant_values=edges)
    spectrum = np.fft.rfft(window)
    spectrum *= _tapered_inverse(stages, rate)
    result = np.fft.irfft(spectrum)[REACH : REACH + stop - first].copy()
    return _keep_nan(result, values[first - low : stop - low])


def _keep_nan(result: Values, recorded: Values) -> Values:
    result[~np.isfinite(recorded)] = np.nan
    return result


@functools.lru_cache(maxsize=5)
def _inverse_for(stages: tuple[Stage, ...], rate: float, length: int) -> Spectrum:
    return inverse(stages, np.fft.rfftfreq(length, 1 / rate))


@functools.lru_cache(maxsize=5)
def _tapered_inverse(stages: tuple[Stage, ...], rate: float) -> Spectrum:
    """The inverse as one filter of finite length. Being time-invariant, it leaves no seams."""
    size = 2 * WHOLE
    undo = inverse(stages, np.fft.rfftfreq(size, 1 / rate))
    # A hole at 0 Hz alone would ring through the kernel; it is cut below, with the taper's shape.
    undo[0] = undo[1].real
    distance = np.minimum(np.arange(size), size - np.arange(size))
    taper = np.where(distance < REACH, np.cos(np.pi / 2 * distance / REACH) ** 2, 0.0)
    kernel = np.fft.irfft(undo) * taper
    kernel -= taper * (kernel.sum() / taper.sum())
    return np.fft.rfft(kernel)
