"""What an XTR and an XTRX have in common."""

import re
from fractions import Fraction
from typing import Any, Literal

from msgspec import Struct

from ingestd.clock import SECOND
from ingestd.errors import BadDataError, LimitError
from ingestd.formats.parsing import fields, limits
from ingestd.formats.spam.response import response_keys
from ingestd.model import CalibrationNeed, Channel, Position
from ingestd.text import printable, quoted

_COMPONENT = re.compile(r"([EBH])([XYZ])", re.IGNORECASE)
_CONVENTIONAL_ANGLES = {"x": (0.0, 0.0), "y": (90.0, 0.0), "z": (0.0, 90.0)}
# What the one real XTR on record holds. An XTRX has no scaling value.
_ELECTRIC_SCALING = 0.001


class Column(Struct, frozen=True, kw_only=True):
    """A column of the RAW, numbered from 1, as its header describes it."""

    number: int
    site: int
    name: str
    unit: str | None
    dipole_m: float | None
    azimuth_deg: float | None
    tilt_deg: float | None
    scaling: float | None
    modules: list[tuple[str, str]]
    """File name and INFO or RESP of the logger, the sensor box if any, and the sensor."""

    def sensor(self) -> str | None:
        responses = [name for name, use in self.modules if use.upper() == "RESP"]
        names = responses or [name for name, _ in self.modules]
        return module_name(names[-1]) if names else None


class SpamHeader(Struct, frozen=True, kw_only=True):
    site: str
    raw_name: str | None
    rate: Fraction
    start_ns: int
    stop_ns: int | None
    position: Position
    columns: list[Column]
    original: dict[str, Any]
    rank: int
    notes: list[str]

    def stated_rows(self) -> int | None:
        if self.stop_ns is None:
            return None
        return round((self.stop_ns - self.start_ns) * self.rate / SECOND) + 1


def module_name(file_name: str) -> str:
    return re.sub(r"\.rspx?$", "", file_name, flags=re.IGNORECASE)


def site_label(value: object) -> str:
    text = "" if value is None else str(value).strip()
    return text.zfill(4) if text.isascii() and text.isdigit() else text


def read_position(values: tuple[object, object, object, object], notes: list[str]) -> Position:
    """From latitude, longitude, elevation and declination. A bad one costs only the position."""
    latitude, longitude, elevation, declination = values
    try:
        known = bool(latitude and longitude)
        return Position(
            latitude=fields.coordinate(latitude, "the latitude", 90) if known else None,
            longitude=fields.coordinate(longitude, "the longitude", 360) if known else None,
            elevation_m=fields.optional_number(elevation, "the elevation"),
            declination_deg=fields.optional_number(declination, "the declination"),
        )
    except BadDataError as error:
        notes.append(f"{error.reason}; no position is set")
        return Position()


def describe_channels(columns: list[Column]) -> dict[int, Channel]:
    """Channels by column number. A repeated name gets its column's number as a suffix."""
    if len(columns) > limits.CHANNELS:
        raise LimitError(f"the header has more than {limits.CHANNELS} channels", limits.REMEDY)
    channels: dict[int, Channel] = {}
    for column in sorted(columns, key=lambda column: column.number):
        if column.number in channels or column.number < 1:
            raise BadDataError(f"column {column.number} is repeated or below 1", fields.MEND)
        name = printable(column.name.strip())[:64] or "unnamed"
        while any(channel.name == name for channel in channels.values()):
            name = f"{name}_{column.number}"
        channels[column.number] = _describe(column, name)
    return channels


def _describe(column: Column, name: str) -> Channel:
    if name.lower().partition("_")[0] != "na":  # marks an unused input
        fields.require_volts(column.unit, f"the unit of channel {quoted(name)}")
    parts = _COMPONENT.fullmatch(column.name.strip())
    if not parts:
        return Channel(name=name, kind="other", scaling=column.scaling, sensor=column.sensor())
    electric, axis = parts[1].upper() == "E", parts[2].lower()
    kind: Literal["electric", "magnetic"] = "electric" if electric else "magnetic"
    azimuth, tilt = _CONVENTIONAL_ANGLES[axis]
    stated = {
        "azimuth_deg": column.azimuth_deg,
        "tilt_deg": column.tilt_deg,
        "scaling": column.scaling,
    }
    usual_scaling = _ELECTRIC_SCALING if electric else 1.0
    return Channel(
        name=name,
        kind=kind,
        component=f"{'E' if electric else 'H'}{axis}" if name == parts[0] else None,
        dipole_m=column.dipole_m if electric else None,
        azimuth_deg=azimuth if column.azimuth_deg is None else column.azimuth_deg,
        tilt_deg=tilt if column.tilt_deg is None else column.tilt_deg,
        sensor=column.sensor(),
        scaling=usual_scaling if column.scaling is None else column.scaling,
        assumed=tuple(field for field, value in stated.items() if value is None),
    )


def calibration_needs(channels: tuple[Channel, ...]) -> tuple[CalibrationNeed, ...]:
    return tuple(
        CalibrationNeed(keys=response_keys(channel.sensor), channels=(channel.name,), awaited=False)
        for channel in channels
        if channel.kind == "magnetic" and channel.sensor
    )
