"""The meaning of a ts.json's header fields."""

import re
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import Any

from msgspec.structs import replace

from ingestd.clock import SECOND, rate_label, to_datetime
from ingestd.errors import BadDataError
from ingestd.formats.parsing import fields, same_rate
from ingestd.model import CalibrationNeed, Channel, Position
from ingestd.text import quoted

CHANNEL_TAG = re.compile(r"E[1-5]|H[1-6]")
# Component, azimuth and tilt by convention. The export states none of them.
_LAYOUT = {
    "E1": ("Ex", 0.0, 0.0),
    "E2": ("Ey", 90.0, 0.0),
    "H1": ("Hx", 0.0, 0.0),
    "H2": ("Hy", 90.0, 0.0),
    "H3": ("Hz", 0.0, 90.0),
}
_NAME = re.compile(r"((\d+)_\d{4}-\d\d-\d\d-\d{6})_(\d+(?:\.\d+)?)?", re.ASCII)
_YEAR = re.compile(r"_(\d{4})-", re.ASCII)
_RATE_KEY = re.compile(r"sampl(ing|e)_(freq|rate)", re.IGNORECASE)
_SLACK_NS = 120 * SECOND
_USED_KEYS = ("recording_id", "sampling_freq", "data_units", "sensor_serials", "dipole_lengths_m")


