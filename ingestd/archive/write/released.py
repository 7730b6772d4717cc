"""Timesteps that 1.0.0 stored. It kept no history, and mixed settings into the headers."""

from collections.abc import Sequence
from typing import Any

from msgspec.structs import replace

from ingestd.archive.layout import (
    AppliedSettings,
    AsRecorded,
    Change,
    TimestepMetadata,
    TsertFile,
    configured_topography,
)
from ingestd.config import Config, resolve_station
from ingestd.errors import IngestdError
from ingestd.formats import instrument_named
from ingestd.model import Channel, Position

_CHANNEL_SETTINGS = ("component", "azimuth_deg", "tilt_deg", "dipole_m")
_POSITION_SETTINGS = ("latitude", "longitude", "elevation_m")


def read_metadata(tsert: TsertFile, key: int) -> TimestepMetadata:
    """Of a timestep's `base`, with `recorded`, `applied` and `history` filled in."""
    return completed(tsert, key, tsert.metadata(tsert.manifest.timestep(key)))


def completed(tsert: TsertFile, key: int, metadata: TimestepMetadata) -> TimestepMetadata:
    if metadata.applied:
        return metadata
    earlier = tsert.manifest.revisions(key) if metadata.revision > 1 else {}
    revisions = (*(tsert.metadata(earlier[n]) for n in range(1, metadata.revision)), metadata)
    return completed_from(revisions, configured_topography(tsert))


def completed_from(
    revisions: Sequence[TimestepMetadata], topography_sha256: str | None
) -> TimestepMetadata:
    """The last of them."""
    if (metadata := revisions[-1]).applied:
        return metadata
    channels, position = _as_recorded(metadata)
    info = metadata.recording_info
    lowpass_hz = (
        c.lowpass_hz for c in metadata.channels if not info or c.name not in info.lowpass_hz
    )
    expected = (
        replace(position, elevation_m=info.elevation_m)
        if info and position.elevation_m is None
        else position
    )
    settings = {
        stored.name: _overridden(stored, recorded, _CHANNEL_SETTINGS)
        for stored, recorded in zip(metadata.channels, channels, strict=True)
    }
    applied = AppliedSettings(
        survey=metadata.survey,
        station=metadata.station,
        time_offset_ns=metadata.time_corrections.time_offset_ns,
        lowpass_hz=next(lowpass_hz, None),
        spam_polarity=metadata.spam_polarity,
        position=_overridden(metadata.position, expected, _POSITION_SETTINGS),
        channels={name: given for name, given in settings.items() if given},
        metadata=metadata.settings,
        topography_sha256=topography_sha256,
    )
    history = tuple(
        Change(
            action="stored" if each.revision == 1 else "revised",
            time=each.stored_at,
            revision=each.revision,
            content=each.content_sha256,
            reason=f"from {each.sources[0].name}",
        )
        for each in revisions
    )
    recorded = AsRecorded(channels=channels, position=position, folders=None)
    return replace(metadata, recorded=recorded, applied=applied, history=history)


def _as_recorded(metadata: TimestepMetadata) -> tuple[tuple[Channel, ...], Position]:
    try:
        reread = instrument_named(metadata.format).reread_header(metadata.header, metadata.channels)
    except IngestdError:
        reread = None
    return reread or (metadata.channels, metadata.position)


def _overridden(
    stored: Channel | Position, recorded: Channel | Position, names: tuple[str, ...]
) -> dict[str, Any]:
    return {
        name: getattr(stored, name)
        for name in names
        if name not in stored.assumed
        and (name in recorded.assumed or getattr(stored, name) != getattr(recorded, name))
    }


def is_of_first_release(metadata: TimestepMetadata) -> bool:
    """Whether 1.0.0 stored every revision. Later releases note where each one lay."""
    return not any(change.place for change in metadata.history)


def likely_folders(metadata: TimestepMetadata, config: Config) -> list[tuple[str, ...]]:
    """Where the set may have lain, going by its names. A folder that left no trace is empty."""
    own = resolve_station(config, metadata.instrument, (), metadata.own_start_ns)
    naming = [
        key
        for key, section in config.stations.items()
        if section.name == metadata.station and key not in own.sections
    ]
    if own.settings.name == metadata.station:
        naming = [""]
    elif metadata.station in config.stations or not naming:
        naming.insert(0, metadata.station)
    return [
        tuple(
            {"survey": metadata.survey, "station": station}.get(level) or ""
            for level in config.inbox.folder_levels
        )
        for station in naming
    ]
