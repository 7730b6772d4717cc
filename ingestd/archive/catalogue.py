"""The manifests of an archive's files, read once and kept until a file changes."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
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
    short_hash,
)
from ingestd.archive.transaction import changing, commit_signature, creating, snapshot
from ingestd.clock import rate_label
from ingestd.errors import DamagedFileError
from ingestd.model import Origin, Tick, no_tick
from ingestd.text import printable

_SUFFIXES = (".h5", f".h5{DROPPED_SUFFIX}")


class ArchiveFile(NamedTuple):
    """An archive file, or what retention left of one. A damaged one has an empty manifest."""

    path: Path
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


class Located(NamedTuple):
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


class Catalogue:
    """Safe to share between threads. `report` hears of each damaged file once."""

    def __init__(
        self, root: Path, report: Callable[[DamagedFileError], None] = lambda _damage: None
    ) -> None:
        self._root, self._report = root, report
        self._files: dict[Path, ArchiveFile] = {}
        self._loaded = False
        self._lock = threading.RLock()

    def everything(self, tick: Tick = no_tick, *, fresh: bool = False) -> list[ArchiveFile]:
        with self._lock:
            if fresh or not self._loaded:
                paths = archive_files(self._root, _SUFFIXES)
                for path in {*paths, *self._files}:
                    tick(0)
                    self._refresh_or_report(path)
                self._loaded = True
            return list(self._files.values())

    def expire(self) -> None:
        self._loaded = False

    def _refresh_or_report(self, path: Path) -> None:
        try:
            self.refresh(path)
        except OSError as error:  # one unreadable file must not stop every station
            if not is_fault_of_the_file(error):
                raise
            reason = f"the file cannot be read ({error.strerror})"
            self._report(DamagedFileError(reason, "Check the disk.", path=printable(path)))

    def of_series(self, series: Series) -> list[ArchiveFile]:
        """As they are now, oldest first. Needs the station's lock, if they are to stay so."""
        folder = series.folder(self._root)
        prefix = str(FileName(series.station, series.rate, "")).removesuffix(".h5")
        names = [n for n in os.listdir(folder) if n.startswith(prefix) and n.endswith(_SUFFIXES)]
        files = [file for name in names if (file := self.refresh(folder / name)) and file.name]
        return sorted(files, key=lambda file: file.name or ())

    def refresh(self, path: Path) -> ArchiveFile | None:
        with self._lock:
            try:
                signature = commit_signature(path)
            except FileNotFoundError:
                self._files.pop(path, None)
                return None
            if path not in self._files or self._files[path].signature != signature:
                try:
                    self._remember(path, signature, *_read(path))
                except DamagedFileError as error:
                    self.mark_damaged(path, error)
            return self._files[path]

    def _remember(
        self, path: Path, signature: int, manifest: Manifest, series: Series | None
    ) -> None:
        with self._lock:
            name = FileName.parse(path.name)
            self._files[path] = ArchiveFile(path, name, signature, manifest, series)

    def mark_damaged(self, path: Path, error: DamagedFileError) -> None:
        """Leave the file alone from now on, unless someone replaces it."""
        with self._lock:
            # What it was known to hold is forgotten, so that those sets can be stored again.
            name, signature = FileName.parse(path.name), commit_signature(path)
            self._files[path] = ArchiveFile(path, name, signature, Manifest(), damaged=error)
        self._report(error)

    @contextmanager
    def writing(
        self, path: Path, reader_wait: float, tick: Tick, *, new: bool = False
    ) -> Iterator[TsertFile]:
        """A transaction whose outcome the catalogue learns. Needs the station's lock."""
        known = None if new else self.refresh(path)
        try:
            with creating(path) if new else changing(path, reader_wait, tick) as tsert:
                if known and known.usable:
                    tsert.offer(known.manifest)
                yield tsert
                series = known.series if known else tsert.site().series
        except DamagedFileError as error:
            if not new:
                self.mark_damaged(path, error)
            raise
        self._remember(path, commit_signature(path), tsert.manifest, series)

    def from_origin(self, origin: Origin, tick: Tick = no_tick) -> list[Located]:
        """All that was ever stored of one recording, under any station."""
        wanted = short_hash(printable(origin.instrument)), origin.stamp_ns
        rate, found = rate_label(origin.rate), []
        for known in self.everything(tick):
            may_hold = not known.name or known.name.rate == rate
            if may_hold and known.manifest.stamped(*wanted) and (file := self.refresh(known.path)):
                found += [Located(file, entry) for entry in file.manifest.stamped(*wanted)]
        return found
