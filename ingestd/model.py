"""The values that pass between parsers, the archive and the service."""

import hashlib
import json
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Values: TypeAlias = NDArray[np.floating[Any]]
Nanoseconds: TypeAlias = NDArray[np.int64]
Units: TypeAlias = Literal["volts", "mV", "field", "calibrated"]
Polarity: TypeAlias = Literal["resistics", "recorded", "emts"]

Tick: TypeAlias = Callable[[int], None]
"""Called during long work with the bytes done since the last call. It may raise, to stop it."""

T = TypeVar("T")
_EARTH_RADIUS_M = 6_371_000


def no_tick(_done: int) -> None:
    """The `Tick` of callers who do not follow progress."""


class Channel(Struct, frozen=True, kw_only=True):
    """One recorded channel. `assumed` names the fields that no header or setting supplied."""

    name: str
    kind: Literal["electric", "magnetic", "other"]
    component: str | None = None
    unit: str = "V"
    dipole_m: float | None = None
    azimuth_deg: float | None = None
    tilt_deg: float | None = None
    sensor: str | None = None
    scaling: float | None = None
    """The instrument's scaling value. None for instruments whose volts need no scaling or sign."""
    lowpass_hz: float | None = None
    assumed: tuple[str, ...] = ()
    reversed: bool = False
    """Wired the wrong way round, so all units but volts change sign. Only a setting says so."""


class Position(Struct, frozen=True, kw_only=True):
    latitude: float | None = None
    longitude: float | None = None
    elevation_m: float | None = None
    declination_deg: float | None = None
    assumed: tuple[str, ...] = ()

    @property
    def is_known(self) -> bool:
        """An instrument without a fix writes zeros."""
        return None not in (self.latitude, self.longitude) and bool(self.latitude or self.longitude)

    def metres_to(self, other: "Position") -> float | None:
        if not (self.is_known and other.is_known):
            return None
        degrees = self.latitude, self.longitude, other.latitude, other.longitude
        north, east, there, further = (math.radians(each or 0) for each in degrees)
        across = math.cos(north) * math.cos(there) * math.sin((further - east) / 2) ** 2
        chord = math.sqrt(math.sin((there - north) / 2) ** 2 + across)
        return 2 * _EARTH_RADIUS_M * math.asin(min(1, chord))


class CalibrationNeed(Struct, frozen=True, kw_only=True):
    """A response that some channels passed through. Any one of `keys` meets it, the first best."""

    keys: tuple[str, ...]
    channels: tuple[str, ...]
    awaited: bool


class Origin(NamedTuple):
    """What identifies a recording, whatever station it is stored under."""

    instrument: str
    rate: Fraction
    stamp_ns: int
    is_original: bool = False


class Health(Struct, frozen=True, kw_only=True):
    """What an instrument said of itself as a recording began. None where it said nothing."""

    battery_v: float | None
    satellites: int
    temperature_c: float
    saturated_frames: dict[str, int]
    """By channel."""


class Header(Struct, frozen=True, kw_only=True):
    """What a recording says of itself. `original` holds the file's own header fields."""

    format: str
    instrument: str
    rate: Fraction
    stamp_ns: int
    """The first sample's time as the instrument wrote it, on the scale `time_scale`."""
    start_ns: int
    """The same instant in UTC."""
    time_scale: Literal["GPS", "UTC"]
    channels: tuple[Channel, ...]
    position: Position
    needs: tuple[CalibrationNeed, ...]
    original: dict[str, Any]
    dtype: Literal["float32", "float64"]
    rows_estimate: int
    recording: str | None = None
    """The id by which a `RecordingInfo` can be matched."""
    may_burst: bool = False
    rank: int = 0
    """Between two kinds of header for the same samples, the higher rank is believed."""
    is_original: bool = False
    """These are the instrument's own files, of which an export may come as well."""
    firmware_ns: int = 0
    """What `start_ns` has had added, for a fault of the firmware that the header proves."""
    health: Health | None = None

    @property
    def origin(self) -> Origin:
        return Origin(self.instrument, self.rate, self.stamp_ns, self.is_original)


class Samples(Struct, frozen=True):
    """The next values of one channel in the current segment, in volts."""

    channel: str
    values: Values


class SegmentEnd(Struct, frozen=True):
    """Closes a segment, and says when it began."""

    stamp_ns: int
    start_ns: int


class SourceRecord(Struct, frozen=True):
    name: str
    size: int
    sha256: str


class Curve(Struct, frozen=True, kw_only=True):
    """A response at strictly rising frequencies."""

    channel: str | None
    lowpass_hz: float | None
    frequency_hz: tuple[float, ...]
    magnitude: tuple[float, ...]
    phase_deg: tuple[float, ...]


class Calibration(Struct, frozen=True, kw_only=True):
    """The curves of one device. The response, in `unit`, is magnitude times `static_gain`."""

    key: str
    role: Literal["receiver", "sensor"]
    time_ns: int | None
    unit: str
    static_gain: float
    curves: tuple[Curve, ...]
    original: dict[str, Any]
    source: SourceRecord
    notes: tuple[str, ...] = ()

    def content_id(self) -> str:
        """The same for every copy of this calibration, however its file was named or laid out."""
        return sha256_hex(to_json([self.key, self.time_ns, self.static_gain, self.curves]))

    def points(self) -> int:
        return sum(len(curve.frequency_hz) for curve in self.curves)


class RecordingInfo(Struct, frozen=True, kw_only=True):
    """What the receiver noted about a recording and the export leaves out."""

    recording: str
    lowpass_hz: dict[str, float]
    firmware: str | None
    stamps_may_be_early: bool
    elevation_m: float | None
    source: SourceRecord
    instrument: str = ""
    rank: int = 0
    """Above 0 for an operator's corrections, which go before the instrument's own notes."""
    inputs: dict[str, str] = {}
    """By number, the names of the channels that were on."""
    channels: dict[str, dict[str, Any]] = {}
    """By name, the fields of a `Channel` that are stated."""
    position: dict[str, float] = {}
    """The fields of a `Position` that an operator has stated."""
    names: dict[str, str] = {}
    """Of the station, the survey and the crew, as typed."""
    burst_period_seconds: float | None = None
    is_calibration_run: bool = False
    as_of: str | None = None
    """Tells apart the states of a file that the instrument rewrites while it records."""

    def content_id(self) -> str:
        rest = [self.rank, self.inputs, self.channels, self.position, self.names]
        rest += [self.burst_period_seconds, self.is_calibration_run]
        return sha256_hex(to_json(self.first_fields() + (rest if any(rest) else [])))

    def first_fields(self) -> list[object]:
        """All that 1.0.0 read, and so all that the ids in its archives stand for."""
        return [self.recording, self.lowpass_hz, self.firmware, self.elevation_m]


def sha256_hex(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()


def to_json(value: object) -> bytes:
    # The standard encoder escapes the lone surrogates that msgspec's refuses.
    return json.dumps(msgspec.to_builtins(value), separators=(",", ":")).encode("ascii")


def from_json(data: bytes, kind: type[T]) -> T:
    return msgspec.convert(json.loads(data), kind)
