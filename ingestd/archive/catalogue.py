"""The manifests of an archive's files, read once and kept until a file changes."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ingestd.archive.damage import is_fault_of_the_file
from ingestd.archive.layout import (
    DROPPED_SUFFIX,
    RESTORE,
    Entry,
    FileName,
    Manifest,
    Series,
    TsertFile,
    archive_files,
    instrument_hash,
    unreadable_folder,
)
from ingestd.archive.transaction import changing, commit_signature, creating, snapshot
from ingestd.clock import rate_label
from ingestd.errors import DamagedFileError
from ingestd.model import Origin, Tick, no_tick
from ingestd.signal import Span
from ingestd.text import printable

_SUFFIXES = (".h5", f".h5{DROPPED_SUFFIX}")


class ArchiveFile(NamedTuple):
    """An archive file, or what retention left of one. A damaged one has an empty manifest."""

    path: Path
    place: str
    """Its path within the archive, which holds when the archive is moved."""
    name: FileName | None
    signature: int
    manifest: Manifest
    series: Series | None = None
    """As the file itself says. None if it was dropped or is damaged."""
    damaged: DamagedFileError | None = None

    @property
    def dropped(self) -> bool:
        return self.path.name.endswith(DROPPED_SUFFIX)

    @property
    def usable(self) -> bool:
        return not self.damaged and not self.dropped


News = dict[Path, ArchiveFile | None]
"""None for a file that has gone."""


class Located(NamedTuple):
    """A timestep, by its latest row."""

    file: ArchiveFile
    entry: Entry


def tombstone_bytes(manifest: Manifest) -> bytes:
    return manifest.checksum() + manifest.rows.tobytes()


def read_manifest(path: Path) -> Manifest:
    return _read(path)[0]


def _read(path: Path) -> tuple[Manifest, Series | None]:
    if not path.name.endswith(DROPPED_SUFFIX):
        with snapshot(path) as tsert:
            return tsert.manifest, tsert.site().series
    data = path.read_bytes()
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        raise DamagedFileError("the list of dropped data is damaged", RESTORE, path=printable(path))
    return Manifest.from_bytes(data[32:]), None


class Marks:
    """How far some job has come in each file, so that it need not look at a timestep twice."""

    def __init__(self, table: MutableMapping[str, str]) -> None:
        self._table = table

    def unseen(self, file: ArchiveFile, circumstances: str = "") -> list[int]:
        """The timesteps changed since `set`. All of them, if the circumstances are others."""
        mark, _, then = self._table.get(file.place, "").partition("/")
        keys: list[int] = file.manifest.keys_changed_since(
            mark if then == circumstances else None
        ).tolist()
        return keys

    def set(self, file: ArchiveFile, circumstances: str = "") -> None:
        if self._table.get(file.place) != (mark := f"{file.manifest.mark()}/{circumstances}"):
            self._table[file.place] = mark

    def keep_only(self, files: Iterable[ArchiveFile]) -> None:
        for place in self._table.keys() - {file.place for file in files}:
            del self._table[place]


class Catalogue:
    """Safe to share between threads. `report` hears of each damaged file once."""

    def __init__(
        self, root: Path, report: Callable[[DamagedFileError], None] = lambda _damage: None
    ) -> None:
        self.root, self._report = root, report
        self._files: dict[Path, ArchiveFile] = {}
        self.unreadable: dict[Path, DamagedFileError] = {}
        """The folders that the last look could not list."""
        self.changes_from_outside = 0
        self._being_written: set[Path] = set()
        self._loaded = False
        self._lock = threading.RLock()

    def everything(self, tick: Tick = no_tick, *, fresh: bool = False) -> list[ArchiveFile]:
        with self._lock:
            if fresh or not self._loaded:
                unreadable: dict[Path, OSError] = {}
                paths = archive_files(self.root, _SUFFIXES, unreadable.__setitem__)
                self.changes_from_outside += unreadable.keys() != self.unreadable.keys()
                self.unreadable = {
                    p: unreadable_folder(p, error) for p, error in unreadable.items()
                }
                for path in filter(self.is_out_of_reach, list(self._files)):
                    del self._files[path]
                for path in {*paths, *self._files}:
                    tick(0)
                    self._refresh_or_report(path)
                self._loaded = True
            return list(self._files.values())

    def news_for(self, told: dict[Path, ArchiveFile]) -> News:
        """For another process's catalogue, which knows what `told` has; and will know this too."""
        files = {file.path: file for file in self.everything()}
        news: News = dict.fromkeys(told.keys() - files.keys())
        news |= {path: file for path, file in files.items() if told.get(path) is not file}
        told.clear()
        told.update(files)
        return news

    def hear(self, news: News, told: dict[Path, ArchiveFile], *, is_all: bool) -> None:
        """What is no longer true is read from the file. `is_all`: there is no other to look for."""
        with self._lock:
            self._loaded |= is_all
            for path, file in news.items():
                with suppress(OSError):
                    if file and file.signature == commit_signature(path):
                        known = self._files.get(path)
                        is_said = known and known.damaged and known.signature == file.signature
                        self._files[path] = told[path] = known if known and is_said else file
                        if file.damaged and not is_said:
                            self._report(file.damaged)
                        continue
                self._refresh_or_report(path)

    def is_out_of_reach(self, path: Path) -> bool:
        return any(map(path.is_relative_to, self.unreadable))

    def expire(self) -> None:
        self._loaded = False

    def _refresh_or_report(self, path: Path) -> None:
        try:
            self.refresh(path)
        except OSError as error:  # one unreadable file must not stop every station
            if not is_fault_of_the_file(error):
                raise
            self._files.pop(path, None)
            reason = f"the file cannot be read ({error.strerror})"
            self._report(DamagedFileError(reason, "Check the disk.", path=printable(path)))

    def of_series(self, series: Series) -> list[ArchiveFile]:
        """As they are now, oldest first. Needs the station's lock, if they are to stay so."""
        folder = series.folder(self.root)
        prefix = str(FileName(series.station, series.rate, "")).removesuffix(".h5")
        names = [
            n
            for n in (os.listdir(folder) if folder.is_dir() else ())
            if n.startswith(prefix) and n.endswith(_SUFFIXES)
        ]
        files = [file for name in names if (file := self.refresh(folder / name)) and file.name]
        return sorted(files, key=lambda file: file.name or ())

    def refresh(self, path: Path) -> ArchiveFile | None:
        with self._lock:
            # Its tail is growing, and its last commit is the one that is known.
            if path in self._being_written and path in self._files:
                return self._files[path]
            try:
                signature = commit_signature(path)
            except FileNotFoundError:
                self.changes_from_outside += bool(self._files.pop(path, None))
                return None
            if path not in self._files or self._files[path].signature != signature:
                self.changes_from_outside += 1
                try:
                    self._remember(path, signature, *_read(path))
                except DamagedFileError as error:
                    self.mark_damaged(path, error)
            return self._files[path]

    def _remember(
        self,
        path: Path,
        signature: int,
        manifest: Manifest,
        series: Series | None,
        damaged: DamagedFileError | None = None,
    ) -> None:
        with self._lock:
            place, name = os.path.relpath(path, self.root), FileName.parse(path.name)
            self._files[path] = ArchiveFile(path, place, name, signature, manifest, series, damaged)

    def mark_damaged(self, path: Path, error: DamagedFileError) -> None:
        """Leave the file alone from now on, unless someone replaces it."""
        with self._lock:
            # What it was known to hold is forgotten, so that those sets can be stored again.
            self._remember(path, commit_signature(path), Manifest(), None, error)
        self._report(error)

    @contextmanager
    def writing(
        self, path: Path, reader_wait: float, tick: Tick, *, new: bool = False
    ) -> Iterator[TsertFile]:
        """A transaction whose outcome the catalogue learns. Needs the station's lock."""
        known = None if new else self.refresh(path)
        self._being_written.add(path)
        try:
            with creating(path) if new else changing(path, reader_wait, tick) as tsert:
                if known and known.usable:
                    tsert.offer(known.manifest)
                yield tsert
                series = known.series if known else tsert.site().series
        except DamagedFileError as error:
            if not new and error.path == printable(path):
                self.mark_damaged(path, error)
            raise
        else:
            self._remember(path, commit_signature(path), tsert.manifest, series)
        finally:
            self._being_written.discard(path)

    @contextmanager
    def reading(self, path: Path) -> Iterator[TsertFile]:
        """A snapshot. Damage that it meets makes writers leave the file alone."""
        try:
            with snapshot(path) as tsert:
                if (known := self._files.get(path)) and known.usable:
                    tsert.offer(known.manifest)
                yield tsert
        except DamagedFileError as error:
            if error.path == printable(path):
                self.mark_damaged(path, error)
            raise

    def locate(self, path: Path, key: int) -> Located | None:
        """The timestep as it is now, if the file still holds it."""
        file = self.refresh(path)
        is_held = file and file.usable and key in file.manifest.held
        return Located(file, file.manifest.timestep(key)) if file and is_held else None

    def from_origin(self, origin: Origin, tick: Tick = no_tick) -> list[Located]:
        """The timesteps, under any station, that begin with a recording's stamp."""
        instant = Span(origin.stamp_ns, origin.stamp_ns + 1)
        found = self.recorded_during(
            instrument_hash(origin.instrument, origin.is_original),
            rate_label(origin.rate),
            instant,
            tick,
        )
        return [each for each in found if each.entry.stamp_ns == origin.stamp_ns]

    def recorded_during(
        self, instrument: int, rate: str, stamps: Span, tick: Tick = no_tick
    ) -> list[Located]:
        """An instrument's timesteps, under any station and in any state, that meet these stamps."""
        for is_fresh in (False, True):
            found, has_moved = [], False
            for known in self.everything(tick, fresh=is_fresh):
                may_hold = not known.name or known.name.rate == rate
                if may_hold and (keys := known.manifest.recorded_during(instrument, stamps)):
                    file = self.refresh(known.path)
                    now = file.manifest.recorded_during(instrument, stamps) if file else []
                    found += [Located(file, file.manifest.timestep(key)) for key in now if file]
                    has_moved |= not set(keys) <= set(now) or bool(file and file.manifest.leaving)
            if not has_moved:  # or another process has put it into a file that is not yet known
                break
        return sorted(
            found,
            key=lambda each: (not self.is_in_place(each.file), each.file.path, each.entry.key),
        )

    def is_in_place(self, file: ArchiveFile) -> bool:
        """False for a copy that someone has left in the archive, under another name or folder."""
        name, series = file.name, file.series
        if not name or not series:
            return False
        return (name.station, name.rate, file.path.parent) == (
            series.station,
            series.rate,
            series.folder(self.root),
        )
