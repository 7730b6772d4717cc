"""Soundings side by side, on the bands of any of them; and their usual values."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.estimator.bands import number_of
from ingestd.estimator.sounding import Complex, Sounding
from ingestd.model import Values

MODES = ("xy", "yx")
FEWEST_WINDOWS = 10


class Table(NamedTuple):
    """Windows by bands, or for one window just bands. NaN where a window lacks a band."""

    impedance: Complex
    impedance_error: Values
    tipper: Complex
    tipper_error: Values
    coherence: Values
    from_remote: Complex

    def of(self, windows: int | Sequence[int]) -> "Table":
        return Table._make(
            each[windows if isinstance(windows, int) else list(windows)] for each in self
        )

    def usual(self) -> "Table":
        """The medians, in the bands that half of the windows have. Errors are one window's."""
        usual = Table._make(map(median, self))
        usual.impedance[np.isfinite(self.impedance[:, :, 0, 0]).mean(axis=0) < 0.5] = np.nan
        return usual

    def against(self, usual: "Table") -> tuple[Values, Values]:
        """Changes and their variances, by mode, and then in log resistivity and in phase."""
        with np.errstate(all="ignore"):
            own, error, then = (
                each[..., (0, 1), (1, 0)]
                for each in (self.impedance, self.impedance_error, usual.impedance)
            )
            change, variance = np.log(own / then), (error / np.abs(own)) ** 2 / 2
        return np.stack([2 * change.real, change.imag], -1), np.stack([4 * variance, variance], -1)


def median(values: NDArray[Any]) -> NDArray[Any]:
    """Along the first axis, passing over NaN."""
    if np.iscomplexobj(values):
        return np.asarray(
            median(values.real) + 1j * median(np.where(np.isnan(values), np.nan, values.imag))
        )
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered, count = np.sort(values, axis=0), (~np.isnan(values)).sum(axis=0, keepdims=True)
    ends = (
        np.take_along_axis(ordered, place, 0)[0]
        for place in (np.maximum(0, count - 1) // 2, count // 2)
    )
    return np.asarray(sum(ends) / 2)


def tabulate(soundings: Sequence[Sounding]) -> tuple[NDArray[np.int_], Table]:
    """Also returns the bands' numbers, of which none is skipped."""
    numbers = [number_of(each.period) for each in soundings]
    bands = np.arange(min(each[0] for each in numbers), max(each[-1] for each in numbers) + 1)
    columns = []
    for name in Table._fields:
        shape = (2, 2) if name.startswith(("impedance", "from")) else (2,)
        kind = float if name.endswith(("error", "coherence")) else complex
        column = np.full((len(soundings), len(bands), *shape), np.nan, kind)
        for row, sounding, own in zip(column, soundings, numbers, strict=True):
            if (values := getattr(sounding, name)) is not None:
                row[own - bands[0]] = values
        columns.append(column)
    return bands, Table._make(columns)


def clear_changes(
    soundings: Sequence[Sounding], baseline: Sequence[int] = ()
) -> tuple[NDArray[np.int_], Values]:
    """For pictures: windows by bands by mode, in per cent and in degrees. 0 if within the errors.

    Each is set against the `baseline` windows of its own kind, or else against the first.
    """
    bands, table = tabulate(soundings)
    shown = np.full((len(soundings), len(bands), 2, 2), np.nan)
    for is_single_site in {not each.remote for each in soundings}:
        kind = [n for n, each in enumerate(soundings) if is_single_site != bool(each.remote)]
        reference = [n for n in kind if n in baseline] or kind[:FEWEST_WINDOWS]
        change, variance = table.of(kind).against(table.of(reference).usual())
        shown[kind] = np.where(change**2 < 6 * variance * (1 + 1.6 / len(reference)), 0, change)
    return bands, np.stack([100 * np.expm1(shown[..., 0]), np.degrees(shown[..., 1])], -1)


def side_by_side(soundings: Sequence[Sounding]) -> Values:
    """Each window's two edges, from 0 to 1. A long gap is cut short, or it would hide them."""
    ends = np.array([(each.start, each.end) for each in soundings], "datetime64[ns]")
    steps = np.diff(np.maximum.accumulate(ends.ravel())).astype(float)
    steps[1::2] = np.minimum(steps[1::2], steps[::2].sum() / 10)
    return np.asarray(np.append(0, np.cumsum(steps) / steps.sum()).reshape(-1, 2))