class PhoenixFields:
    """Header fields, looked up in any letter case."""

    def __init__(self, original: dict[str, Any], name: str, note: Callable[[str], None]) -> None:
        self._fields = {key.lower(): value for key, value in original.items()}
        if len(self._fields) != len(original):
            raise BadDataError("two header keys differ only in letter case", fields.MEND)
        self._name = _NAME.match(name)
        self._note = note

    def has_all_that_matter(self) -> bool:
        return all(key in self._fields for key in _USED_KEYS)

    def get(self, key: str) -> Any:
        return self._fields.get(key)

    def rate(self) -> Fraction:
        rate = fields.sample_rate(self.get("sampling_freq"), "sampling_freq")
        if self._name and self._name[3] and not same_rate(float(self._name[3]), rate):
            self._note(
                f"the name says {self._name[3]} Hz and the header {rate_label(rate)} Hz; "
                "the header is believed"
            )
        return rate

    def first_stamp(self) -> tuple[str, Any]:
        """The key that tells when the samples begin, and its value. Each rate begins by itself."""
        levels = self.get("decimation_levels_start")
        for rate, stamp in levels.items() if isinstance(levels, dict) else ():
            if re.fullmatch(r"\d+(\.\d+)?", rate, re.ASCII) and same_rate(float(rate), self.rate()):
                return "decimation_levels_start", stamp
        return "start_time", self.get("start_time")

    def recording(self) -> str:
        stated = str(self.get("recording_id") or "").strip()
        if not stated:
            if not self._name:
                raise BadDataError("neither recording_id nor the name gives a serial", fields.MEND)
            self._note("the header has no recording_id; the name's is used")
            return self._name[1]
        if self._name and self._name[1] != stated:
            self._note(
                f"the name says recording {self._name[1]} and the header {quoted(stated)}; "
                "the header is believed"
            )
        return stated

    def check_stamp(self, stamp_ns: int) -> None:
        """Exports of any part of a long recording are fine; a lost GPS fix is decades off."""
        began = _YEAR.search(str(self.get("recording_id")))
        if began and abs((year := to_datetime(stamp_ns).year) - int(began[1])) > 1:
            self._note(
                f"a time_stamp, which is believed, lies in {year}; recording_id says {began[1]}"
            )

    def check_kind(self) -> None:
        if note := fields.unknown_version(self.get("file_version"), newest=3):
            self._note(note)
        kind = self.get("file_type")
        if kind and not re.match(r"time.?series", str(kind).strip(), re.IGNORECASE):
            self._note(f"file_type is {quoted(kind)}; the file is read as a time series")

    def check_extent(self, channels: int, first_ns: int, end_ns: int, step_ns: int) -> None:
        """Against the header, once every block is known. Between bursts a step's slack is due."""
        if note := fields.miscount(self.get("num_channels"), channels):
            self._note(note)
        start_ns, stop_ns = map(self._optional_instant, ("start_time", "stop_time"))
        slack_ns = _SLACK_NS + step_ns
        for key, excess_ns in (
            ("before start_time", start_ns and start_ns - first_ns),
            ("after stop_time", stop_ns and end_ns - stop_ns),
        ):
            if excess_ns and excess_ns > _SLACK_NS:
                self._note(f"samples lie {excess_ns // SECOND} s {key}; their stamps are believed")
        if stop_ns and stop_ns - end_ns > slack_ns:
            self._note(
                f"the samples end {(stop_ns - end_ns) // SECOND} s before stop_time; "
                "the export may have stopped early"
            )

    def _optional_instant(self, key: str) -> int | None:
        try:
            return fields.instant_ns(self.get(key), key)
        except BadDataError:
            return None

    @staticmethod
    def check_block_fields(extras: dict[str, Any], rate: Fraction) -> None:
        for key, value in extras.items():
            if key.lower() in ("data_units", "units"):
                fields.require_volts(value, f"a block's {key}")
            elif _RATE_KEY.fullmatch(key) and not same_rate(fields.number(value, key), rate):
                raise BadDataError(
                    f"a block says {quoted(value)} Hz, the header {rate_label(rate)} Hz",
                    "Export each rate to a file of its own.",
                )

    def position(self) -> Position:
        coords = self.get("coords")
        if coords in (None, ""):
            return Position()
        parts = coords if isinstance(coords, list) else str(coords).split(",")
        try:
            latitude, longitude = parts
            return Position(
                latitude=fields.coordinate(latitude, "latitude", 90),
                longitude=fields.coordinate(longitude, "longitude", 360),
            )
        except (ValueError, BadDataError):
            self._note(f"coords is {quoted(coords)}, not 'latitude, longitude'; no position is set")
            return Position()

    def _by_channel(self, *keys: str) -> dict[str, Any]:
        table: object = next((self.get(key) for key in keys if self.get(key)), {})
        if not isinstance(table, dict):
            raise BadDataError(f"{keys[0]} is {quoted(table)}, not an object", fields.MEND)
        return {tag.upper(): value for tag, value in table.items()}

    def channels(self, tags: Iterable[str]) -> tuple[Channel, ...]:
        dipoles = self._by_channel("dipole_lengths_m", "dipole_length_m")
        serials = self._by_channel("sensor_serials")
        channels = []
        for tag in tags:
            dipole = fields.optional_number(dipoles.get(tag), f"the dipole length of {tag}")
            channel = usual_channel(tag)
            channels.append(
                replace(channel, dipole_m=dipole)
                if channel.kind == "electric"
                else replace(channel, sensor=fields.serial(serials.get(tag)) or None)
            )
        return tuple(channels)


def usual_channel(tag: str) -> Channel:
    component, azimuth, tilt = _LAYOUT.get(tag, (None, None, None))
    return Channel(
        name=tag,
        kind="electric" if tag.startswith("E") else "magnetic",
        component=component,
        azimuth_deg=azimuth,
        tilt_deg=tilt,
        assumed=("component", "azimuth_deg", "tilt_deg") if component else (),
    )


def calibration_needs(receiver: str, channels: tuple[Channel, ...]) -> tuple[CalibrationNeed, ...]:
    served: dict[str, list[str]] = {}
    for channel in channels:
        served.setdefault(f"receiver:{fields.serial(receiver) or 0}", []).append(channel.name)
        if channel.sensor:
            served.setdefault(f"coil:{channel.sensor}", []).append(channel.name)
    return tuple(
        CalibrationNeed(keys=(key,), channels=tuple(names), awaited=key != "receiver:0")
        for key, names in served.items()
    )
