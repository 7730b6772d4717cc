"""A timestep's metadata: what was recorded, with the settings and the supplements laid over it."""

import functools
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import asdict, replace
from numpy.typing import NDArray

from ingestd import __version__
from ingestd.archive.layout import (
    AppliedSettings,
    AsRecorded,
    CalibrationUse,
    Change,
    Series,
    TimeCorrections,
    TimestepMetadata,
    as_attributes,
)
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.frame_writer import WrittenFrame
from ingestd.archive.write.notes import noted_channels, noted_position, recorded_name
from ingestd.archive.write.released import likely_folders
from ingestd.clock import SECOND, iso, rate_label
from ingestd.config import Config, ResolvedStation, read_topography, resolve_station
from ingestd.formats import Instrument, Recording, instrument_named
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    Channel,
    Header,
    Position,
    RecordingInfo,
    sha256_hex,
    to_json,
)
from ingestd.text import printable

_STORED_CHANNEL_SETTINGS = (
    "component",
    "azimuth_deg",
    "tilt_deg",
    "dipole_m",
    "sensor",
    "reversed",
)
_USUAL_ANGLES = {"x": (0.0, 0.0), "y": (90.0, 0.0), "z": (0.0, 90.0)}


class Placement(NamedTuple):
    """What the configuration makes of a recording."""

    series: Series
    station: ResolvedStation
    folders: tuple[str, ...] | None
    applied: AppliedSettings
    topography: NDArray[np.float64] | None
    changes: tuple[Change, ...] = ()
    """What another archive's history says of these settings, if they come from there."""


class _Subject(NamedTuple):
    """What the settings are resolved for."""

    instrument: str
    rate: str
    start_ns: int
    channels: Sequence[Channel]
    firmware_ns: int
    is_original: bool
    info: RecordingInfo | None


def place_new(
    header: Header, folders: tuple[str, ...], config: Config, info: RecordingInfo | None
) -> Placement:
    subject = _Subject(
        printable(header.instrument),
        rate_label(header.rate),
        header.start_ns,
        header.channels,
        header.firmware_ns,
        header.is_original,
        info,
    )
    return _place(config, subject, folders)


def place_stored(
    metadata: TimestepMetadata, config: Config, folders: tuple[str, ...] | None = None
) -> Placement:
    """As a fresh ingest would, from these folders or from its own."""
    recorded = metadata.recorded
    assert recorded
    subject = _Subject(
        metadata.instrument,
        metadata.series.rate,
        metadata.own_start_ns,
        recorded.channels,
        metadata.time_corrections.firmware_ns,
        metadata.is_original,
        metadata.recording_info,
    )
    place = functools.partial(_place, config, subject)
    if folders is not None or not is_folder_unknown(metadata, config):
        return place(recorded.folders if folders is None else folders)
    return min(
        map(place, likely_folders(metadata, config)),
        key=lambda each: len(differences_under(metadata, each)),
    )


def is_folder_unknown(metadata: TimestepMetadata, config: Config) -> bool:
    """And would matter. 1.0.0 did not keep it."""
    assert metadata.recorded
    return metadata.recorded.folders is None and bool(config.inbox.folder_levels)


def differences_under(metadata: TimestepMetadata, placement: Placement) -> list[str]:
    return differences(metadata, with_settings(metadata, placement.applied, placement.folders))


