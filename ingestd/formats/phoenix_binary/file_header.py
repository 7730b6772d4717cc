"""The 128 bytes that open each of a receiver's files."""

import math
import struct
from typing import Any, NamedTuple

from ingestd.clock import SECOND
from ingestd.errors import BadDataError, LimitError
from ingestd.formats.parsing import limits
from ingestd.model import Position
from ingestd.text import printable

HEADER_BYTES = 128
COPY_AGAIN = "Copy the file from the receiver again."
_LAYOUT = struct.Struct("<BBH8s8sIBIH8s8sI8sHbBI2xH3f2IBBHb5x3H21x")
_NATIVE, _DECIMATED = 1, 2
_OLDEST_VERSIONS = {_NATIVE: 3, _DECIMATED: 2}
"""Firmware before 2.0 writes these, and stamps one second early. Later firmware writes the next."""
_OLD_BOARDS = ("BCM01", "BCM03", "BCM05-A")
_FAST_BOARDS = ("BCM03", "BCM06")
_HIGHEST_RATE_HZ = 96_000
_LONGEST_FILE_SECONDS = 3600
FRAME_BYTES = 64


class FileHeader(NamedTuple):
    file_type: int
    version: int
    header_bytes: int
    model: str
    serial: str
    start: int
    """Of the recording, in GPS seconds from 1970."""
    channel: int
    sequence: int
    file_seconds: int
    board: str
    board_serial: str
    board_firmware: int
    switches: bytes
    rate_base: int
    rate_exponent: int
    sample_bytes: int
    frame_size: int
    counter_wraps: int
    longitude: float
    latitude: float
    elevation_m: float
    horizontal_accuracy_mm: int
    vertical_accuracy_mm: int
    clock_flags: int
    satellites: int
    stability: int
    temperature_c: int
    saturation: int
    missing_frames: int
    battery_mv: int

    @property
    def is_native(self) -> bool:
        return self.file_type == _NATIVE

    @property
    def rate(self) -> int:
        return round(self.rate_base * 10.0**self.rate_exponent)

    @property
    def number(self) -> int:
        """As the file's name counts it, from 1."""
        return self.sequence + self.is_native

    @property
    def first_stamp(self) -> int:
        """Where the file's share of the recording begins."""
        return self.start + (self.number - 1) * self.file_seconds

    @property
    def firmware_ns(self) -> int:
        return SECOND * (self.version <= _OLDEST_VERSIONS[self.file_type])

    @property
    def is_known_version(self) -> bool:
        return 0 <= self.version - _OLDEST_VERSIONS[self.file_type] <= 1

    @property
    def is_electric(self) -> bool:
        return bool(self.switches[1] & 0x08)

    @property
    def gain(self) -> float:
        """From the input to the converter."""
        first, second, _, _, fifth = self.switches[:5]
        is_old = self.board.startswith(_OLD_BOARDS)
        main = ((1, 4, 16, 32) if is_old else (1, 4, 6, 8))[first >> 2 & 3]
        if not self.is_electric:
            return main * (1.0 if second & 0x01 else 0.5)
        preamp = (4 if is_old and self.board != "BCM01-L" else 8) if first & 0x10 else 1
        attenuator = (0.1 if is_old else 523 / 5223) if fifth & 0x01 else 1
        return main * preamp * attenuator * 0.5

    @property
    def lowpass_hz(self) -> float | None:
        is_fast = self.board.startswith(_FAST_BOARDS)
        filters = (17_800.0, 10_000.0, 1000.0, 10.0) if is_fast else (10_000.0, 1000.0, 100.0, 10.0)
        if not self.switches[0] & 0x80:
            return filters[0]
        return filters[choice] if (choice := self.switches[0] & 3) else None

    @property
    def saturated_frames(self) -> int:
        return (self.saturation & 0x7FFF) << (4 if self.saturation & 0x8000 else 0)

    @property
    def position(self) -> Position:
        is_on_earth = abs(self.latitude) <= 90 and abs(self.longitude) <= 360
        if not is_on_earth or not (self.latitude or self.longitude):
            return Position()
        return Position(
            latitude=round(self.latitude, 6),
            longitude=round(self.longitude, 6),
            elevation_m=round(self.elevation_m, 2) if abs(self.elevation_m) <= 12_000 else None,
        )

    def as_json(self) -> dict[str, Any]:
        fields = {**self._asdict(), "switches": self.switches.hex(), "gain": self.gain}
        return {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in fields.items()
        }


def parse_header(data: bytes, *, is_native: bool) -> FileHeader:
    """`is_native` is what the file's name says."""
    values: list[Any] = list(_LAYOUT.unpack(data))
    for place, name in enumerate(FileHeader._fields):
        if name in ("model", "serial", "board", "board_serial"):
            values[place] = printable(values[place].partition(b"\0")[0].decode("latin-1").strip())
    header = FileHeader._make(values)
    if header.file_type not in _OLDEST_VERSIONS or header.header_bytes != HEADER_BYTES:
        raise BadDataError("this does not begin like a Phoenix receiver's file", COPY_AGAIN)
    if header.is_native != is_native:
        kind = "native" if header.is_native else "decimated"
        raise BadDataError(f"the header is of {kind} data", "Give the file its own ending.")
    is_framed = header.frame_size & 0xFFFFFF == FRAME_BYTES
    if header.sample_bytes != (3 if is_native else 4) or (is_native and not is_framed):
        raise BadDataError("the header's sizes of a sample or a frame are not known", COPY_AGAIN)
    if not header.serial or header.number < 1:
        raise BadDataError("the header has no serial, or no sequence number", COPY_AGAIN)
    exact_rate = header.rate_base * 10.0**header.rate_exponent
    if not 1 <= exact_rate <= _HIGHEST_RATE_HZ or not math.isclose(exact_rate, header.rate):
        raise LimitError(f"the header claims {exact_rate:g} Hz", limits.REMEDY)
    if not 1 <= header.file_seconds <= _LONGEST_FILE_SECONDS:
        raise LimitError(f"the header claims {header.file_seconds} s a file", limits.REMEDY)
    return header
