"""The fields at the surface of a layered earth, under a source that all stations share."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ingestd.estimator import Complex
from ingestd.model import Values

COMPONENTS = ("Ex", "Ey", "Hx", "Hy", "Hz")
_MU_0 = 4e-7 * np.pi
_CHUNK = 1 << 14
_LEAST_MARGIN = 1 << 13
_BURST_SHARE, _BURST_FACTOR = 0.01, 30


class Layers(NamedTuple):
    """From the top down. The last has no thickness."""

    ohm_m: tuple[float, ...]
    metres: tuple[float, ...] = ()

    def impedance(self, frequencies: Values) -> Complex:
        """In mV/km/nT."""
        induction = 2j * np.pi * frequencies * _MU_0
        below = np.sqrt(induction * self.ohm_m[-1])
        for ohm_m, metres in reversed(list(zip(self.ohm_m, self.metres, strict=False))):
            own, damping = np.sqrt(induction * ohm_m), np.tanh(np.sqrt(induction / ohm_m) * metres)
            below = own * (below + own * damping) / (own + below * damping)
        return np.asarray(below / _MU_0 / 1000)


class Earth(NamedTuple):
    """With `across`, currents across the strike meet other layers than those along it."""

    along: Layers
    across: Layers | None = None
    strike_deg: float = 0.0
    tipper: tuple[float, float] = (0.15, -0.1)

    def impedance(self, frequencies: Values) -> Complex:
        tensor = np.zeros((len(frequencies), 2, 2), complex)
        tensor[:, 0, 1] = self.along.impedance(frequencies)
        tensor[:, 1, 0] = -self.across.impedance(frequencies) if self.across else -tensor[:, 0, 1]
        cos, sin = np.cos(angle := np.radians(self.strike_deg)), np.sin(angle)
        turn = np.array([[cos, sin], [-sin, cos]])
        return np.asarray(np.einsum("ji,fjk,kl->fil", turn, tensor, turn, optimize=True))


class Sky(NamedTuple):
    """The source, and what disturbs each station. Noise is given as a share of the usual signal."""

    seed: int = 0
    noise: float = 0.03
    has_bursts: bool = False
    weather_seconds: float = 3600
    """The source's strength wanders by a factor of about two, over times like this."""


def fields(
    earth: Earth,
    sky: Sky,
    station: str,
    rate: float,
    samples: range,
    response: Callable[[str, Values], Complex] = lambda _name, f: np.ones(len(f), complex),
) -> Values:
    """`COMPONENTS` by samples, counted from 1970. Those of neighbouring calls join smoothly.

    They are in mV/km and nT, times each component's `response`.
    """
    margin = max(_LEAST_MARGIN, min(len(samples), 1 << 20))
    wide = range(
        samples.start - margin, samples.start - margin + _fast_length(len(samples) + 2 * margin)
    )
    frequencies = np.fft.rfftfreq(len(wide), 1 / rate)
    frequencies[0] = frequencies[1]
    # The fields end at periods that the margin still holds, and below the Nyquist frequency.
    shape = np.sqrt(rate / 2) * 0.01 * np.sqrt(1 + frequencies) / frequencies
    shape *= -np.expm1(-((frequencies * margin / rate / 12) ** 4)) * np.exp(
        -((frequencies / rate / 0.46) ** 40)
    )
    strength = _strength(sky, np.arange(wide.start, wide.stop) / rate)
    source = np.fft.rfft([strength * _white((sky.seed, rate, n), wide) for n in "xy"]) * shape
    impedance = earth.impedance(frequencies)
    spectra = [*(impedance.transpose(1, 2, 0) * source).sum(axis=1), *source, earth.tipper @ source]
    sizes = [*np.linalg.norm(impedance, axis=2).T, 1, 1, 0.5]
    made = np.empty((len(COMPONENTS), len(samples)))
    for row, (name, spectrum, size) in enumerate(zip(COMPONENTS, spectra, sizes, strict=True)):
        noise = _white((sky.seed, rate, station, name), wide)
        if sky.has_bursts:
            noise *= _bursts((sky.seed, rate, station, name), wide, _BURST_FACTOR / sky.noise)
        spectrum = spectrum + sky.noise * size * shape * np.fft.rfft(noise)
        made[row] = np.fft.irfft(spectrum * response(name, frequencies), len(wide))[margin:][
            : len(samples)
        ]
    return made


def _fast_length(least: int) -> int:
    return min(odd << max(1, (-(-least // odd) - 1).bit_length()) for odd in (1, 3, 5, 9, 15))


def _chance(key: object, chunk: int) -> np.random.Generator:
    return np.random.default_rng([zlib.crc32(repr(key).encode()), chunk % (1 << 62)])


def _chunks(samples: range) -> range:
    return range(samples.start // _CHUNK, (samples.stop - 1) // _CHUNK + 1)


def _white(key: tuple[object, ...], samples: range) -> Values:
    key = tuple(float(each) if isinstance(each, int) else each for each in key)
    whole = np.concatenate([_chance(key, n).standard_normal(_CHUNK) for n in _chunks(samples)])
    return whole[samples.start % _CHUNK :][: len(samples)]


def _bursts(key: tuple[object, ...], samples: range, factor: float) -> Values:
    """In each chunk, one burst and one spike."""
    factors = np.ones((len(_chunks(samples)), _CHUNK))
    for own, number in zip(factors, _chunks(samples), strict=True):
        burst, spike = _chance((*key, "bursts"), number).integers(0, _CHUNK, 2)
        own[burst : burst + round(_BURST_SHARE * _CHUNK)], own[spike] = factor, 10 * factor
    return factors.ravel()[samples.start % _CHUNK :][: len(samples)]


def _strength(sky: Sky, seconds: Values) -> Values:
    chance = _chance((sky.seed, "weather"), 0)
    cycles, phases = chance.uniform(0.02, 0.4, 6), chance.uniform(0, 2 * np.pi, 6)
    # Knots at fixed times, so that every call finds the same strength there.
    knots = np.arange(seconds[0] // (step := sky.weather_seconds / 8), seconds[-1] // step + 2)
    levels = 0.35 * np.sin(2 * np.pi * np.outer(knots / 8, cycles) + phases).sum(axis=1)
    return np.asarray(np.interp(seconds, knots * step, np.exp(levels)))
