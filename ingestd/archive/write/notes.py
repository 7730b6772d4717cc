"""What the notes on a recording add to its header, and where they contradict it."""

from collections.abc import Iterator

from msgspec.structs import replace

from ingestd.archive.layout import TimestepMetadata
from ingestd.formats import instrument_named, stated_differences
from ingestd.model import Channel, Header, Position, RecordingInfo

_LONGEST_STATION_NAME = 40


def noted_channels(
    described: Header | TimestepMetadata, info: RecordingInfo | None
) -> Iterator[Channel]:
    if isinstance(described, Header):
        channels, headers = described.channels, described.original
    else:
        channels, headers = (described.recorded or described).channels, described.header
    for channel in channels:
        true = None
        if info and described.is_original:
            true = instrument_named(described.format).channel_at(headers[channel.name], info)
        if true and true.kind == channel.kind:  # if it was stored before its notes came, not itself
            noted = _noted(replace(true, lowpass_hz=channel.lowpass_hz), info, is_original=True)
            yield replace(noted, name=channel.name)
        else:
            yield _noted(channel, info, is_original=described.is_original)


def _noted(channel: Channel, info: RecordingInfo | None, *, is_original: bool) -> Channel:
    """An export was made from such notes, so only corrections count for it, where it is silent."""
    stated = info.channels.get(channel.name, {}) if info and (is_original or info.rank) else {}
    if not is_original:
        stated = {
            name: value
            for name, value in stated.items()
            if getattr(channel, name) is None or name in channel.assumed
        }
    assumed = tuple(name for name in channel.assumed if name not in stated)
    return replace(channel, **stated, assumed=assumed)


def noted_position(
    recorded: Position, info: RecordingInfo | None, *, is_original: bool
) -> Position:
    if not info:
        return recorded
    stated = {} if info.elevation_m is None else {"elevation_m": info.elevation_m}
    stated |= info.position
    overrules = is_original and info.rank
    return replace(
        recorded,
        **{
            name: value
            for name, value in stated.items()
            if overrules or getattr(recorded, name) is None
        },
    )


def recorded_name(info: RecordingInfo | None) -> str | None:
    name = info.names.get("station", "") if info else ""
    return (
        name[:_LONGEST_STATION_NAME].encode(errors="replace")[:120].decode(errors="ignore") or None
    )


def doubts_about_notes(metadata: TimestepMetadata) -> Iterator[tuple[str, str]]:
    """What the operator must decide, and how. `{amend}` stands for that command."""
    info, file = metadata.recording_info, instrument_named(metadata.format).info_file
    if not info:
        if metadata.is_original:
            yield f"no {file} has come, so dipoles and coils are unknown", f"Deliver the {file}."
        return
    if info.is_calibration_run:
        reason = f"{info.source.name} says that this is a calibration run, not a measurement"
        yield reason, "Take it out of reads with `ingestd withdraw`."
    if metadata.is_original:
        yield from _other_inputs(metadata, info)
    elif info.rank:
        yield from _contradictions(metadata, info)


def _other_inputs(metadata: TimestepMetadata, info: RecordingInfo) -> Iterator[tuple[str, str]]:
    for name, header in metadata.header.items():
        if (
            true := instrument_named(metadata.format).channel_at(header, info)
        ) and true.name != name:
            yield (
                f"by {info.source.name}, what was stored as {name} is {true.name}; it keeps its "
                "name, and takes that one's component, dipole and sensor",
                "Read these timesteps by component, such as Ex.",
            )


def _contradictions(metadata: TimestepMetadata, info: RecordingInfo) -> Iterator[tuple[str, str]]:
    assert metadata.applied
    source, settings = info.source.name, metadata.applied.channels
    for channel in metadata.channels:
        given = settings.get(channel.name, {})
        stated = {k: v for k, v in info.channels.get(channel.name, {}).items() if k not in given}
        noted = replace(channel, **stated)
        for text in stated_differences([noted], Position(), [channel], Position()):
            yield (
                f"{source} contradicts the export, which is believed: {text}",
                "If the first value is right, put it in the channel's settings, and run {amend}.",
            )
        if stated.get("reversed"):
            yield (
                f"{source} marks {channel.name} as inverted, which the export may have undone "
                "already; its sign is left alone",
                "If its phases are 180 degrees off, set the channel's reversed, and run {amend}.",
            )
    elsewhere = replace(
        metadata.position,
        **{k: v for k, v in info.position.items() if k not in metadata.applied.position},
    )
    for text in stated_differences([], elsewhere, [], metadata.position):
        yield (
            f"{source} contradicts the export, which is believed: {text}",
            "If the first value is right, put it in the station's settings, and run {amend}.",
        )
