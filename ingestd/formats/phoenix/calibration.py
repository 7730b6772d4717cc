"""Phoenix `*.rxcal.json` and `*.scal.json`: receiver and coil calibrations."""

import re
from typing import Any

from ingestd.errors import BadDataError
from ingestd.formats.parsing import (
    EXPORT_AGAIN,
    Source,
    blaming,
    fields,
    leap_seconds,
    load_document,
    make_curve,
    read_small,
)
from ingestd.model import Calibration, Curve
from ingestd.text import quoted

BINARY = "a binary Phoenix calibration", "Export it as JSON with EMpower, and deliver that."
"""What it is, and what to do."""
BINARY_MARKS = (b"\x05\x06\x00\x01", b"\x06\x06\x00\x01")
# A file does not say which filter a curve belongs to: only the model and the order do.
_USUAL_FILTERS = (10_000.0, 1000.0, 100.0, 10.0)
_FILTERS_HZ = {
    "MTU-2C": _USUAL_FILTERS,
    "MTU-5C": _USUAL_FILTERS,
    "MTU-8A": _USUAL_FILTERS,
    "RXU-8A": _USUAL_FILTERS,
    "MTU-5D": (17_800.0, 10_000.0, 1000.0, 10.0),
}


def read_phoenix_calibration(source: Source) -> Calibration:
    data, record = read_small(source)
    with blaming(source):
        if data.startswith(BINARY_MARKS):
            raise BadDataError(f"this is {BINARY[0]}, whatever its name says", BINARY[1])
        original = load_document(data)
        header = _object(original, "the document")
        file_type = str(header.get("file_type")).strip().lower().replace("_", " ")
        if file_type not in ("receiver calibration", "sensor calibration"):
            raise BadDataError(f"file_type is {quoted(header.get('file_type'))}", EXPORT_AGAIN)
        is_receiver = file_type.startswith("receiver")
        notes: list[str] = []
        serial = _serial(header, "inst_serial" if is_receiver else "sensor_serial", source, notes)
        if note := fields.unknown_version(header.get("file_version"), newest=1):
            notes.append(note)
        curves = _curves(header, notes, is_receiver=is_receiver)
        if note := fields.miscount(header.get("num_channels"), len(_array(header, "cal_data"))):
            notes.append(note)
        if not curves or (not is_receiver and len(curves) > 1):
            raise BadDataError(f"a {file_type} cannot have {len(curves)} curves", EXPORT_AGAIN)
        return Calibration(
            key=f"{'receiver' if is_receiver else 'coil'}:{serial}",
            role="receiver" if is_receiver else "sensor",
            time_ns=_time_ns(header),
            unit="V/V" if is_receiver else "mV/nT",
            static_gain=1.0,
            curves=curves,
            original={key: value for key, value in original.items() if key.lower() != "cal_data"},
            source=record,
            notes=tuple(dict.fromkeys(notes)),
        )


def _object(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise BadDataError(f"{what} is not a JSON object", EXPORT_AGAIN)
    return {key.lower(): item for key, item in value.items()}


def _array(holder: dict[str, Any], *keys: str) -> list[Any]:
    value = next((holder[key] for key in keys if key in holder), None)
    if not isinstance(value, list):
        raise BadDataError(f"{keys[0]} is missing or not an array", EXPORT_AGAIN)
    return value


def _serial(header: dict[str, Any], key: str, source: Source, notes: list[str]) -> str:
    named = re.match(r"(\d+)_", source.name, re.ASCII)
    if header.get(key) in (None, ""):
        if not named:
            raise BadDataError(f"neither {key} nor the name gives a serial", fields.MEND)
        notes.append(f"the header has no {key}; the name's serial is used")
        return fields.serial(named[1]) or "0"
    stated = fields.serial(header[key])
    if named and fields.serial(named[1]) != stated:
        notes.append(
            f"the name says serial {named[1]} and the header {quoted(stated)}; "
            "the header is believed"
        )
    return stated or "0"


def _time_ns(header: dict[str, Any]) -> int | None:
    if header.get("timestamp_utc") is not None:
        return fields.instant_ns(header["timestamp_utc"], "timestamp_utc")
    if header.get("timestamp_gps") is not None:
        stamp_ns = fields.instant_ns(header["timestamp_gps"], "timestamp_gps")
        return leap_seconds.current_table().to_utc_ns(stamp_ns)
    return None


def _curves(header: dict[str, Any], notes: list[str], *, is_receiver: bool) -> tuple[Curve, ...]:
    model = str(header.get("instrument_type")).strip().upper()
    curves: list[Curve] = []
    for entry in _array(header, "cal_data"):
        channel = _object(entry, "an entry of cal_data")
        tag = str(channel.get("tag")).strip().upper()
        if any(curve.channel == tag for curve in curves):
            raise BadDataError(f"channel {quoted(tag)} appears twice", EXPORT_AGAIN)
        responses = _array(channel, "chan_data")
        _check_count(channel, "num_of_responses", len(responses), f"channel {quoted(tag)}")
        filters = _FILTERS_HZ.get(model, ()) if is_receiver else ()
        labelled = len(filters) == len(responses)
        if is_receiver and not labelled:
            notes.append(
                f"the low-pass filters of a {quoted(model)} with {len(responses)} curves a channel "
                "are unknown, so the curves are unlabelled"
            )
        for index, response in enumerate(responses):
            what = f"curve {index + 1} of {quoted(tag)}"
            curves.append(
                make_curve(
                    _rows(_object(response, what), what),
                    what,
                    # A coil's tag is only the input it was plugged into for the calibration.
                    channel=tag if is_receiver else None,
                    lowpass_hz=filters[index] if labelled else None,
                )
            )
    return tuple(curves)


def _rows(response: dict[str, Any], what: str) -> list[tuple[object, object, object]]:
    columns = [
        _array(response, *keys) for keys in (("freq_hz", "freq"), ("magnitude",), ("phs_deg",))
    ]
    if len({len(column) for column in columns}) != 1:
        raise BadDataError(f"the arrays of {what} differ in length", EXPORT_AGAIN)
    _check_count(response, "num_records", len(columns[0]), what)
    return list(zip(*columns, strict=True))


def _check_count(holder: dict[str, Any], key: str, found: int, what: str) -> None:
    if holder.get(key) is not None and fields.integer(holder[key], key) != found:
        raise BadDataError(f"{what} has {found} entries, but {key} is {holder[key]}", EXPORT_AGAIN)