def _place(config: Config, subject: _Subject, folders: tuple[str, ...] | None) -> Placement:
    instrument, rate, start_ns, channels = subject[:4]
    typed = recorded_name(subject.info)
    station = resolve_station(
        config, instrument, folders or (), start_ns, channels, typed and printable(typed)
    )
    settings, series = station.settings, Series(station.survey, station.name, rate)
    series.folder(config.root)  # refuses a name that cannot be a folder's
    points = np.array(read_topography(settings.topography), "<f8") if settings.topography else None
    is_scaled = any(channel.scaling is not None for channel in channels)
    by_channel = {
        name: _given(each, _STORED_CHANNEL_SETTINGS) for name, each in settings.channels.items()
    }
    for name, each in settings.channels.items() if subject.is_original else ():
        # Only here can notes reverse a channel, and so only here does "false" say something.
        by_channel[name] |= {} if each.reversed is None else {"reversed": each.reversed}
    offset_ns = round((settings.time_offset or 0) * SECOND)
    applied = AppliedSettings(
        survey=station.survey,
        station=station.name,
        # An offset that mends the firmware's fault in exports is not applied on top of its mending.
        time_offset_ns=0 if offset_ns == subject.firmware_ns else offset_ns,
        lowpass_hz=settings.lowpass_hz,
        spam_polarity=settings.spam_polarity or config.calibration.spam_polarity
        if is_scaled
        else None,
        position=_given(settings, ("latitude", "longitude", "elevation_m")),
        channels={name: given for name, given in by_channel.items() if given},
        metadata=as_attributes({**config.metadata, **settings.metadata}, printable),
        topography_sha256=None if points is None else sha256_hex(points.tobytes()),
    )
    return Placement(series, station, folders, applied, points)


def _given(section: object, names: Sequence[str]) -> dict[str, Any]:
    values = {name: getattr(section, name) for name in names}
    return {
        name: value for name, value in values.items() if value is not None and value is not False
    }


def describe(recording: Recording, frame: WrittenFrame, placement: Placement) -> TimestepMetadata:
    header = recording.header
    samples = [header.instrument, str(header.rate), frame.info.checksums.recorded_segments]
    samples += [header.format] if header.is_original else []
    samples_sha256 = sha256_hex(to_json([samples, sorted(frame.received_sha256.items())]))
    # Only what the files say goes in, so that no change of settings makes old data look new.
    stated = [
        {name: value for name, value in asdict(channel).items() if name != "reversed"}
        for channel in sorted(header.channels, key=lambda channel: channel.name)
    ]
    unconfigured = TimestepMetadata(
        survey=None,
        station="",
        instrument=printable(header.instrument),
        format=header.format,
        sample_rate=float(header.rate),
        start=iso(header.start_ns),
        start_ns=header.start_ns,
        revision=1,
        stored_at=iso(int(time.time()) * SECOND),
        written_by=f"ingestd {__version__}",
        partial=recording.partial,
        leaves_bytes_unread=recording.leaves_bytes_unread,
        may_burst=header.may_burst,
        gap_before_seconds=None,
        sources=recording.checksums,
        header=header.original,
        header_rank=header.rank,
        channels=header.channels,
        position=header.position,
        spam_polarity=None,
        time_corrections=TimeCorrections(
            scale=header.time_scale,
            stamp_ns=header.stamp_ns,
            leap_seconds=(header.stamp_ns + header.firmware_ns - header.start_ns) // SECOND,
            time_offset_ns=0,
            firmware_ns=header.firmware_ns,
        ),
        recording=header.recording,
        calibration_needs=header.needs,
        qc=frame.quality,
        warnings=tuple(map(printable, recording.notes)),
        settings={},
        base=frame.info,
        samples_sha256=samples_sha256,
        content_sha256=sha256_hex(to_json([samples_sha256, stated, header.position])),
        recorded=AsRecorded(channels=header.channels, position=header.position, folders=None),
        is_original=header.is_original,
        health=header.health,
    )
    return with_settings(unconfigured, placement.applied, placement.folders)


def with_settings(
    metadata: TimestepMetadata, applied: AppliedSettings, folders: tuple[str, ...] | None
) -> TimestepMetadata:
    """These settings in place of any earlier ones."""
    recorded, info = metadata.recorded, metadata.recording_info
    assert recorded
    instrument, start_ns = (
        instrument_named(metadata.format),
        metadata.own_start_ns + applied.time_offset_ns,
    )
    noted = noted_channels(metadata, info)
    channels = tuple(_configured(each, applied, info, instrument) for each in noted)
    needs = instrument.calibration_needs(metadata.instrument, channels)
    return replace(
        metadata,
        survey=applied.survey,
        station=applied.station,
        start=iso(start_ns),
        start_ns=start_ns,
        channels=channels,
        position=_position(
            noted_position(recorded.position, info, is_original=metadata.is_original), applied
        ),
        spam_polarity=applied.spam_polarity,
        time_corrections=replace(metadata.time_corrections, time_offset_ns=applied.time_offset_ns),
        calibration_needs=metadata.calibration_needs if needs is None else needs,
        settings=applied.metadata,
        recorded=replace(recorded, folders=folders),
        applied=applied,
    )


