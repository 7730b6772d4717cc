"""Volts as recorded to millivolts and field units."""

import math

from ingestd.errors import CalibrationError
from ingestd.model import Channel, Polarity, Units


def millivolts_per_volt(channel: Channel, polarity: Polarity) -> float:
    if channel.scaling is None or channel.kind == "other":
        return 1000.0
    if channel.kind == "magnetic":
        # A coil's scaling value is its static gain, which the calibration applies instead.
        emts_sign = math.copysign(1.0, channel.scaling)
        return 1000.0 * {"resistics": -1.0, "recorded": 1.0, "emts": emts_sign}[polarity]
    if not channel.scaling:
        raise CalibrationError(
            f"the header gives {channel.name} a scaling of 0",
            "Correct value 7 of its CHAN= entry and deliver the set again, or read volts.",
        )
    return 1e6 * (abs(channel.scaling) if polarity == "recorded" else -channel.scaling)


def scale_factor(channel: Channel, units: Units, polarity: Polarity) -> float:
    """What to multiply volts by. For `calibrated`, the responses are still to be removed."""
    if units == "volts":
        return 1.0
    factor = millivolts_per_volt(channel, polarity)
    if units == "mV" or channel.kind != "electric":
        return factor
    if not channel.dipole_m:
        raise CalibrationError(
            f"{channel.name} has no dipole length",
            "Correct the header and deliver the set again, or read mV.",
        )
    return factor / (channel.dipole_m / 1000.0)


def unit_label(channel: Channel, units: Units) -> str:
    if units == "volts":
        return "V"
    if units != "mV" and channel.kind == "electric":
        return "mV/km"
    return "nT" if units == "calibrated" and channel.kind == "magnetic" else "mV"
