"""What the archive says about its contents, stored as JSON. docs/archive.md lists the fields."""

from fractions import Fraction
from typing import Any

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.archive.layout.naming import Series
from ingestd.clock import offset_ns, rate_label
from ingestd.formats import instrument_named
from ingestd.model import (
    CalibrationNeed,
    Channel,
    Health,
    Polarity,
    Position,
    RecordingInfo,
    SourceRecord,
    Units,
    sha256_hex,
    to_json,
)
from ingestd.signal import Bursts, Quality, Span

SEGMENT = np.dtype([("row", "<i8"), ("samples", "<i8"), ("start_ns", "<i8"), ("stamp_ns", "<i8")])


class Checksums(Struct, frozen=True, kw_only=True):
    """SHA-256 of little-endian bytes."""

    channels: dict[str, str]
    index: str
    segments: str
    envelope: str
    recorded_segments: str
    """Of the segments' lengths and original stamps only, which no setting changes."""


class FrameInfo(Struct, frozen=True, kw_only=True):
    rows: int
    columns: tuple[str, ...]
    dtype: str
    exact_rate: str
    chunk_rows: int
    segments: int
    checksums: Checksums
    units: Units = "volts"
    filters: tuple[dict[str, Any], ...] = ()

    @property
    def rate(self) -> Fraction:
        return Fraction(self.exact_rate)


class TimeCorrections(Struct, frozen=True, kw_only=True):
    """start = stamp - leap seconds + firmware + offset."""

    scale: str
    stamp_ns: int
    leap_seconds: int
    time_offset_ns: int
    firmware_ns: int = 0


class CalibrationUse(Struct, frozen=True, kw_only=True):
    id: str
    key: str
    channels: tuple[str, ...]
    source: SourceRecord
    time_ns: int | None
    points: int
    after_recording: bool


class AsRecorded(Struct, frozen=True, kw_only=True):
    """What the header said and where the set lay, before any setting."""

    channels: tuple[Channel, ...]
    position: Position
    folders: tuple[str, ...] | None
    """Between the inbox and the first delivery. None where 1.0.0 stored it."""


class AppliedSettings(Struct, frozen=True, kw_only=True):
    """The settings that hold for a timestep, in all its revisions. Only `amend` changes them."""

    survey: str | None
    station: str
    time_offset_ns: int
    lowpass_hz: float | None
    spam_polarity: Polarity | None
    position: dict[str, float]
    channels: dict[str, dict[str, Any]]
    metadata: dict[str, Any]
    topography_sha256: str | None


class Change(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One line of the history of a timestep, or of a device's calibrations."""

    action: str
    time: str
    """By the server's clock. The order of a history never depends on it."""
    revision: int = 0
    restores: int = 0
    """The earlier revision that `revision` repeats, if it does."""
    content: str | None = None
    place: str | None = None
    """Where in an inbox that content lay."""
    reason: str = ""

    @property
    def identity(self) -> tuple[str, str | None, str | None]:
        """The same in every copy of a history, however its revisions are numbered."""
        return self.time, self.content, self.place


class TimestepMetadata(Struct, frozen=True, kw_only=True):
    survey: str | None
    station: str
    instrument: str
    format: str
    sample_rate: float
    start: str
    start_ns: int
    revision: int
    stored_at: str
    written_by: str
    partial: bool
    leaves_bytes_unread: bool
    may_burst: bool
    gap_before_seconds: float | None
    """From the end of the data before it, as far as they were in the archive at the time."""
    sources: tuple[SourceRecord, ...]
    header: dict[str, Any]
    header_rank: int
    earlier_headers: tuple[dict[str, Any], ...] = ()
    channels: tuple[Channel, ...]
    position: Position
    spam_polarity: Polarity | None
    time_corrections: TimeCorrections
    recording: str | None
    recording_info: RecordingInfo | None = None
    calibration_needs: tuple[CalibrationNeed, ...]
    calibrations: tuple[CalibrationUse, ...] = ()
    qc: dict[str, Quality]
    warnings: tuple[str, ...]
    settings: dict[str, Any]
    base: FrameInfo
    versions: dict[str, FrameInfo] = {}
    owed_versions: dict[str, tuple[dict[str, Any], ...]] = {}
    """The filters of those that a change has made impossible, until another allows them."""
    samples_sha256: str
    content_sha256: str
    recorded: AsRecorded | None = None
    applied: AppliedSettings | None = None
    history: tuple[Change, ...] = ()
    """These three are empty in what 1.0.0 wrote."""
    is_original: bool = False
    health: Health | None = None

    @property
    def series(self) -> Series:
        return Series(self.survey, self.station, rate_label(self.sample_rate))

    @property
    def own_start_ns(self) -> int:
        """In UTC by the instrument's clock, before any `time_offset`."""
        return self.start_ns - self.time_corrections.time_offset_ns

    def calibration_for(self, need: CalibrationNeed) -> CalibrationUse | None:
        return next(
            (
                use
                for use in self.calibrations
                if use.channels == need.channels and use.key in need.keys
            ),
            None,
        )

    def missing_calibrations(self) -> list[CalibrationNeed]:
        return [need for need in self.calibration_needs if not self.calibration_for(need)]


class DeviceHistory(Struct, frozen=True):
    """Which of a device's calibrations came when, and what was decided about them."""

    key: str
    changes: tuple[Change, ...] = ()


class Site(Struct, frozen=True, kw_only=True):
    """What a file says of its station as a whole, as of its latest timestep."""

    survey: str | None
    station: str
    rate: str
    metadata: dict[str, Any]
    electrodes_sha256: str
    topography_sha256: str

    @property
    def series(self) -> Series:
        return Series(self.survey, self.station, self.rate)


def bursts_of(metadata: TimestepMetadata) -> Bursts:
    if not metadata.may_burst:
        return "never"
    highest_hz = instrument_named(metadata.format).highest_continuous_hz
    return "always" if metadata.sample_rate > highest_hz else "sometimes"


def sources_digest(sources: tuple[SourceRecord, ...]) -> str:
    return sha256_hex(to_json([source.sha256 for source in sources]))


def segment_spans(segments: NDArray[np.void], rate: Fraction) -> list[Span]:
    lengths = {count: offset_ns(count, rate) for count in set(segments["samples"].tolist())}
    return [Span(start, start + lengths[count]) for _, count, start, _ in segments.tolist()]
