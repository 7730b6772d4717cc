"""Phoenix `recmeta.json`, the receiver's notes on a recording; and EMpower's corrected copy."""

import re
from typing import Any

from ingestd.clock import to_datetime
from ingestd.errors import BadDataError
from ingestd.formats.parsing import Source, blaming, fields, limits, load_document, read_small
from ingestd.model import RecordingInfo

_FIRST_PUNCTUAL_FIRMWARE = 2
_NAMES = {
    "station": "Station_Name",
    "survey": "Survey_Name",
    "operator": "Operator",
    "company": "Company_Name",
    "notes": "Notes",
}
# Each azimuth is that of a pair's first channel. The second lies 90 degrees clockwise of it.
_PAIRS = {"E_Azimuth": ("E1", "E2"), "H1_Azimuth": ("H1", "H2"), "H4_Azimuth": ("H4", "H5")}
_POSITION = {
    "latitude": ("lat", 90),
    "longitude": ("lon", 360),
    "elevation_m": ("elev", 12_000),
    "declination_deg": ("Declination", 360),
}
_LONGEST_NAME = 1000


def recording_id(serial: str, start_stamp_ns: int) -> str:
    """The GPS stamp is spelled as if it were Unix time."""
    return f"{serial}_{to_datetime(start_stamp_ns):%Y-%m-%d-%H%M%S}"


def read_recmeta(source: Source) -> RecordingInfo:
    data, record = read_small(source)
    with blaming(source):
        document = load_document(data)
        if (receiver := _lookup(document, "instid")) is None:
            raise BadDataError("instid is missing", "Copy recmeta.json from the receiver again.")
        serial, firmware = str(receiver).strip(), _lookup(document, "sw_version")
        major = re.match(r"v?(\d{1,6})\.", str(firmware), re.ASCII)
        channels = {
            str(_lookup(each, "tag")).upper(): each for each in _list(document, "chconfig", "chans")
        }
        layout, stop = _lookup(document, "layout"), _lookup(document, "stop")
        is_corrected = "empower" in source.name.lower() or _is_on(
            _lookup(layout, "isEMpowerFormat")
        )
        return RecordingInfo(
            recording=recording_id(serial, fields.instant_ns(_lookup(document, "start"), "start")),
            lowpass_hz={
                tag: fields.number(channel["lp"], "lp")
                for tag, channel in channels.items()
                if _lookup(channel, "lp")
            },
            firmware=None if firmware is None else str(firmware),
            stamps_may_be_early=bool(major and int(major[1]) < _FIRST_PUNCTUAL_FIRMWARE),
            elevation_m=fields.optional_number(_lookup(document, "timing", "gps_alt"), "gps_alt"),
            source=record,
            instrument=serial,
            rank=int(is_corrected),
            inputs=_inputs(document, channels),
            channels={
                tag: stated
                for tag, channel in channels.items()
                if (stated := _stated(tag, channel, layout))
            },
            position=_position(layout),
            names={
                name: text[:_LONGEST_NAME]
                for name, key in _NAMES.items()
                if (text := str(_lookup(layout, key) or "").strip())
            },
            burst_period_seconds=fields.optional_number(
                _lookup(document, "decimation", "version_1", "period") or None, "period"
            ),
            is_calibration_run=str(_lookup(document, "calibration", "type")).lower() != "none",
            as_of=None if stop is None else str(stop),
        )


def _inputs(document: Any, channels: dict[str, Any]) -> dict[str, str]:
    mapping = _list(document, "channel_map", "mapping")
    tags = {
        str(fields.integer(_lookup(each, "idx"), "idx")): str(_lookup(each, "tag")).strip().upper()
        for each in mapping
    }
    if not len(mapping) == len(tags) == len(set(tags.values())) <= limits.CHANNELS:
        raise BadDataError("channel_map names an input or a channel twice", fields.MEND)
    switches = {number: _lookup(channels.get(tag), "on") for number, tag in tags.items()}
    return {n: tag for n, tag in tags.items() if switches[n] is None or _is_on(switches[n])}


def _stated(tag: str, channel: Any, layout: Any) -> dict[str, Any]:
    stated: dict[str, Any] = {}
    if tag.startswith("E"):
        arms = (_lookup(channel, key) for key in ("length1", "length2"))
        length = sum(abs(fields.optional_number(arm, f"a length of {tag}") or 0) for arm in arms)
        stated["dipole_m"] = round(length, 6) or None
    else:
        serial = _lookup(channel, "serial") or _lookup(layout, f"{tag}_Serial")
        stated["sensor"] = fields.serial(serial) or None
    for key, pair in _PAIRS.items():
        if tag in pair and (first := fields.optional_number(_lookup(layout, key), key)) is not None:
            stated["azimuth_deg"] = (first + 90 * pair.index(tag)) % 360
    stated["reversed"] = _is_on(_lookup(channel, "polInv")) or None
    return {name: value for name, value in stated.items() if value is not None}


def _position(layout: Any) -> dict[str, float]:
    position = {
        name: fields.coordinate(value, key, bound)
        for name, (key, bound) in _POSITION.items()
        if (value := _lookup(layout, key)) not in (None, "")
    }
    has_place = position.get("latitude") or position.get("longitude")
    unset = () if has_place else ("latitude", "longitude")
    return {name: value for name, value in position.items() if name not in unset}


def _is_on(switch: Any) -> bool:
    return str(switch).strip().lower() in ("1", "1.0", "true")


def _list(value: Any, *keys: str) -> list[Any]:
    found = _lookup(value, *keys)
    return found if isinstance(found, list) else []


def _lookup(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
