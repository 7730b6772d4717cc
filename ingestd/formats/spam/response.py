"""SPAM `.RSP` and `.RSPX`: the response of one sensor."""

import functools
import os
import re
from datetime import UTC, datetime
from typing import Any

from ingestd.clock import from_datetime
from ingestd.errors import BadDataError, IncompleteError
from ingestd.formats.parsing import (
    WAIT,
    Source,
    blaming,
    child_text,
    fields,
    make_curve,
    parse_xml,
    read_small,
    split_lines,
    whole_text,
)
from ingestd.model import Calibration, SourceRecord
from ingestd.text import quoted

_NAME = re.compile(r"(.*?[^-])-*TYPE-(.+?)-ID-(\d+)", re.ASCII | re.IGNORECASE)
_RENAME = "Name the file as the header's module does: DEVICE-TYPE-xxxxxx-ID-nnnnnn.RSP."
_Rows = list[tuple[object, object, object]]


def _key(device: str, specification: str, serial: str) -> str:
    return f"response:{device.strip('- ')}:{specification}:{fields.serial(serial) or 0}".lower()


@functools.lru_cache(maxsize=256)
def response_keys(module: str) -> tuple[str, ...]:
    """A module's own key, then that of its broadband file, which merges the LF and HF curves."""
    name = _NAME.match(module.replace("\\", "/").rpartition("/")[2])
    if not name:
        return (f"response:{module.lower()}",)
    broadband = re.sub(r"_[LH]F$", "_BB", name[2], flags=re.IGNORECASE)
    return tuple(dict.fromkeys(_key(name[1], kind, name[3]) for kind in (name[2], broadband)))


def read_rsp(source: Source) -> Calibration:
    data, record = read_small(source)
    with blaming(source):
        # Nothing marks the end of this format, but `rsync --partial` marks what it left cut.
        if os.stat(source.path).st_mtime_ns == 0:
            raise IncompleteError("the file's time is 0, as after an interrupted rsync", WAIT)
        lines = split_lines(whole_text(data))
        rule = next((n for n, line in enumerate(lines) if line.strip().startswith("-----")), None)
        if rule is None:
            raise IncompleteError("the table of frequencies has not begun", WAIT)
        original: dict[str, Any] = {}
        for words in filter(None, (line.split(maxsplit=1) for line in lines[:rule])):
            value = "".join(words[1:]).strip()
            original[words[0]] = f"{original[words[0]]}\n{value}" if words[0] in original else value
        serial = re.search(r"no\.?:?\s*([0-9]+)", original.get("Info", ""))
        identity = (original.get("Manufacturer"), original.get("SensorType"), serial and serial[1])
        return _calibration(source, record, original, identity, _table(lines, rule))


def _table(lines: list[str], rule: int) -> _Rows:
    rows: _Rows = []
    widths: set[int] = set()
    for number, line in enumerate(lines[rule + 1 :], start=rule + 2):
        values = line.split()
        if not values or values[0].startswith("-----"):
            continue
        decimals = len(values[-1].partition(".")[2])
        if number == len(lines) and (len(values) < 3 or decimals < min(widths, default=0)):
            raise IncompleteError("the file ends inside a row", WAIT, place=f"line {number}")
        if len(values) == 2 and not rows:
            continue  # one variant puts two numbers of unknown meaning before the table
        if len(values) != 3:
            reason = f"expected frequency, amplitude and phase, found {quoted(line.strip())}"
            raise BadDataError(reason, fields.MEND, place=f"line {number}")
        widths.add(decimals)
        rows.append((values[0], values[1], values[2]))
    if len(rows) < 2:
        raise IncompleteError("the table has fewer than two rows", WAIT)
    return rows


def read_rspx(source: Source) -> Calibration:
    data, record = read_small(source)
    with blaming(source):
        root = parse_xml(data)
        original = {
            child.tag: (child.text or "").strip() for child in root if child.tag != "ResponseData"
        }
        rows: _Rows = [
            (point.get("Frequency"), point.get("Magnitude"), point.get("Phase"))
            for point in root.iter("ResponseData")
        ]
        device, kind, serial = (
            child_text(root, tag) for tag in ("SensorType", "SensorSpecification", "SensorId")
        )
        return _calibration(source, record, original, (device, kind, serial), rows)


def _calibration(
    source: Source,
    record: SourceRecord,
    original: dict[str, Any],
    identity: tuple[str | None, str | None, str | None],
    rows: _Rows,
) -> Calibration:
    notes = []
    device, specification, serial = identity
    # The name goes first: broadband files call themselves HF inside.
    if name := _NAME.match(source.name):
        key = _key(*name.groups())
        if serial and fields.serial(serial) != fields.serial(name[3]):
            notes.append(
                f"the name says serial {name[3]} and the content {quoted(serial)}; "
                "the name is believed"
            )
    elif device and specification and serial:
        key = _key(device, specification, serial)
    else:
        raise BadDataError("neither the name nor the content says which sensor this is", _RENAME)
    gain = fields.optional_number(original.get("StaticGain"), "StaticGain")
    if gain == 0:
        raise BadDataError("StaticGain is 0", fields.MEND)
    if gain is None:
        notes.append("there is no StaticGain, so the curve is kept but cannot calibrate")
    month = re.fullmatch(r"(19[7-9]\d|20\d\d)_(0[1-9]|1[0-2])", original.get("CalibrationDate", ""))
    made = datetime(int(month[1]), int(month[2]), 1, tzinfo=UTC) if month else None
    return Calibration(
        key=key,
        role="sensor",
        time_ns=from_datetime(made) if made else None,
        unit="unknown" if gain is None else original.get("Unit") or "mV/nT",
        static_gain=gain or 1.0,
        curves=(make_curve(rows, "the curve"),),
        original=original,
        source=record,
        notes=tuple(notes),
    )
