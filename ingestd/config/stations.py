"""Which settings hold for a recording. Ingest, `amend` and the alerts all ask here."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from msgspec.structs import asdict

from ingestd.config.schema import ChannelConfig, Config, Section, StationConfig, StationSettings
from ingestd.model import Channel


class ResolvedStation(NamedTuple):
    survey: str | None
    name: str
    settings: StationSettings
    """Of all its sections and epochs together. Channels are listed by their recorded names."""
    sections: tuple[str, ...]
    """The keys under `stations` that apply."""
    channel_keys: tuple[tuple[str, str], ...]
    """Each section and key under its `channels` that names one of the channels."""


def named_folders(config: Config, folders: Sequence[str]) -> dict[str, str]:
    """The survey and the station that the folders below an inbox stand for."""
    levels = zip(config.inbox.folder_levels, folders, strict=False)
    return {level: name for level, name in levels if name}


def resolve_station(
    config: Config,
    instrument: str,
    folders: Sequence[str],
    instant_ns: int,
    channels: Sequence[Channel] = (),
    recorded_name: str | None = None,
) -> ResolvedStation:
    """The folder's section, its epochs, the serial's section, its epochs: the later one wins.

    `instant_ns` is the recording's start in UTC, before any `time_offset`.
    """
    named = named_folders(config, folders)
    padded_otherwise = [key for key in config.stations if _is_same_number(key, instrument)]
    keys = (named.get("station"), *padded_otherwise, instrument)
    sections = tuple(dict.fromkeys(key for key in keys if key and key in config.stations))
    layers: list[StationSettings] = []
    for key in sections:
        epochs = sorted(config.stations[key].epochs, key=lambda epoch: epoch.start or 0)
        layers += [config.stations[key], *(epoch for epoch in epochs if epoch.holds(instant_ns))]
    given: dict[str, Any] = {}
    metadata: dict[str, Any] = {}
    for layer in layers:
        given |= {k: v for k, v in _given(layer).items() if k in StationSettings.__struct_fields__}
        metadata |= layer.metadata
    entries = [item for layer in layers for item in layer.channels.items()]
    name_of = _channel_finder(entries, channels)
    merged: dict[str, dict[str, Any]] = {}
    for key, each in entries:
        merged[name_of(key) or key] = merged.get(name_of(key) or key, {}) | _given(each)
    by_name = {name: ChannelConfig(**values) for name, values in merged.items()}
    found_keys = (
        (s, key) for s in sections for key in channel_keys(config.stations[s]) if name_of(key)
    )
    settings = StationSettings(**{**given, "metadata": metadata, "channels": by_name})
    typed = recorded_name if config.inbox.use_recorded_names else None
    return ResolvedStation(
        settings.survey or named.get("survey") or config.archive.survey,
        settings.name or named.get("station", typed or instrument),
        settings,
        sections,
        tuple(found_keys),
    )


def _is_same_number(key: str, instrument: str) -> bool:
    return key != instrument and key.isdigit() and key.lstrip("0") == instrument.lstrip("0")


def _given(section: Section) -> dict[str, Any]:
    return {name: value for name, value in asdict(section).items() if value is not None}


def channel_keys(station: StationConfig) -> list[str]:
    return sorted({key for each in (station, *station.epochs) for key in each.channels})


def _channel_finder(
    entries: list[tuple[str, ChannelConfig]], channels: Sequence[Channel]
) -> Callable[[str], str | None]:
    """A key names a channel as reads do: by its recorded name, else by its component."""
    by_name = {channel.name.lower(): channel.name for channel in reversed(channels)}
    configured = {
        by_name[key.lower()]: each.component
        for key, each in entries
        if each.component and key.lower() in by_name
    }
    recorded = {c.name: c.component for c in channels if c.component and c.name not in configured}
    by_component = {component.lower(): name for name, component in (recorded | configured).items()}
    names = {**by_component, **by_name, **{channel.name: channel.name for channel in channels}}
    return lambda key: names.get(key) or names.get(key.lower())
