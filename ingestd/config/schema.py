"""The settings, with their types, bounds and defaults. config.toml explains each one."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

from msgspec import Meta, Struct, field

from ingestd.model import Polarity, Units

Seconds: TypeAlias = Annotated[float, Meta(ge=0, le=1e9)]
Positive: TypeAlias = Annotated[float, Meta(gt=0, le=1e12)]
Volts: TypeAlias = Annotated[float, Meta(ge=0, le=100)]
Degrees: TypeAlias = Annotated[float, Meta(ge=-360, le=360)]
Name: TypeAlias = Annotated[str, Meta(min_length=1, max_length=40)]
Component: TypeAlias = Literal["Ex", "Ey", "Ez", "Hx", "Hy", "Hz"]
Period: TypeAlias = Literal["day", "week", "month", "year"]

SEE_EXAMPLE = "The config.toml that comes with ingestd explains every key."
VERSION_NAME = re.compile(r"(?!base$|superseded_)[A-Za-z][A-Za-z0-9_]{0,39}")


class ByteSize(int):
    """A number of bytes, written as a number or as text such as "2 GiB"."""


class Instant(int):
    """Nanoseconds since 1970, written as a date or a time. UTC, unless it names a zone."""


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    pass


class Step(Section, frozen=True, tag_field="filter"):
    """One filter of a derived version."""


class ConvertUnits(Step, frozen=True, tag="units"):
    to: Units


class RemoveMean(Step, frozen=True, tag="remove_mean"):
    pass


class FillZeros(Step, frozen=True, tag="fill_zeros"):
    min_run: Annotated[int, Meta(ge=1, le=65536)] = 3


class FillNan(Step, frozen=True, tag="fill_nan"):
    pass


class Notch(Step, frozen=True, tag="notch"):
    frequency_hz: Positive = 50.0
    harmonics: Annotated[int, Meta(ge=1, le=100)] = 3
    width_hz: Annotated[float, Meta(ge=0.1, le=100)] = 1.0


class Decimate(Step, frozen=True, tag="decimate"):
    factor: Annotated[int, Meta(ge=2, le=1000)]


AnyStep: TypeAlias = ConvertUnits | RemoveMean | FillZeros | FillNan | Notch | Decimate


class VersionConfig(Section, frozen=True):
    steps: Annotated[tuple[AnyStep, ...], Meta(min_length=1)]

    @property
    def calibrates(self) -> bool:
        return ConvertUnits("calibrated") in self.steps


class InboxConfig(Section, frozen=True):
    paths: tuple[Path, ...] = ()
    create: bool = False
    settle_seconds: Seconds = 5.0
    scan_seconds: Positive = 10.0
    watch: bool = True
    incomplete_after_seconds: Seconds = 3600.0
    folder_levels: tuple[Literal["survey", "station", "skip"], ...] = ()
    use_recorded_names: bool = False
    ignore: tuple[str, ...] = ()


class ArchiveConfig(Section, frozen=True):
    path: Path | None = None
    create: bool = True
    survey: Name | None = None
    period: Period = "month"
    max_file_size: ByteSize = ByteSize(2 << 30)
    sample_dtype: Literal["float64", "float32"] = "float64"
    reader_wait_seconds: Seconds = 2.0


class CalibrationConfig(Section, frozen=True):
    policy: Literal["wait", "require", "ignore"] = "wait"
    wait_seconds: Seconds = 600.0
    folders: tuple[Path, ...] = ()
    spam_polarity: Polarity = "resistics"


class ChannelConfig(Section, frozen=True):
    """Here and in `StationSettings`, None means that the section says nothing."""

    component: Component | None = None
    azimuth_deg: Degrees | None = None
    tilt_deg: Degrees | None = None
    dipole_m: Positive | None = None
    sensor: Annotated[str, Meta(min_length=1, max_length=200)] | None = None
    reversed: bool | None = None
    clip_volts: Positive | None = None
    monitor: bool | None = None


class Dates(Section, frozen=True):
    start: Instant = field(name="from")
    until: Instant


class StationSettings(Section, frozen=True):
    name: Name | None = None
    survey: Name | None = None
    time_offset: Annotated[float, Meta(ge=-2e9, le=2e9)] | None = None
    lowpass_hz: Positive | None = None
    spam_polarity: Polarity | None = None
    silent_after_seconds: Seconds | None = None
    battery_low_volts: Volts | None = None
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Degrees | None = None
    elevation_m: Annotated[float, Meta(ge=-12000, le=12000)] | None = None
    remote: Annotated[str, Meta(max_length=100)] | None = None
    baseline: Dates | None = None
    topography: Path | None = None
    channels: dict[str, ChannelConfig] = {}
    metadata: dict[str, Any] = {}


class Epoch(StationSettings, frozen=True):
    start: Instant | None = field(default=None, name="from")
    until: Instant | None = None

    def holds(self, instant_ns: int) -> bool:
        return (self.start or 0) <= instant_ns and (self.until is None or instant_ns < self.until)


class StationConfig(StationSettings, frozen=True):
    epochs: tuple[Epoch, ...] = ()


class QcConfig(Section, frozen=True):
    flat_seconds: Positive = 1.0
    flat_samples: Annotated[int, Meta(ge=2)] = 32
    flat_volts: Annotated[float, Meta(ge=0)] = 1e-9
    clipped_fraction: Annotated[float, Meta(gt=0, le=1)] = 0.001
    nonfinite_fraction: Annotated[float, Meta(ge=0, le=1)] = 0.0
    gap_seconds: Seconds = 0.0
    level_factor: Annotated[float, Meta(gt=1)] = 5.0
    offset_factor: Positive = 10.0
    history: Annotated[int, Meta(ge=3, le=100)] = 12
    position_jump_m: Positive = 100.0


class HealthConfig(Section, frozen=True):
    heartbeat_seconds: Positive = 300.0
    reminder_seconds: Positive = 86400.0
    silent_factor: Annotated[float, Meta(gt=1)] = 3.0
    silent_min_seconds: Seconds = 300.0
    disk_low: ByteSize = ByteSize(2 << 30)
    battery_low_volts: Volts = 11.5
    fewest_satellites: Annotated[int, Meta(ge=0, le=100)] = 4
    metrics_file: Path | None = None
    report_file: Path | None = None


class SoundingsConfig(Section, frozen=True):
    window_seconds: Annotated[int, Meta(ge=10, le=10**8)] = 86400
    mains_hz: tuple[Annotated[float, Meta(ge=1, le=1000)], ...] = (50.0, 60.0)
    change_percent: Positive = 2.0


class HousekeepingConfig(Section, frozen=True):
    sources: Literal["keep", "move", "delete"] = "keep"
    move_to: Path | None = None
    wait_for_copy: Path | None = None


class RetentionConfig(Section, frozen=True):
    max_age_days: Positive | None = None
    max_total_size: ByteSize | None = None
    keep_recent_days: Annotated[float, Meta(ge=0)] = 7.0
    wait_for_copy: Path | None = None
    dry_run: bool = False


class DaemonConfig(Section, frozen=True):
    workers: Annotated[int, Meta(ge=1, le=32)] = 2
    retry_seconds: Positive = 1.0
    retry_max_seconds: Positive = 60.0


class Config(Section, frozen=True):
    inbox: InboxConfig = field(default_factory=InboxConfig)
    archive: ArchiveConfig = field(default_factory=ArchiveConfig)
    calibration: CalibrationConfig = field(default_factory=CalibrationConfig)
    qc: QcConfig = field(default_factory=QcConfig)
    health: HealthConfig = field(default_factory=HealthConfig)
    housekeeping: HousekeepingConfig = field(default_factory=HousekeepingConfig)
    retention: RetentionConfig = field(default_factory=RetentionConfig)
    daemon: DaemonConfig = field(default_factory=DaemonConfig)
    soundings: SoundingsConfig | None = None
    stations: dict[str, StationConfig] = {}
    versions: dict[str, VersionConfig] = {}
    metadata: dict[str, Any] = {}

    @property
    def placing(self) -> tuple[object, ...]:
        """All that decides a recording's station."""
        inbox = self.inbox
        return self.stations, inbox.folder_levels, inbox.use_recorded_names, self.archive.survey

    @property
    def root(self) -> Path:
        """The archive folder. Loading has made sure that there is one."""
        assert self.archive.path
        return self.archive.path
