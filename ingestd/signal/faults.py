"""Which quality figures mean that something is wrong with a channel."""

from collections.abc import Sequence
from statistics import median

from ingestd.config import QcConfig
from ingestd.signal.quality import Quality

FAULTS = ("flat", "clipped", "nonfinite", "level_shift")
_SHORTEST_HISTORY = 3


def find_faults(
    now: Quality, history: Sequence[Quality], rate: float, limits: QcConfig
) -> dict[str, str]:
    """A reason for each of `FAULTS` that `now` shows. `history` is the same channel, earlier."""
    flat = _flat(now, rate, limits)
    found = {
        "flat": flat,
        "clipped": None if flat and flat.startswith("all") else _clipped(now, limits),
        "nonfinite": _nonfinite(now, limits),
        "level_shift": None if flat else _level_shift(now, history, rate, limits),
    }
    return {fault: reason for fault, reason in found.items() if reason}


def _flat(now: Quality, rate: float, limits: QcConfig) -> str | None:
    finite = now.samples - now.nonfinite
    if finite >= limits.flat_samples and now.std is not None and now.std <= limits.flat_volts:
        return f"all samples lie at {now.minimum:.6g} V"
    if now.longest_constant_run >= max(limits.flat_samples, limits.flat_seconds * rate):
        return f"the value does not change for {now.longest_constant_run / rate:.6g} s"
    return None


def _clipped(now: Quality, limits: QcConfig) -> str | None:
    if now.clipped < limits.clipped_fraction * now.samples:
        return None
    return f"{now.clipped} of {now.samples} samples sit at the ends of the range"


def _nonfinite(now: Quality, limits: QcConfig) -> str | None:
    recorded = now.nonfinite - now.padded
    if recorded <= limits.nonfinite_fraction * now.samples:
        return None
    return f"{recorded} of {now.samples} samples are NaN or infinite"


def _level_shift(
    now: Quality, history: Sequence[Quality], rate: float, limits: QcConfig
) -> str | None:
    levels = [
        (past.mean, past.std)
        for past in history
        if past.mean is not None and past.std and not _flat(past, rate, limits)
    ]
    too_short = now.samples - now.nonfinite < limits.flat_samples
    if len(levels) < _SHORTEST_HISTORY or too_short or now.mean is None or not now.std:
        return None
    usual_mean, usual_std = (median(column) for column in zip(*levels, strict=True))
    if max(now.std / usual_std, usual_std / now.std) >= limits.level_factor:
        return (
            f"the signal is {now.std:.3g} V RMS about its mean, against a usual {usual_std:.3g} V"
        )
    # Electrodes drift, so the mean is also allowed what it has lately moved by itself.
    wander = max(usual_std, median(abs(mean - usual_mean) for mean, _ in levels))
    if abs(now.mean - usual_mean) >= limits.offset_factor * wander:
        return f"the mean is {now.mean:.3g} V, against a usual {usual_mean:.3g} V"
    return None
