"""Millivolts to field units, and the units' names."""

from ingestd.errors import CalibrationError
from ingestd.model import Channel, Units


def millivolts_per_unit(channel: Channel, units: Units) -> float:
    """What to divide millivolts by. For `calibrated`, the responses are still to be removed."""
    if units == "mV" or channel.kind != "electric":
        return 1.0
    if not channel.dipole_m:
        raise CalibrationError(
            f"{channel.name} has no dipole length",
            "Set the channel's dipole_m and run `ingestd amend`, or read mV.",
        )
    return channel.dipole_m / 1000.0


def unit_label(channel: Channel, units: Units) -> str:
    if units == "volts":
        return "V"
    if units != "mV" and channel.kind == "electric":
        return "mV/km"
    return "nT" if units == "calibrated" and channel.kind == "magnetic" else "mV"
