"""Tidying up after a crash."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ingestd.archive.atomic import journal, station_lock
from ingestd.archive.layout import FileName, station_folders
from ingestd.archive.transaction import committed_size, snapshot
from ingestd.durable import TEMPORARY_SUFFIX
from ingestd.errors import DamagedFileError
from ingestd.model import Tick, no_tick


class Recovered(NamedTuple):
    path: Path
    action: str


def recover(root: Path, tick: Tick = no_tick) -> Iterator[Recovered]:
    errors = []  # one folder's fault must not keep the others from being recovered
    for folder, names in station_folders(root):
        if folder != root and names:
            try:
                with station_lock(folder, tick):
                    yield from recover_folder(folder)
            except OSError as error:
                errors.append(error)
    if errors:
        raise errors[0]


def recover_folder(folder: Path) -> Iterator[Recovered]:
    """Needs the station's lock. Foreign and damaged files are not touched."""
    for name in sorted(os.listdir(folder)):
        path = folder / name
        if name.startswith(".") and name.endswith(TEMPORARY_SUFFIX):
            os.unlink(path)
            yield Recovered(folder / name[1 : -len(TEMPORARY_SUFFIX)], "unfinished file removed")
        elif name.startswith(".") and name.endswith(f".h5{journal.SUFFIX}"):
            owner = folder / name[1 : -len(journal.SUFFIX)]
            yield Recovered(owner, _roll_back(owner))
        elif name.endswith(".h5") and FileName.parse(name) and _cut_tail(path):
            yield Recovered(path, "uncommitted tail cut")


def _roll_back(path: Path) -> str:
    if not path.is_file():
        journal.remove(path)
        return "journal dropped"
    with path.open("r+b") as file:
        return journal.roll_back(path, file.fileno()) or "journal dropped"


def _cut_tail(path: Path) -> bool:
    if not path.is_file() or not os.access(path, os.W_OK):
        return False
    try:
        with path.open("rb") as file:
            size = committed_size(file.fileno())
        if size == path.stat().st_size:
            return False
        with snapshot(path) as tsert:
            tsert.manifest  # noqa: B018 (proves that the superblock can be believed)
    except DamagedFileError:
        return False
    os.truncate(path, size)
    return True
