"""Reading a RAW's header, and judging whether the two belong together."""

import re
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from ingestd.clock import SECOND, iso, rate_label, to_datetime
from ingestd.errors import BadDataError, IncompleteError, IngestdError
from ingestd.formats.parsing import (
    Source,
    blaming,
    limits,
    open_source,
    read_small,
    same_rate,
    stated_differences,
)
from ingestd.formats.spam.header import SpamHeader, describe_channels
from ingestd.formats.spam.raw import Event, read_layout
from ingestd.formats.spam.xtr import parse_xtr, xtr_of_entries
from ingestd.formats.spam.xtrx import parse_xtrx
from ingestd.model import Origin, SourceRecord
from ingestd.text import quoted

NAMED_SITE = re.compile(r"(\d{4})_", re.ASCII)
_NAMED_START = re.compile(r"_D(\d{7})_T(\d{6})", re.ASCII | re.IGNORECASE)
_LOGGERS_NAME = re.compile(r"\d{4}_LP\d", re.ASCII | re.IGNORECASE)


def _read(source: Source) -> tuple[SpamHeader, SourceRecord]:
    data, record = read_small(source, limits.HEADER_BYTES)
    with blaming(source):
        is_xml = re.search(r"\.xtrx[^.]*(\.gz|\.zip)?$", source.name, re.IGNORECASE)
        return (parse_xtrx if is_xml else parse_xtr)(data), record


def read_header(
    sources: tuple[Source, ...],
) -> tuple[SpamHeader, dict[Source, SourceRecord], list[str]]:
    """From the first source; also returns the files that were used, and where the others differ.

    An XTRX has no scaling values. Where an XTR beside it states others than are assumed, they hold.
    """
    header, record = _read(sources[0])
    used, differences = {sources[0]: record}, []
    for source in sources[1:]:
        try:
            other, other_record = _read(source)
            theirs = describe_channels(other.columns)
        except (BadDataError, IncompleteError):
            continue
        ours = describe_channels(header.columns)
        if found := stated_differences(
            theirs.values(), other.position, ours.values(), header.position
        ):
            differences.append(
                f"{source.name} disagrees with {sources[0].name}: {', '.join(found)}"
            )
        stated = {n: c.scaling for n, c in theirs.items() if c.kind == "electric"}
        if header.rank == 1 and any(
            ours[n].scaling != stated[n] for n in stated.keys() & ours.keys()
        ):
            columns = [replace(c, scaling=stated.get(c.number)) for c in header.columns]
            original = {**header.original, **other.original}
            header = replace(header, columns=columns, original=original, rank=header.rank + 1)
            used[source] = other_record
    return header, used, differences


def stored_header(original: dict[str, Any]) -> SpamHeader:
    if "xtrx" in original:
        return parse_xtrx(original["xtrx"].encode("utf-8-sig", "replace"))
    return xtr_of_entries(original["xtr"])


def header_by_content(data: Source, candidates: tuple[Source, ...]) -> Source | None:
    """The one header that fits a RAW, where only one of the two was renamed."""
    with open_source(data) as reader:
        layout = read_layout(reader)
    first, fitting = layout.events[0], []
    for candidate in candidates:
        try:
            header, _ = _read(candidate)
        except IngestdError:
            continue
        # A RAW that still has the logger's name is only waiting for its own header.
        may_be_its = _names(header, data.name) or not _LOGGERS_NAME.match(data.name)
        if (
            may_be_its
            and (header.start_ns, len(header.columns)) == (first.start_ns, layout.columns)
            and _same_rate(header, first)
            and (len(layout.events) > 1 or header.stated_rows() in (None, first.rows))
        ):
            fitting.append((header.rank, header.site, candidate))
    if len({site for _, site, _ in fitting}) != 1:
        return None
    return max(fitting, key=lambda fit: fit[0])[2]


def origin_of(source: Source) -> Origin:
    header, _ = _read(source)
    return Origin(header.site, header.rate, header.start_ns)


def _names(header: SpamHeader, name: str) -> bool:
    named = (header.raw_name or "").replace("\\", "/").rpartition("/")[2]
    return named.lower() == re.sub(r"\.(gz|zip)$", "", name.lower())


def _same_rate(header: SpamHeader, event: Event) -> bool:
    # It is not certain that a RAW marks hertz with a minus sign, so a positive value may be either.
    value = event.sampling_value
    return same_rate(abs(value), header.rate) or same_rate(value, 1 / header.rate)


def require_same_start(header: SpamHeader, first: Event) -> None:
    """A header left from another recording must not put these samples at that one's time."""
    if first.start_ns and abs(first.start_ns - header.start_ns) > SECOND:
        raise IncompleteError(
            f"the RAW starts at {iso(first.start_ns)}, and its header at {iso(header.start_ns)}",
            "Deliver this RAW's own header. If the header is right, `ingestd salvage` goes by it.",
        )


def disagreements(header: SpamHeader, first: Event, name: str) -> Iterator[str]:
    """Where the RAW, or its name, says otherwise than the header, which is believed."""
    if abs(first.start_ns - header.start_ns) > SECOND / header.rate / 2:
        yield f"the RAW starts at {iso(first.start_ns)} and the header at {iso(header.start_ns)}"
    if not _same_rate(header, first):
        rate = rate_label(header.rate)
        yield f"the RAW's sampling value is {first.sampling_value} and the header says {rate} Hz"
    if header.raw_name and not _names(header, name):
        yield f"the file is called {quoted(name)} and the header names {quoted(header.raw_name)}"
    site, start = NAMED_SITE.match(name), _NAMED_START.search(name)
    if site and header.site and site[1] != header.site:
        yield f"the name says site {site[1]} and the header {quoted(header.site)}"
    near = (to_datetime(header.start_ns + slack * SECOND) for slack in (0, -1, 1))
    if start and start[1] + start[2] not in (f"{moment:%Y%j%H%M%S}" for moment in near):
        yield f"the name says day {start[1]} at {start[2]} and the header {iso(header.start_ns)}"
