"""A timestep's metadata, from its header, the settings and the stored calibrations."""

import time
from typing import NamedTuple

from msgspec.structs import replace

from ingestd import __version__
from ingestd.archive.layout import (
    CalibrationUse,
    Series,
    TimeCorrections,
    TimestepMetadata,
    TsertFile,
    as_attributes,
)
from ingestd.archive.write.calibration_store import CalibrationStore, date_merit, is_cut_copy
from ingestd.archive.write.frame_writer import WrittenFrame
from ingestd.clock import SECOND, iso
from ingestd.config import ChannelConfig, Config, StationConfig
from ingestd.formats import Recording
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    Channel,
    Header,
    Position,
    sha256_hex,
    to_json,
)
from ingestd.text import printable


class Placement(NamedTuple):
    """Whose data a recording is, and by how much its clock was off."""

    series: Series
    station: StationConfig
    settings_key: str
    """What `station` is, or would be, listed under in the configuration."""
    offset_ns: int


def describe(
    recording: Recording, frame: WrittenFrame, placement: Placement, config: Config
) -> TimestepMetadata:
    header, station = recording.header, placement.station
    start_ns = header.start_ns + placement.offset_ns
    samples = [header.instrument, str(header.rate), frame.info.checksums.recorded_segments]
    samples_sha256 = sha256_hex(to_json([samples, sorted(frame.received_sha256.items())]))
    by_name = sorted(header.channels, key=lambda channel: channel.name)
    is_scaled = any(channel.scaling is not None for channel in header.channels)
    polarity = station.spam_polarity or config.calibration.spam_polarity
    return TimestepMetadata(
        survey=placement.series.survey,
        station=placement.series.station,
        instrument=printable(header.instrument),
        format=header.format,
        sample_rate=float(header.rate),
        start=iso(start_ns),
        start_ns=start_ns,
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
        channels=tuple(_configured(channel, station) for channel in header.channels),
        position=_position(header, station),
        spam_polarity=polarity if is_scaled else None,
        time_corrections=TimeCorrections(
            scale=header.time_scale,
            stamp_ns=header.stamp_ns,
            leap_seconds=(header.stamp_ns - header.start_ns) // SECOND,
            time_offset_ns=placement.offset_ns,
        ),
        recording=header.recording,
        calibration_needs=header.needs,
        qc=frame.quality,
        warnings=tuple(map(printable, recording.notes)),
        settings=as_attributes({**config.metadata, **station.metadata}, printable),
        base=frame.info,
        samples_sha256=samples_sha256,
        # Only what the files say goes in, so that no change of settings makes old data look new.
        content_sha256=sha256_hex(to_json([samples_sha256, by_name, header.position])),
    )


def _configured(channel: Channel, station: StationConfig) -> Channel:
    settings = station.channels.get(channel.name, ChannelConfig())
    given = {
        name: value
        for name in ("component", "azimuth_deg", "tilt_deg", "dipole_m")
        if (value := getattr(settings, name)) is not None
    }
    assumed = tuple(name for name in channel.assumed if name not in given)
    return replace(channel, **given, lowpass_hz=station.lowpass_hz, assumed=assumed)


def _position(header: Header, station: StationConfig) -> Position:
    given = {
        name: value
        for name in ("latitude", "longitude", "elevation_m")
        if (value := getattr(station, name)) is not None
    }
    position = replace(header.position, **given)
    if position.elevation_m is None:
        return replace(position, elevation_m=0.0, assumed=("elevation_m",))
    return position


def supplement(
    metadata: TimestepMetadata, calibrations: CalibrationStore
) -> tuple[TimestepMetadata, dict[str, Calibration]]:
    """With the best that the store has for it; also the calibrations newly used, by id."""
    uses, added = [], {}
    for need in metadata.calibration_needs:
        use = metadata.calibration_for(need)
        found = calibrations.choose(need, metadata.start_ns)
        if found and (not use or _improves(*found, use, need, metadata.start_ns, calibrations)):
            content_id, calibration = found
            added[content_id] = calibration
            use = CalibrationUse(
                id=content_id,
                key=calibration.key,
                channels=need.channels,
                source=calibration.source,
                time_ns=calibration.time_ns,
                points=calibration.points(),
                after_recording=(calibration.time_ns or 0) > metadata.start_ns,
            )
        if use:
            uses.append(use)
    return _with_recording_info(replace(metadata, calibrations=tuple(uses)), calibrations), added


def supplement_in(
    tsert: TsertFile, metadata: TimestepMetadata, calibrations: CalibrationStore
) -> TimestepMetadata:
    """As `supplement`, with the calibrations newly used written to the file."""
    metadata, added = supplement(metadata, calibrations)
    for content_id, calibration in added.items():
        tsert.add_calibration(content_id, calibration)
    return metadata


def _improves(
    content_id: str,
    offered: Calibration,
    use: CalibrationUse,
    need: CalibrationNeed,
    start_ns: int,
    calibrations: CalibrationStore,
) -> bool:
    """So that the outcome does not depend on the order in which files arrived."""
    new, old = (
        (-need.keys.index(each.key), date_merit(each.time_ns, start_ns)) for each in (offered, use)
    )
    if new != old or content_id == use.id:
        return new > old
    # The same date means a correction. With no date, it may be a later recalibration.
    attached = calibrations.get(use.key, use.id)
    return bool(attached and (offered.time_ns is not None or is_cut_copy(attached, offered)))


def _with_recording_info(
    metadata: TimestepMetadata, calibrations: CalibrationStore
) -> TimestepMetadata:
    if metadata.recording_info or not metadata.recording:
        return metadata
    if not (info := calibrations.recording(metadata.recording)):
        return metadata
    position = metadata.position
    if "elevation_m" in position.assumed and info.elevation_m is not None:
        position = replace(position, elevation_m=info.elevation_m, assumed=())
    channels = tuple(
        replace(channel, lowpass_hz=info.lowpass_hz.get(channel.name, channel.lowpass_hz))
        for channel in metadata.channels
    )
    return replace(metadata, recording_info=info, position=position, channels=channels)
