"""Where things lie in the archive folder, and what their names say."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ingestd.clock import from_datetime, to_datetime
from ingestd.config import Period
from ingestd.errors import BadDataError, DamagedFileError
from ingestd.signal import Span
from ingestd.text import printable, quoted

STATE_FOLDER = ".ingestd"
SOUNDING_FOLDER = ".soundings"
CALIBRATION_FOLDER = ".calibrations"
DROPPED_SUFFIX = ".dropped"
DAMAGED_SUFFIX = "damaged"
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


def station_folders(
    root: Path, on_unreadable: Callable[[Path, OSError], None] | None = None
) -> Iterator[tuple[Path, list[str]]]:
    """Each folder of the archive that is not hidden, with the names of its files.

    A link to a folder elsewhere is followed. A folder that cannot be listed stops no other.
    """
    waiting, real_root, seen = [root], Path(os.path.realpath(root)), set[Path]()
    while waiting:
        folder, below, names = waiting.pop(), [], []
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    may_be_folder = entry.is_symlink() and not os.path.isfile(entry)
                    if not (may_be_folder or entry.is_dir(follow_symlinks=False)):
                        names.append(entry.name)
                    elif not entry.name.startswith(".") and entry.name != "lost+found":
                        below.append(folder / entry.name)
        except OSError as error:
            if isinstance(error, FileNotFoundError) and not os.path.islink(folder):
                continue
            if folder == root:
                raise
            if on_unreadable:
                on_unreadable(folder, error)
            continue
        yield folder, sorted(names)
        for each in sorted(below, reverse=True):
            if os.path.islink(each):
                real = Path(os.path.realpath(each))
                if any(
                    real.is_relative_to(o) or o.is_relative_to(real) for o in (real_root, *seen)
                ):
                    continue  # it would show files twice
                seen.add(real)
            waiting.append(each)


def archive_files(
    root: Path,
    suffixes: tuple[str, ...] = (".h5",),
    on_unreadable: Callable[[Path, OSError], None] | None = None,
) -> list[Path]:
    if root.is_file():
        return [root]
    return [
        folder / name
        for folder, names in station_folders(root, on_unreadable)
        for name in names
        if name.endswith(suffixes) and not name.startswith(".")
    ]


def unreadable_folder(folder: Path, error: OSError) -> DamagedFileError:
    reason = f"the folder cannot be read ({error.strerror})"
    return DamagedFileError(reason, "Check its permissions, link or disk.", path=printable(folder))


def holds_an_archive(folder: Path) -> bool:
    """As opposed to being absent, or a bare mount point."""
    return (folder / STATE_FOLDER).is_dir() or (folder.is_dir() and bool(archive_files(folder)))


def last_write(root: Path) -> float | None:
    with suppress(OSError):
        return max((path.stat().st_mtime for path in archive_files(root)), default=None)
    return None


def kept_aside(path: Path) -> list[Path]:
    """The damaged files that `repair` has replaced by this one."""
    return sorted(path.parent.glob(f"{glob.escape(path.name)}.*{DAMAGED_SUFFIX}"))
