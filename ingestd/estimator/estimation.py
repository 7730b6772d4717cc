"""From blocks of samples to a sounding."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ingestd.estimator.bands import MAINS_HZ, Band, period_of, transform_at
from ingestd.estimator.cascade import Level
from ingestd.estimator.regression import Sums, combine, regress
from ingestd.estimator.sounding import Complex, Sounding, inverse
from ingestd.model import Values

_SAMPLES_AT_ONCE = 1 << 15
_BATCH_ROWS = 40_000
_FEWEST_BATCH_WINDOWS = 40
_BATCHES_AT_ONCE = 24
_ENOUGH_WINDOWS = 30
_LARGEST_ERROR = 0.2
_LEAST_COHERENCE = {False: 0.5, True: 0.1}
"""By whether there is a remote. Without one, noise in H biases the result by as much."""
_LEAKAGE = 0.15
"""Over the square of the cycles in a window: the relative bias that the taper leaves."""
_HELD_WEIGHTS = 1.06
"""The jackknife holds the weights, and so misses what they add to the error."""


class Setup(NamedTuple):
    """Of the channels Ex, Ey, Hz, Hx and Hy, and perhaps the remote's Hx and Hy."""

    responses: Callable[[Values], Complex]
    """At these frequencies, for each channel: the samples for a unit of field. 0 if unknown."""
    azimuths_deg: tuple[float, ...]
    """Of each channel but Hz."""


class BandEstimate(NamedTuple):
    solution: Complex
    """For Ex, Ey and Hz."""
    error: Values
    coherence: Values
    from_remote: Complex
    windows: float

    @property
    def relative_error(self) -> float:
        """Of the worse row of the impedance."""
        errors, sizes = (np.linalg.norm(each[:2], axis=1) for each in (self.error, self.solution))
        return float((errors / sizes).max())


def directions(azimuths_deg: Iterable[float]) -> Values:
    """What two sensors measure of the field to north and east."""
    angles = np.radians(list(azimuths_deg))
    return np.column_stack([np.cos(angles), np.sin(angles)])