def needs_of(
    header: Header, applied: AppliedSettings, info: RecordingInfo | None
) -> tuple[CalibrationNeed, ...]:
    instrument = instrument_named(header.format)
    noted = noted_channels(header, info)
    channels = tuple(_configured(each, applied, info, instrument) for each in noted)
    needs = instrument.calibration_needs(printable(header.instrument), channels)
    return header.needs if needs is None else needs


def _configured(
    channel: Channel, applied: AppliedSettings, info: RecordingInfo | None, instrument: Instrument
) -> Channel:
    given, assumed = dict(applied.channels.get(channel.name, {})), list(channel.assumed)
    if "sensor" in given:
        given["sensor"] = instrument.sensor_name(given["sensor"], channel) or None
    usual = {}
    if "component" in given:  # what was assumed of the old component is assumed of the new
        for name, angle in zip(
            ("azimuth_deg", "tilt_deg"), _USUAL_ANGLES[given["component"][1]], strict=True
        ):
            if name in assumed or getattr(channel, name) is None:
                usual[name] = angle
    return replace(
        channel,
        **(usual | given),
        lowpass_hz=channel.lowpass_hz
        or (info and info.lowpass_hz.get(channel.name))
        or applied.lowpass_hz,
        assumed=tuple(name for name in dict.fromkeys((*assumed, *usual)) if name not in given),
    )


def _position(recorded: Position, applied: AppliedSettings) -> Position:
    position = replace(recorded, **applied.position)
    if position.elevation_m is not None:
        return position
    return replace(position, elevation_m=0.0, assumed=("elevation_m",))


def with_supplements(
    metadata: TimestepMetadata, store: CalibrationStore
) -> tuple[TimestepMetadata, dict[str, Calibration]]:
    """With the calibrations and notes that are in force; also those newly used, by id."""
    in_use = metadata.recording_info
    info = store.recording_info(metadata.recording, in_use) if metadata.recording else None
    if info is not in_use:  # first, since notes may name a coil
        assert metadata.applied
        assert metadata.recorded
        metadata = with_settings(
            replace(metadata, recording_info=info), metadata.applied, metadata.recorded.folders
        )
    uses, added = [], {}
    for need in metadata.calibration_needs:
        use = metadata.calibration_for(need)
        content_id, calibration = store.choose(need, metadata.start_ns, use)
        if calibration and not (use and use.id == content_id):
            assert content_id
            added[content_id] = calibration
            use = CalibrationUse(
                id=content_id,
                key=calibration.key,
                channels=need.channels,
                source=calibration.source,
                time_ns=calibration.time_ns,
                points=calibration.points(),
                after_recording=False,
            )
        if use and content_id:
            uses.append(replace(use, after_recording=(use.time_ns or 0) > metadata.start_ns))
    return replace(metadata, calibrations=tuple(uses)), added


def differences(old: TimestepMetadata, new: TimestepMetadata) -> list[str]:
    """What has changed in effect, in the configuration's words."""
    before, after = _effects(old), _effects(new)
    return [
        f"{name} {_shown(before.get(name))} -> {_shown(after.get(name))}"
        for name in before | after
        if before.get(name) != after.get(name)
    ]


def _effects(metadata: TimestepMetadata) -> dict[str, object]:
    topography = metadata.applied and metadata.applied.topography_sha256
    return {
        "name": metadata.station,
        "survey": metadata.survey,
        "time_offset": metadata.time_corrections.time_offset_ns / SECOND,
        "spam_polarity": metadata.spam_polarity,
        **{name: value for name, value in asdict(metadata.position).items() if name != "assumed"},
        **{
            f"{channel.name}.{name}": getattr(channel, name)
            for channel in metadata.channels
            for name in (*_STORED_CHANNEL_SETTINGS, "scaling", "lowpass_hz")
        },
        **{f"metadata.{name}": value for name, value in metadata.settings.items()},
        "topography": topography and topography[:8],
    }


def _shown(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
