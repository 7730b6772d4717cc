"""`ingestd inspect`."""

import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import click
import msgspec

from ingestd.archive import noted_channels
from ingestd.cli.options import json_option
from ingestd.cli.output import print_json, print_table, say
from ingestd.clock import iso, offset_ns
from ingestd.errors import IncompleteError, IngestdError
from ingestd.formats import (
    FileSet,
    Recording,
    Role,
    instrument_named,
    open_set,
    read_supplement,
    sets_at,
    supplement_kind,
)
from ingestd.inbox import Scanner
from ingestd.model import Calibration, Samples
from ingestd.signal import QualityMeter

_CHANNEL_COLUMNS = (
    *("name", "component", "dipole_m", "azimuth_deg", "sensor", "scaling"),
    *("samples", "minimum", "maximum", "mean", "std", "nonfinite"),
)


@click.command()
@click.argument(
    "files",
    metavar="FILE...",
    nargs=-1,
    required=True,
    type=click.Path(exists=True, readable=False, path_type=Path),
)
@json_option
def inspect(files: tuple[Path, ...], as_json: bool) -> None:
    """Describe instrument files, or explain their refusal.

    Each file is read whole, and nothing is stored. A folder stands for the instrument files in it.
    """
    reports: list[dict[str, Any]] = []
    for report in _reports(files):
        if not as_json:
            if reports:
                say()
            _print(dict(report))
        reports.append(report)
    verdicts = Counter(report["verdict"] for report in reports)
    if as_json:
        is_single = len(reports) == len(files) == 1 and not files[0].is_dir()
        print_json(reports[0] if is_single else reports)
    elif len(reports) != 1:
        say()
        say(
            ", ".join(f"{n} {verdict}" for verdict, n in verdicts.items()) or "No instrument files."
        )
    sys.exit(0 if set(verdicts) == {"taken"} else 1)


def _reports(files: tuple[Path, ...]) -> Iterator[dict[str, Any]]:
    """One for each set, however many of its members were named."""
    seen: set[str] = set()
    parts: set[str] = set()
    for given in files:
        is_folder = given.is_dir()
        for file in _files_in(given) if is_folder else [given]:
            if isinstance(file, dict):
                yield file
                continue
            if os.path.abspath(file) in parts:
                continue
            try:
                for found in sets_at(file, may_be_foreign=is_folder):
                    if found.key not in seen:
                        seen.add(found.key)
                        parts.update(each.location for each in found.parts)
                        yield _report(found)
            except IngestdError as error:
                yield _refusal(error)
            except OSError as error:
                reason = f"it cannot be read ({error.strerror})"
                yield _refusal(IngestdError(reason, "Check its permissions.", path=str(file)))


def _files_in(top: Path) -> Iterator[Path | dict[str, Any]]:
    """As the daemon would find them, with a report for each entry that it would skip."""
    for contents in sorted(Scanner(top, (), ()).walk(str(top)), key=lambda each: each.folder):
        yield from (Path(contents.folder, name) for name in sorted(contents.files))
        unlisted = {contents.folder: str(contents.error.strerror)} if contents.error else {}
        for path, reason in {**contents.skipped, **unlisted}.items():
            yield {"file": path, "verdict": "skipped", "reason": reason}
        if unread := contents.unread:
            details = {"reason": unread.reason, "remedy": unread.remedy or None}
            yield {"file": contents.folder, "verdict": "skipped", **details}


def _refusal(error: IngestdError) -> dict[str, Any]:
    verdict = "incomplete" if isinstance(error, IncompleteError) else "rejected"
    details = {"place": error.place or None, "reason": error.reason, "remedy": error.remedy}
    return {"file": error.path, "verdict": verdict, **details}


def _report(found: FileSet) -> dict[str, Any]:
    try:
        if found.claim.role is not Role.SUPPLEMENT:
            details = _recording(open_set(found))
        elif isinstance(item := read_supplement(found), Calibration):
            details = _calibration(item)
        else:
            details = {"kind": supplement_kind(found), **msgspec.structs.asdict(item)}
            del details["source"]
            details["content_sha256"] = item.content_id()
    except IngestdError as error:
        return _refusal(error)
    return {"file": found.main.location, "verdict": "taken", **details}


def _recording(recording: Recording) -> dict[str, Any]:
    meters: dict[str, QualityMeter] = defaultdict(QualityMeter)
    counts: dict[str, int] = defaultdict(int)
    segments = rows = end_ns = 0
    for item in recording.stream():
        if isinstance(item, Samples):
            meters[item.channel].add(item.values)
            counts[item.channel] += len(item.values)
            continue
        length = max(counts.values())
        end_ns = max(end_ns, item.start_ns + offset_ns(length, recording.header.rate))
        segments, rows = segments + 1, rows + length
        counts.clear()
    header, info, lacking = recording.header, recording.info, recording.lacking
    channels = tuple(noted_channels(header, info))
    needs = instrument_named(header.format).calibration_needs(header.instrument, channels)
    return {
        "kind": f"{header.format} recording",
        "station": header.instrument,
        "rate": float(header.rate),
        "start": iso(header.start_ns),
        "end": iso(end_ns),
        "segments": segments,
        "samples": rows,
        "latitude": header.position.latitude,
        "longitude": header.position.longitude,
        "calibrations": [need.keys[0] for need in (needs if info and needs else header.needs)],
        **(msgspec.structs.asdict(header.health) if header.health else {}),
        **({"may_grow": True} if lacking and (lacking.short or lacking.absent) else {}),
        "warnings": recording.notes,
        "channels": [
            {**msgspec.to_builtins(channel), **msgspec.to_builtins(meters[channel.name].finish())}
            for channel in channels
        ],
    }


def _calibration(calibration: Calibration) -> dict[str, Any]:
    return {
        "kind": f"{calibration.role} calibration",
        "calibration": calibration.key,
        "made": None if calibration.time_ns is None else iso(calibration.time_ns),
        "unit": calibration.unit,
        "static_gain": calibration.static_gain,
        "content_sha256": calibration.content_id(),
        "warnings": calibration.notes,
        "curves": [
            {
                "channel": curve.channel,
                "lowpass_hz": curve.lowpass_hz,
                "points": len(curve.frequency_hz),
                "lowest_hz": curve.frequency_hz[0],
                "highest_hz": curve.frequency_hz[-1],
            }
            for curve in calibration.curves
        ],
    }


def _print(report: dict[str, Any]) -> None:
    tables = [name for name in ("channels", "curves") if isinstance(report.get(name), list)]
    rows = report.pop(tables[0]) if tables else None
    for name, value in report.items():
        for each in _lines(msgspec.to_builtins(value)):
            if each is not None and each != {}:
                say(f"{name + ':':<14} {each}")
    if rows:
        titles = _CHANNEL_COLUMNS if "name" in rows[0] else tuple(rows[0])
        say()
        print_table(titles, ([_cell(row[title]) for title in titles] for row in rows))


def _lines(value: object) -> Iterable[object]:
    if isinstance(value, dict) and any(isinstance(each, dict) for each in value.values()):
        return (f"{name} {_pairs(each)}" for name, each in value.items())
    if isinstance(value, dict) and value:
        return [_pairs(value)]
    return value if isinstance(value, list | tuple) else [value]


def _pairs(values: dict[str, object]) -> str:
    return ", ".join(f"{name}={_cell(each)}" for name, each in values.items() if each is not None)


def _cell(value: object) -> object:
    return f"{value:.6g}" if isinstance(value, float) else value