class Estimator:
    """For one rate. Begin a run, add its blocks, and so on; then finish."""

    def __init__(
        self, rate: float, *, has_remote: bool, mains_hz: tuple[float, ...] = MAINS_HZ
    ) -> None:
        self._transform_of = functools.partial(transform_at, rate, mains_hz=mains_hz)
        self._fields = np.array([0, 0, 1, 1, 1, 2, 2][: 7 if has_remote else 5])
        self._has_remote = has_remote
        self._run: Level | None = None
        self._setup: Setup | None = None
        self._divisors: dict[int, Complex] = {}
        self._waiting: dict[int, list[Complex]] = defaultdict(list)
        self._sums: dict[tuple[int, int], list[list[Sums]]] = defaultdict(list)
        """By level and band: batches, then combinations of batches, and so on."""

    def begin_run(self, setup: Setup) -> None:
        self._end_run()
        if setup is not self._setup:
            self._setup, self._divisors = setup, {}
        self._run = Level(0, self._fields, self._transform_of, self._take)

    def add(self, block: Values) -> None:
        """Channels by samples, going on from the last without a gap. NaN marks what is missing."""
        assert self._run
        with np.errstate(all="ignore"):
            for first in range(0, block.shape[1], _SAMPLES_AT_ONCE):
                self._run.add(block[:, first : first + _SAMPLES_AT_ONCE])

    def _end_run(self) -> None:
        if self._run:
            with np.errstate(all="ignore"):
                self._run.finish()
        self._run = None

    def _take(self, level: int, coefficients: Complex) -> None:
        assert self._setup
        transform, azimuths = self._transform_of(level), self._setup.azimuths_deg
        if level not in self._divisors:
            responses = self._setup.responses(transform.frequencies)
            self._divisors[level] = np.where(responses == 0, np.nan, 1 / responses)[:, None]
        coefficients *= self._divisors[level]
        for first, pair in zip((0, 3, 5), range(0, len(azimuths), 2), strict=False):
            if azimuths[pair : pair + 2] != (0, 90):
                turn = inverse(directions(azimuths[pair : pair + 2]))
                coefficients[first : first + 2] = np.tensordot(
                    turn, coefficients[first : first + 2], 1
                )
        waiting, size = (
            self._waiting[level],
            max(_FEWEST_BATCH_WINDOWS, _BATCH_ROWS // len(transform.bins)),
        )
        waiting.append(coefficients.astype(np.complex64))  # these are most of the memory
        # Half a batch is held back, so that the last is never a small one.
        if sum(each.shape[1] for each in waiting) >= 1.5 * size:
            every = np.concatenate(waiting, axis=1)
            while every.shape[1] >= 1.5 * size:
                self._regress(level, every[:, :size])
                every = every[:, size:]
            self._waiting[level] = [every.copy()]

    def _regress(self, level: int, batch: Complex) -> None:
        transform = self._transform_of(level)
        for place, band in enumerate(transform.bands):
            own = batch[:, :, band.bins].astype(complex)
            own = own[:, (np.isfinite(own[3:]) & (own[3:] != 0)).all(axis=(0, 2))]
            if own.shape[1] < 3:
                continue
            # An impedance rises about as the root of frequency; only the rest varies within a band.
            own[:2] /= np.sqrt(transform.frequencies[band.bins] * period_of(band.number))
            sums = regress(own[:3], own[3:5], own[5:] if self._has_remote else None, band)
            tiers = self._sums[level, place]
            for tier in tiers:
                tier.append(sums)
                if len(tier) < _BATCHES_AT_ONCE:
                    break
                sums = combine(tier)
                tier.clear()
            else:
                tiers.append([sums])

    def finish(self) -> dict[int, BandEstimate]:
        """By number, the bands that the data support."""
        self._end_run()
        found: dict[int, BandEstimate] = {}
        with np.errstate(all="ignore"):
            for level, waiting in self._waiting.items():
                self._regress(level, np.concatenate(waiting, axis=1))
            for (level, place), tiers in sorted(self._sums.items()):
                band, carried = self._transform_of(level).bands[place], list[Sums]()
                for tier in tiers:
                    carried = [combine(tier + carried)] if tier or carried else []
                estimate = self._estimate(carried[0], band)
                # A later level has fewer windows, and less leakage.
                if estimate and (band.number not in found or estimate.windows >= _ENOUGH_WINDOWS):
                    found[band.number] = estimate
        return found

    def _estimate(self, sums: Sums, band: Band) -> BandEstimate | None:
        solution, variance = sums.solve()
        leakage = _LEAKAGE / band.cycles**2 * np.abs(solution)
        error = np.hypot(_HELD_WEIGHTS * np.sqrt(variance), leakage)
        coherence = 1 - sums.powers[:2, 0] / sums.powers[:2, 1]
        from_remote = (inverse(sums.references[0]) @ sums.inputs[0].sum(axis=0)).T
        estimate = BandEstimate(solution, error, coherence, from_remote, sums.windows[:2].min())
        is_coherent = coherence.min() >= _LEAST_COHERENCE[self._has_remote]
        return estimate if is_coherent and estimate.relative_error <= _LARGEST_ERROR else None


def merged(rates: Iterable[dict[int, BandEstimate]], *, has_remote: bool) -> Sounding | None:
    """Where rates share a band, the surer is taken: they saw the same fields, so no mean helps."""
    best: dict[int, BandEstimate] = {}
    for number, estimate in (item for bands in rates for item in bands.items()):
        if number not in best or estimate.relative_error < best[number].relative_error:
            best[number] = estimate
    if not best:
        return None
    numbers = sorted(best)
    solution, error, coherence, from_remote, _ = map(
        np.array, zip(*(best[n] for n in numbers), strict=True)
    )
    has_tipper = np.isfinite(solution[:, 2]).any()
    return Sounding(
        period=period_of(np.array(numbers)),
        impedance=solution[:, :2],
        impedance_error=error[:, :2],
        tipper=solution[:, 2] if has_tipper else None,
        tipper_error=error[:, 2] if has_tipper else None,
        coherence=coherence,
        from_remote=from_remote if has_remote else None,
    )
