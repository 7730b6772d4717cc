"""Whether the ground has changed: in neighbouring bands, and in consecutive windows."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ingestd.estimator.bands import period_of
from ingestd.estimator.baseline import MODES, Table, median
from ingestd.model import Values

_SURE = 4.8
"""In standard errors. Some hundred groups of bands are tried in each window."""
_EACH_WINDOW, _EACH_BAND = 1.8, 2.0
_FLOORS = np.array([0.003, 0.0015])
"""In log resistivity and in phase: what no number of samples averages away."""
_AS_RESISTIVITY = np.array([1, 2])
_BIAS_ALLOWANCE = 0.9
"""As a standard error: `_SURE` of these cover twice the loss in each of three windows."""
_MEDIANS_VARIANCE = 1.57


class Change(NamedTuple):
    windows: int
    """How many of the latest show it."""
    mode: str
    shortest_period: float
    longest_period: float
    resistivity_percent: float
    phase_degrees: float
    moves_phase: bool
    place: tuple[int, int, int]
    """Of the clearest group: its first band, its mode or 2 for both, and 0 or 1 for its part."""
    size: float
    """In that group."""

    @property
    def strength(self) -> float:
        return float(
            np.hypot(np.log1p(self.resistivity_percent / 100), 2 * np.radians(self.phase_degrees))
        )


def _threes(values: Values) -> Values:
    """Sums over three neighbouring bands, for each mode and then for both."""
    sums = values[..., :-2, :, :] + values[..., 1:-1, :, :] + values[..., 2:, :, :]
    return np.concatenate([sums, sums.sum(axis=-2, keepdims=True)], axis=-2)


def _extent(changes: Values, weights: Values, first: int, size: float) -> tuple[int, int] | None:
    """The first and last band of a change that two of the three from `first` on show."""
    toward = changes * np.sign(size)
    is_in = (toward * np.sqrt(weights) >= _EACH_BAND) & (toward >= abs(size) / 3)
    if len(inside := [band for band in range(first, first + 3) if is_in[band]]) < 2:
        return None
    low, high = inside[0], inside[-1]
    while low and is_in[low - 1]:
        low -= 1
    while high + 1 < len(is_in) and is_in[high + 1]:
        high += 1
    return low, high


class Comparison:
    """Later windows against one baseline."""

    def __init__(self, bands: NDArray[np.int_], baseline: Table, *, is_single_site: bool) -> None:
        self._bands, self._is_single_site = bands, is_single_site
        self.usual = baseline.usual()
        usual_variance = self.usual.against(self.usual)[1] + _FLOORS**2
        self._weights, count = 1 / usual_variance, len(baseline.impedance)
        self._band_variance = _MEDIANS_VARIANCE * usual_variance / count
        groups, variances = self.groups(baseline)
        # What the baseline scatters by beyond its errors. One wild window must not set it.
        reach = 4 * np.fmax(1.48 * median(np.abs(groups)), np.sqrt(median(variances)))
        known = np.isfinite(groups).sum(axis=0)
        excess = np.nansum(np.minimum(groups**2, reach**2) - variances, axis=0) / np.maximum(
            1, known - 1
        )
        self._excess = np.maximum(0, excess) * (1 + 10 / count) + _FLOORS**2
        self._own_variance = (
            _MEDIANS_VARIANCE * (median(variances) + self._excess) / np.maximum(1, known)
        )

    def groups(self, windows: Table) -> tuple[Values, Values]:
        """The mean change in each group of bands, and its variance by the windows' errors."""
        changes, variances = windows.against(self.usual)
        total = _threes(self._weights)
        variance = _threes(self._weights**2 * variances) / total**2
        if self._is_single_site:
            # Noise in H lowers the resistivity by up to twice the loss of coherence, unseen.
            loss = (self.usual.coherence - windows.coherence)[..., None] * (_BIAS_ALLOWANCE, 0)
            variance += (_threes(self._weights * loss) / total) ** 2
        return _threes(self._weights * changes) / total, variance

    def find(self, latest: Table, least: float) -> Change | None:
        """A change that all these windows show, of at least `least` in log resistivity."""
        groups, variances = self.groups(latest)
        variances = variances + self._excess
        mean_variance = 1 / (1 / variances).sum(axis=0)
        mean = (groups / variances).sum(axis=0) * mean_variance
        sureness = np.abs(mean) / np.sqrt(mean_variance + self._own_variance)
        alike = groups * np.sign(mean) >= np.maximum(
            _EACH_WINDOW * np.sqrt(variances), np.abs(mean) / 2
        )
        # Only the clearest groups count, or one wild window would find a partner by chance.
        least_sure = max(_SURE, 0.75 * np.nanmax(sureness, initial=0))
        is_found = (
            (sureness >= least_sure) & (np.abs(mean) * _AS_RESISTIVITY >= least) & alike.all(axis=0)
        )
        places = sorted(map(tuple, np.argwhere(is_found).tolist()), key=lambda at: -sureness[at])
        found = (self._described(latest, place, float(mean[place])) for place in places)
        return next(filter(None, found), None)

    def _described(self, latest: Table, place: tuple[int, ...], size: float) -> Change | None:
        """None if one band alone makes it, as a line of noise would."""
        first, mode, part = place
        changes, variances = latest.against(self.usual)
        weights = 1 / (1 / (1 / variances).sum(axis=0) + self._band_variance + _FLOORS**2)
        changes = (changes / variances).sum(axis=0) / (1 / variances).sum(axis=0)
        modes = [0, 1] if mode == 2 else [mode]
        total = weights[:, modes].sum(axis=1)
        by_band = (changes * weights)[:, modes].sum(axis=1) / total
        if not (extent := _extent(by_band[:, part], total[:, part], first, size)):
            return None
        # The clearest group may lie beside the change of resistivity, which says more.
        sure = np.nan_to_num(by_band[:, 0] * (np.abs(by_band[:, 0]) * np.sqrt(total[:, 0]) >= 3))
        means = np.median(sliding_window_view(sure, 3), axis=1)
        if peak := float(means[at := int(np.abs(means).argmax())]):
            extent = _extent(by_band[:, 0], total[:, 0], at, peak) or extent
        low, high = extent
        own = slice(low, high + 1)
        logarithm, radians = np.nansum(by_band[own] * total[own], axis=0) / np.nansum(
            total[own], axis=0
        )
        return Change(
            len(latest.impedance),
            " and ".join(MODES[each] for each in modes),
            float(period_of(self._bands[low])),
            float(period_of(self._bands[high])),
            float(100 * np.expm1(logarithm)),
            float(np.degrees(radians)),
            bool(part or np.nanmax(np.abs(by_band[:, 1]) * np.sqrt(total[:, 1])) >= 4),
            (first, mode, part),
            size,
        )

    def still_shows(self, window: Table, change: Change) -> bool:
        """A window that lacks those bands does not end a change."""
        return not self.groups(window)[0][change.place] / change.size < 0.5
