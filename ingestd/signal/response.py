"""A channel's frequency response: choosing its curves, and evaluating them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.errors import CalibrationError
from ingestd.model import Calibration, Channel, Curve, Values

Spectrum = NDArray[np.complexfloating[Any, Any]]
_SAME_RESPONSE = 0.005  # as a fraction: half a per cent, or 0.3 degrees


class Stage(NamedTuple):
    """A receiver input or a sensor. Its response is the curve times the gain."""

    role: str
    curve: Curve
    gain: float


def evaluate(curve: Curve, frequencies: Values) -> Spectrum:
    """Log-magnitude and phase, linear in log-frequency. Zero outside the curve."""
    known = np.log(curve.frequency_hz)
    inside = (frequencies >= curve.frequency_hz[0]) & (frequencies <= curve.frequency_hz[-1])
    wanted = np.log(frequencies[inside])
    log_magnitude = np.interp(wanted, known, np.log(curve.magnitude))
    phase = np.interp(wanted, known, np.unwrap(np.radians(curve.phase_deg)))
    response = np.zeros(len(frequencies), np.complex128)
    response[inside] = np.exp(log_magnitude + 1j * phase)
    return response


def inverse(stages: Sequence[Stage], frequencies: Values) -> Spectrum:
    """What undoes the stages. It is zero wherever one of them is unknown, so also at 0 Hz."""
    total = np.ones(len(frequencies), np.complex128)
    for stage in stages:
        total *= stage.gain * evaluate(stage.curve, frequencies)
    return np.divide(1, total, out=total, where=total != 0)


def choose_stage(
    calibration: Calibration,
    channel: Channel,
    rate: float,
    lowpass_hz: float | None,
    info_file: str,
) -> Stage:
    """`info_file` names the file that would tell the low-pass filter."""
    if calibration.role == "sensor":
        if calibration.unit.lower() != "mv/nt":
            raise CalibrationError(
                f"the unit of {calibration.source.name} is {calibration.unit}, not mV/nT",
                "Supply a response file that has a StaticGain and is in mV/nT.",
            )
        return Stage("sensor", calibration.curves[0], calibration.static_gain)
    curves = [curve for curve in calibration.curves if curve.channel == channel.name]
    if not curves:
        raise CalibrationError(
            f"{calibration.source.name} has no curve for {channel.name}",
            "Supply a receiver calibration that covers this channel.",
        )
    chosen = _by_filter(curves, channel.name, rate, lowpass_hz or channel.lowpass_hz, info_file)
    return Stage("receiver", chosen, calibration.static_gain)


def _by_filter(
    curves: list[Curve], channel: str, rate: float, lowpass_hz: float | None, info_file: str
) -> Curve:
    if matching := [curve for curve in curves if lowpass_hz and curve.lowpass_hz == lowpass_hz]:
        return matching[0]
    labels = ", ".join(f"{curve.lowpass_hz:g}" for curve in curves if curve.lowpass_hz)
    if lowpass_hz and labels:
        raise CalibrationError(
            f"the receiver calibration has no curve for a {lowpass_hz:g} Hz low-pass filter",
            f"Give lowpass_hz as one of {labels}.",
        )
    if _alike(curves, rate / 2):
        return curves[0]
    raise CalibrationError(
        f"the low-pass filter of {channel} is unknown, and at {rate:g} Hz the curves differ",
        f"Deliver the recording's {info_file}, or give lowpass_hz ({labels})."
        if labels
        else "Supply a receiver calibration with the full set of curves of a known model.",
    )


def _alike(curves: list[Curve], nyquist_hz: float) -> bool:
    lowest = max(curve.frequency_hz[0] for curve in curves)
    frequencies = np.geomspace(lowest * 1.001, max(nyquist_hz, lowest * 1.001), 64)
    first, *others = (evaluate(curve, frequencies) for curve in curves)
    return all(np.allclose(other, first, rtol=_SAME_RESPONSE, atol=0) for other in others)
