"""Phoenix `recmeta.json`: the receiver's own notes on a recording."""

import re
from typing import Any

from ingestd.clock import to_datetime
from ingestd.errors import BadDataError
from ingestd.formats.parsing import Source, blaming, fields, load_document, read_small
from ingestd.model import RecordingInfo

_FIRST_PUNCTUAL_FIRMWARE = 2


def read_recmeta(source: Source) -> RecordingInfo:
    data, record = read_small(source)
    with blaming(source):
        document = load_document(data)
        receiver = _lookup(document, "instid")
        if receiver is None:
            raise BadDataError("instid is missing", "Copy recmeta.json from the receiver again.")
        # Recording ids spell the GPS stamp as if it were Unix time.
        start = to_datetime(fields.instant_ns(_lookup(document, "start"), "start"))
        firmware = _lookup(document, "sw_version")
        major = re.match(r"v?(\d{1,6})\.", str(firmware), re.ASCII)
        channels = _lookup(document, "chconfig", "chans")
        return RecordingInfo(
            recording=f"{str(receiver).strip()}_{start:%Y-%m-%d-%H%M%S}",
            lowpass_hz={
                str(_lookup(channel, "tag")).upper(): fields.number(channel["lp"], "lp")
                for channel in (channels if isinstance(channels, list) else ())
                if _lookup(channel, "lp")
            },
            firmware=None if firmware is None else str(firmware),
            stamps_may_be_early=bool(major and int(major[1]) < _FIRST_PUNCTUAL_FIRMWARE),
            elevation_m=fields.optional_number(_lookup(document, "timing", "gps_alt"), "gps_alt"),
            source=record,
            instrument=str(receiver).strip(),
        )


def _lookup(value: Any, *keys: str) -> Any:
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value
