"""Where things lie in the archive folder, and what their names say."""

import os
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ingestd.clock import from_datetime, to_datetime
from ingestd.config import Period
from ingestd.errors import BadDataError
from ingestd.signal import Span
from ingestd.text import printable, quoted

STATE_FOLDER = ".ingestd"
CALIBRATION_FOLDER = ".calibrations"
DROPPED_SUFFIX = ".dropped"
_LONGEST_NAME = 120
_PERIOD_FORMATS = {"day": "%Y-%m-%d", "week": "%G-W%V", "month": "%Y-%m", "year": "%Y"}
_FILE_NAME = re.compile(
    r"(?P<station>.+)_(?P<rate>\d+(?:\.\d+)?)Hz_"
    r"(?P<period>\d{4}(?:-W\d\d|-\d\d(?:-\d\d)?)?)(?:_part(?P<part>[1-9]\d*))?\.h5"
)
# Beyond "/" and dots, these are what FAT and Windows shares refuse.
_UNSAFE = re.compile(r'[%/\\:*?"<>|]|^[. -]|[. ]$|(?<=\.)h(?=5$)')


def escape(name: str) -> str:
    """One harmless path component or HDF5 name, from which `unquote` gives the name back."""
    return _UNSAFE.sub(lambda unsafe: f"%{ord(unsafe[0]):02X}", printable(name)) or "%"


class Series(NamedTuple):
    """One station's data at one rate, spelled as in file names."""

    survey: str | None
    station: str
    rate: str

    @property
    def label(self) -> str:
        return f"{self.survey}/{self.station}" if self.survey else self.station

    def folder(self, root: Path) -> Path:
        names = [escape(name) for name in (self.survey, self.station) if name]
        if not self.station or any(len(name.encode()) > _LONGEST_NAME for name in names):
            raise BadDataError(
                f"{quoted(self.label)} is empty or too long to name a station",
                "Correct the header, or give the station a name in the configuration.",
            )
        return root.joinpath(*names)


class FileName(NamedTuple):
    station: str
    rate: str
    period: str
    part: int = 1

    def __str__(self) -> str:
        part = f"_part{self.part}" if self.part > 1 else ""
        return f"{escape(self.station)}_{self.rate}Hz_{self.period}{part}.h5"

    @classmethod
    def parse(cls, name: str) -> "FileName | None":
        found = _FILE_NAME.fullmatch(name.removesuffix(DROPPED_SUFFIX))
        if not found or not period_span(found["period"]):
            return None
        return cls(
            unquote(found["station"]), found["rate"], found["period"], int(found["part"] or 1)
        )


def period_label(instant_ns: int, period: Period) -> str:
    return to_datetime(instant_ns).strftime(_PERIOD_FORMATS[period])


def period_span(label: str) -> Span | None:
    """None if no such period exists."""
    try:
        if "W" in label:
            start = datetime.fromisocalendar(int(label[:4]), int(label[6:]), 1).replace(tzinfo=UTC)
            end = start + timedelta(weeks=1)
        else:
            year, month, day = map(int, f"{label}-1-1".split("-")[:3])
            start = datetime(year, month, day, tzinfo=UTC)
            end = (
                start.replace(year=year + 1),
                (start + timedelta(days=31)).replace(day=1),
                start + timedelta(days=1),
            )[label.count("-")]
    except (ValueError, OverflowError):
        return None
    return Span(from_datetime(start), from_datetime(end))


def station_folders(root: Path) -> Iterator[tuple[Path, list[str]]]:
    """Each folder of the archive that is not hidden, with the names of its files."""
    for folder, subfolders, names in os.walk(root, onerror=_raise_unless_absent):
        subfolders[:] = sorted(n for n in subfolders if not n.startswith(".") and n != "lost+found")
        yield Path(folder), sorted(names)


def _raise_unless_absent(error: OSError) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def archive_files(root: Path, suffixes: tuple[str, ...] = (".h5",)) -> list[Path]:
    if root.is_file():
        return [root]
    return [
        folder / name
        for folder, names in station_folders(root)
        for name in names
        if name.endswith(suffixes) and not name.startswith(".")
    ]
