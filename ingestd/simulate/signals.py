"""Plausible volts, and the faults that can be laid over them."""

import zlib

import numpy as np

from ingestd.model import Values

SIGNAL_FAULTS = ("flat", "clipped", "nonfinite", "level_shift")
# Frequency in Hz and amplitude in volts: pulsations, the first Schumann resonance, and the mains.
_LINES = ((0.05, 2e-3), (0.31, 1.5e-3), (7.83, 1e-3), (50.0, 2e-3))
_NOISE_VOLTS = 1e-3


def volts(channel: str, start_us: int, rate: float, count: int, seed: int) -> Values:
    """The same arguments give the same samples, and the lines run on from file to file."""
    identity = zlib.crc32(channel.encode())
    seconds = start_us / 1e6 % 86400 + np.arange(count) / rate
    signal = np.random.default_rng([seed, identity, start_us]).normal(0, _NOISE_VOLTS, count)
    for number, (frequency, amplitude) in enumerate(_LINES):
        if frequency < 0.4 * rate:
            signal += amplitude * np.sin(2 * np.pi * frequency * seconds + identity * (number + 1))
    return signal + (identity % 7 - 3) * 1e-3


def with_fault(signal: Values, fault: str) -> Values:
    middle = float(signal.mean())
    if fault == "flat":
        return np.full_like(signal, 0.0012)
    if fault == "clipped":
        return np.clip(signal, middle - signal.std(), middle + signal.std())
    if fault == "nonfinite":
        return np.where(np.arange(len(signal)) % 100 == 50, np.nan, signal)
    return middle + 30 * (signal - middle)
