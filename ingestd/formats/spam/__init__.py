"""SPAM loggers: a RAW with its XTR or XTRX header, and the sensors' RSP or RSPX responses."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from msgspec.structs import replace

from ingestd.errors import CalibrationError
from ingestd.formats.instrument import FileSet, Instrument, SupplementReaders
from ingestd.formats.parsing import Recording, Salvage, Source
from ingestd.formats.spam.header import calibration_needs, describe_channels, module_name
from ingestd.formats.spam.pairing import header_by_content, origin_of, stored_header
from ingestd.formats.spam.response import read_rsp, read_rspx
from ingestd.formats.spam.series import FORMAT, SpamRecording
from ingestd.model import CalibrationNeed, Channel, Origin, Polarity, Position, Tick

__all__ = ["INSTRUMENT"]


class Spam(Instrument):
    name = FORMAT
    data_suffixes = (".RAW",)
    header_suffixes = text_suffixes = (".XTRX", ".XTR")
    supplement_readers: ClassVar[SupplementReaders] = {".RSP": read_rsp, ".RSPX": read_rspx}
    calibration_files: ClassVar[Mapping[str, str]] = {"response": "RSP or RSPX file"}

    def header_among(self, data: Source, spares: tuple[Source, ...]) -> Source | None:
        return header_by_content(data, spares)

    def origin_of(self, header: Source) -> Origin:
        return origin_of(header)

    def open(self, found: FileSet, tick: Tick, salvage: Salvage) -> Recording:
        return SpamRecording(found.main, found.headers, tick, salvage)

    def calibration_needs(
        self, serial: str, channels: tuple[Channel, ...]
    ) -> tuple[CalibrationNeed, ...]:
        return calibration_needs(channels)

    def sensor_name(self, given: str, recorded: Channel) -> str:
        """A bare serial stands for another sensor of the recorded type."""
        kind, mark, _ = (recorded.sensor or "").rpartition("-ID-")
        return f"{kind}{mark}{given.zfill(6)}" if given.isdigit() and mark else module_name(given)

    def reread_header(
        self, original: dict[str, Any], channels: tuple[Channel, ...]
    ) -> tuple[tuple[Channel, ...], Position]:
        header = stored_header(original)
        described = {each.name: each for each in describe_channels(header.columns).values()}
        # The scaling may come from a second header, and no setting changes it.
        return tuple(
            replace(own, scaling=each.scaling, assumed=_assumed(own, each))
            if (own := described.get(each.name))
            else Channel(name=each.name, kind="other", assumed=("unit",))
            for each in channels
        ), header.position

    def device_name(self, key: str, channel: Channel) -> str:
        return channel.sensor or key.partition(":")[2]

    def is_unused(self, channel: str) -> bool:
        return channel.lower().partition("_")[0] in ("na", "column")

    def millivolts_per_volt(self, channel: Channel, polarity: Polarity) -> float:
        """docs/science.md compares the polarities."""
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


def _assumed(reread: Channel, stored: Channel) -> tuple[str, ...]:
    return tuple(name for name in reread.assumed if name != "scaling" or name in stored.assumed)


INSTRUMENT = Spam()
