"""How one stored channel becomes the units asked for."""

from collections.abc import Callable
from typing import NamedTuple

from ingestd.archive.layout.records import TimestepMetadata
from ingestd.errors import CalibrationError
from ingestd.model import Calibration, Channel, Polarity, Units
from ingestd.signal.response import Stage, choose_stage
from ingestd.signal.units import scale_factor

_FILES = {"receiver": "rxcal.json", "coil": "scal.json", "response": "RSP or RSPX file"}


class Conversion(NamedTuple):
    """Multiply by `factor`, then remove `stages`."""

    factor: float
    stages: tuple[Stage, ...]


class Target(NamedTuple):
    """The units wanted, and what the caller knows better than the archive."""

    units: Units | None
    polarity: Polarity | None = None
    lowpass_hz: float | None = None


def conversion_for(
    metadata: TimestepMetadata,
    channel: Channel,
    target: Target,
    rate: float,
    load: Callable[[str], Calibration],
) -> Conversion:
    try:
        polarity = target.polarity or metadata.spam_polarity or "resistics"
        factor = scale_factor(channel, target.units or "volts", polarity)
        if target.units != "calibrated":
            return Conversion(factor, ())
        stages = tuple(
            choose_stage(load(content_id), channel, rate, target.lowpass_hz)
            for content_id in _calibration_ids(metadata, channel)
        )
        if channel.kind == "magnetic" and not any(stage.role == "sensor" for stage in stages):
            raise CalibrationError(
                f"the header names no sensor for {channel.name}, or serial 0",
                "Put the coil's serial in the header, and deliver the set again with the coil's "
                "calibration; or read field units.",
            )
    except CalibrationError as error:
        error.place = f"station {metadata.station}, timestep {metadata.start}"
        raise
    return Conversion(factor, stages)


def _calibration_ids(metadata: TimestepMetadata, channel: Channel) -> list[str]:
    ids = []
    for need in metadata.calibration_needs:
        if channel.name not in need.channels:
            continue
        if not (use := metadata.calibration_for(need)):
            kind, _, device = need.keys[0].partition(":")
            device = (channel.sensor or device) if kind == "response" else f"{kind} {device}"
            raise CalibrationError(
                f"{channel.name} lacks the calibration of {device}",
                f"Put its {_FILES.get(kind, 'calibration')} in the inbox; ingestd attaches it.",
            )
        ids.append(use.id)
    return ids
