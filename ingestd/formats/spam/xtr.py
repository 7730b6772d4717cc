"""SPAM `.XTR`: the older, line-based header of a RAW file."""

import functools
import re
from fractions import Fraction

from ingestd.clock import SECOND
from ingestd.errors import BadDataError, IncompleteError, IngestdError, LimitError
from ingestd.formats.parsing import WAIT, fields, limits, split_lines, whole_text
from ingestd.formats.spam.header import Column, SpamHeader, read_position, site_label
from ingestd.text import quoted

_SECTION = re.compile(r"\[([^\[\]]+)\]")
_ENTRY = re.compile(r"'([^'=]+)='(.*)")
# A string ends at a quote that a space follows, so that O'Brien stays one value.
_VALUE = re.compile(r"'(.*?)'(?!\S)|(\S+)")
_MODULE_SECTIONS = 2_000_000


@functools.lru_cache(maxsize=1024)  # a station's headers differ in a few lines
def _entry(line: str) -> tuple[str, tuple[str, ...]] | None:
    if not (entry := _ENTRY.fullmatch(line)):
        return None
    values = _VALUE.findall(entry[2])
    if any(bare.startswith("'") for _, bare in values):
        return None
    return entry[1].strip().upper(), tuple(text or bare for text, bare in values)


class _Sections:
    def __init__(self, text: str) -> None:
        self.entries: dict[str, dict[str, list[list[str]]]] = {}
        self.last = ""
        lines = split_lines(text)
        for number, line in enumerate(map(str.strip, lines), start=1):
            if len(line) > limits.TOKEN_BYTES // 16:
                raise LimitError("the line is too long", limits.REMEDY, place=f"line {number}")
            if line and not self._add(line):
                if number == len(lines) and line[0] in "'[":
                    raise IncompleteError("the header ends inside a line", WAIT)
                raise BadDataError(
                    f"expected a [SECTION] or a 'KEY=' entry, found {quoted(line)}",
                    fields.MEND,
                    place=f"line {number}",
                )

    def _add(self, line: str) -> bool:
        if line[0] == "[" and (section := _SECTION.fullmatch(line)):
            self.last = section[1].strip().upper()
            self.entries.setdefault(self.last, {})
            return True
        if not (entry := _entry(line)) or not self.last:
            return False
        self.entries[self.last].setdefault(entry[0], []).append(list(entry[1]))
        return True

    def rows(self, section: str, key: str, width: int = 0) -> list[list[str]]:
        rows = self.entries.get(section, {}).get(key, [])
        if any(len(row) < width for row in rows):
            raise self.lacking(section, f"{key}= in [{section}] has fewer than {width} values")
        return rows

    def one(self, section: str, key: str, width: int) -> list[str]:
        rows = self.rows(section, key, width)
        if not rows:
            raise self.lacking(section, f"[{section}] has no {key}= entry")
        if len(rows) > 1:
            raise BadDataError(f"[{section}] has {len(rows)} {key}= entries", "Keep the right one.")
        return rows[0]

    def counted(self, section: str, key: str, width: int) -> list[list[str]]:
        stated = fields.integer(self.one(section, "ITEMS", 1)[0], f"ITEMS= in [{section}]")
        if stated > limits.CHANNELS:
            raise LimitError(f"the header has more than {limits.CHANNELS} channels", limits.REMEDY)
        rows = self.rows(section, key, width)
        if len(rows) != stated or not rows:
            raise self.lacking(section, f"[{section}] announces {stated} items and has {len(rows)}")
        return rows

    def lacking(self, section: str, reason: str) -> IngestdError:
        """What is missing from the last section, or after it, may still arrive."""
        if section == self.last or section not in self.entries:
            return IncompleteError(reason, WAIT)
        return BadDataError(reason, fields.MEND)


def sampling_value(value: object, what: str) -> Fraction:
    """Negative means hertz, positive means seconds."""
    signed = fields.decimal(value, what)
    return fields.sample_rate(abs(signed), what, is_period=signed > 0)


def split_instant(seconds: object, microseconds: object, what: str) -> int:
    """The microseconds are a count, padded or not: `3200` is 0.0032 s."""
    micro = fields.integer(microseconds, f"the microseconds of {what}")
    if not 0 <= micro <= 1_000_000:
        raise BadDataError(f"{what} has {micro} microseconds", fields.MEND)
    return fields.checked_instant(fields.integer(seconds, what) * SECOND + micro * 1000, what)


def parse_xtr(data: bytes) -> SpamHeader:
    return _interpret(_Sections(whole_text(data)))


def xtr_of_entries(entries: dict[str, dict[str, list[list[str]]]]) -> SpamHeader:
    """From a header as it is stored."""
    sections = _Sections("")
    sections.entries, sections.last = entries, next(reversed(entries))
    return _interpret(sections)


def _interpret(sections: _Sections) -> SpamHeader:
    name, date = sections.one("FILE", "NAME", 4), sections.one("FILE", "DATE", 4)
    columns = _columns(sections)
    site = min(columns, key=lambda column: column.number).site

    def site_values(key: str) -> list[str | None]:
        rows = sections.rows("SITE", key, 2)
        row = next((r for r in rows if fields.integer(r[0], f"the index of {key}=") == site), [])
        return [*row[1:], None, None, None]

    notes: list[str] = []
    latitude, longitude, elevation = site_values("COORDS")[:3]
    stop_ns = split_instant(date[2], date[3], "the stop time")
    return SpamHeader(
        site=site_label(site_values("NAME")[0]),
        raw_name=name[0],
        rate=sampling_value(name[3], "the sampling value"),
        start_ns=split_instant(date[0], date[1], "the start time"),
        stop_ns=stop_ns if stop_ns >= SECOND else None,
        position=read_position(
            (latitude, longitude, elevation, site_values("DECLINATION")[0]), notes
        ),
        columns=columns,
        original={"xtr": sections.entries},
        rank=0,
        notes=notes,
    )


def _columns(sections: _Sections) -> list[Column]:
    names = {
        fields.integer(row[0], "a channel name's index"): row
        for row in sections.counted("CHANNAME", "NAME", 3)
    }
    columns = []
    for row in sections.counted("DATA", "CHAN", 8):
        number, site, name_index, declared = (
            fields.integer(row[place], f"value {place + 1} of CHAN=") for place in (0, 1, 2, 7)
        )
        if name_index not in names:
            raise BadDataError(f"column {number} refers to no name in [CHANNAME]", fields.MEND)
        dipole, azimuth, tilt, scaling = (
            fields.number(row[place], f"value {place + 1} of CHAN=") for place in (3, 4, 5, 6)
        )
        columns.append(
            Column(
                number=number,
                site=site,
                name=names[name_index][1],
                unit=names[name_index][2],
                dipole_m=dipole,
                azimuth_deg=azimuth,
                tilt_deg=tilt,
                scaling=scaling,
                modules=_modules(sections, number, declared),
            )
        )
    return columns


def _modules(sections: _Sections, column: int, declared: int) -> list[tuple[str, str]]:
    first = _MODULE_SECTIONS + 1000 * column
    own = [name for name in map(str, range(first, first + 10)) if name in sections.entries]
    rows = [sections.one(name, "MODULE", 3) for name in own]
    modules = [(row[0], row[2]) for row in rows]
    # Fewer than declared is no cut if the sensor is there, or if later columns have theirs.
    goes_on = sections.last.isdigit() and sections.last > str(first + 999)
    if len(modules) < declared and not goes_on and not any(use == "RESP" for _, use in modules):
        raise IncompleteError(f"column {column} has {len(modules)} of {declared} modules", WAIT)
    return modules
