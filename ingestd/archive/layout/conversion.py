"""How one stored channel becomes the units asked for."""

from collections.abc import Callable
from typing import NamedTuple

from ingestd.archive.layout.records import TimestepMetadata
from ingestd.errors import CalibrationError
from ingestd.formats import instrument_named
from ingestd.model import Calibration, Channel, Polarity, Units
from ingestd.signal import Stage, choose_stage, millivolts_per_unit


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
        factor = scale_factor(metadata, channel, target)
        if target.units != "calibrated":
            return Conversion(factor, ())
        stages = tuple(
            stage_for(metadata, channel, target, rate, load(content_id))
            for content_id in _calibration_ids(metadata, channel)
        )
        if channel.kind == "magnetic" and not any(stage.role == "sensor" for stage in stages):
            raise CalibrationError(
                f"the header names no sensor for {channel.name}, or serial 0",
                "Set the channel's `sensor`, run `ingestd amend`, and deliver the coil's "
                "calibration; or read field units.",
            )
    except CalibrationError as error:
        error.place = f"station {metadata.station}, timestep {metadata.start}"
        raise
    return Conversion(factor, stages)


def scale_factor(metadata: TimestepMetadata, channel: Channel, target: Target) -> float:
    """What to multiply the recorded volts by."""
    if target.units is None or target.units == "volts":
        return 1.0
    polarity = target.polarity or metadata.spam_polarity or "resistics"
    millivolts = instrument_named(metadata.format).millivolts_per_volt(channel, polarity)
    return (-1 if channel.reversed else 1) * millivolts / millivolts_per_unit(channel, target.units)


def stage_for(
    metadata: TimestepMetadata, channel: Channel, target: Target, rate: float, used: Calibration
) -> Stage:
    info_file = instrument_named(metadata.format).info_file
    return choose_stage(used, channel, rate, target.lowpass_hz, info_file)


def _calibration_ids(metadata: TimestepMetadata, channel: Channel) -> list[str]:
    ids = []
    for need in metadata.calibration_needs:
        if channel.name not in need.channels:
            continue
        if not (use := metadata.calibration_for(need)):
            instrument, key = instrument_named(metadata.format), need.keys[0]
            file = instrument.calibration_files.get(key.partition(":")[0], "calibration")
            raise CalibrationError(
                f"{channel.name} lacks the calibration of {instrument.device_name(key, channel)}",
                f"Put its {file} in the inbox; ingestd attaches it. "
                "If it was withdrawn, run `ingestd reinstate --calibration`.",
            )
        ids.append(use.id)
    return ids
