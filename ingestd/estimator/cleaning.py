"""Spikes, steps and holes, mended before they spread to every longer period."""

import numpy as np
from numpy.typing import NDArray

from ingestd.model import Values

_SPIKE = 8.0
"""Times the usual second difference."""
_UNNATURAL = 40.0
_LONGEST_SPIKE = 16
_SCALE_SAMPLES = 512


def bridge_holes(block: Values) -> None:
    """Channels by samples, in place."""
    for values in block:
        if not (known := np.isfinite(values)).all():
            holes, places = np.flatnonzero(~known), np.flatnonzero(known)
            values[holes] = np.interp(holes, places, values[places]) if len(places) else 0


def mend_spikes(block: Values, fields: NDArray[np.int_]) -> Values:
    """In place. `fields` is 0 for each channel of E, 1 for H, and 2 for the remote's H.

    What shows in another field too is the signal, such as lightning far away, and stays.
    Returns by how much each channel's end has moved, for the steps that were taken out.
    """
    shifts = np.zeros(len(block))
    if block.shape[1] < 4 * _LONGEST_SPIKE:
        return shifts
    bends = np.abs(np.diff(block, 2))
    usual = 1.48 * np.median(bends[:, :: max(1, bends.shape[1] // _SCALE_SAMPLES) | 1], axis=1)
    usual[usual == 0] = np.inf
    for channel in np.flatnonzero(bends.max(axis=1) > _SPIKE * usual):
        places = np.flatnonzero(bends[channel] > _SPIKE * usual[channel])
        breaks = np.flatnonzero(np.diff(places) > 3)
        firsts, lasts = places[np.append(0, breaks + 1)], places[np.append(breaks, -1)]
        has_remote = fields.max() == 2
        witnesses = fields == 2 if has_remote and fields[channel] < 2 else fields != fields[channel]
        is_short = lasts - firsts < _LONGEST_SPIKE
        steps = np.zeros(block.shape[1])
        for first, last in zip(firsts[is_short], lasts[is_short], strict=True):
            sizes = bends[:, max(0, first - 2) : last + 3].max(axis=1) / usual
            is_natural = sizes[witnesses].max() > sizes[channel] / 4
            if not is_natural or (sizes[channel] > _UNNATURAL and not has_remote):
                steps[last + 2] = _bridge(block[channel], first, last + 2, usual[channel])
        if steps.any():
            block[channel] -= np.cumsum(steps)
            shifts[channel] = -steps.sum()
    return shifts


def _bridge(values: Values, before: int, after: int, usual: float) -> float:
    """Returns the step from `before` to `after`, if there is one that must go too."""
    count, rise = after - before, float(values[after] - values[before])
    around = np.diff(values[max(0, before - 4 * _LONGEST_SPIKE) : after + 4 * _LONGEST_SPIKE])
    is_step = abs(rise) > _SPIKE * max(usual, float(np.median(np.abs(around)))) * np.sqrt(count)
    slope = 0 if is_step else rise / count
    values[before + 1 : after] = values[before] + slope * np.arange(1, count)
    return rise if is_step else 0.0
