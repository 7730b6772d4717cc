"""Who may write: one daemon for an archive, one writer for a station, and HDF5's own file lock."""

import errno
import fcntl
import os
import select
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ingestd.durable import make_folders
from ingestd.errors import ArchiveBusyError
from ingestd.model import Tick, no_tick
from ingestd.text import printable

_POLL_SECONDS = 0.005
_HELD: dict[Path, int] = {}
"""The archives whose daemon this process is, with the descriptor of each one's lock."""


def try_lock(descriptor: int, mode: int, seconds: float, tick: Tick = no_tick) -> bool:
    deadline = time.monotonic() + seconds
    while True:
        try:
            fcntl.flock(descriptor, mode | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() >= deadline:
                return False
            tick(0)
            select.select([], [], [], _POLL_SECONDS)  # time.sleep fails under libfaketime 0.9.10
        else:
            return True


@contextmanager
def _folder_lock(folder: Path, mode: int, seconds: float) -> Iterator[bool]:
    # Locking the folder itself needs no write access, and leaves no file to delete by mistake.
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield try_lock(descriptor, mode, seconds)
    finally:
        os.close(descriptor)


def _lock_archive(root: Path) -> int | None:
    descriptor = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    # The short wait outlasts the glance of `ingestd status`.
    if try_lock(descriptor, fcntl.LOCK_EX, 0.2):
        return descriptor
    os.close(descriptor)
    return None


@contextmanager
def daemon_lock(root: Path) -> Iterator[None]:
    make_folders(root)
    if (descriptor := _lock_archive(root)) is None:
        raise ArchiveBusyError(
            "another ingestd is already writing to this archive",
            "Stop it first, or choose another archive.",
            path=printable(root),
        )
    _HELD[root] = descriptor
    try:
        yield
    finally:
        os.close(_HELD.pop(root))


def held_folder(root: Path) -> os.stat_result:
    return os.fstat(_HELD[root]) if root in _HELD else os.stat(root)


def write_for_holder(root: Path, folder: os.stat_result) -> None:
    """For a daemon's helper, which must likewise stop writing once that folder has left."""
    if root not in _HELD:
        _HELD[root] = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
    if not os.path.samestat(held_folder(root), folder):
        raise OSError(errno.ENODEV, "the archive is no longer at this path", str(root))


def has_left(root: Path) -> bool:
    """Whether this process holds an archive that is no longer at its path."""
    try:
        return root in _HELD and not os.path.samestat(os.fstat(_HELD[root]), os.stat(root))
    except OSError:
        return True


def require_in_place(folder: Path) -> None:
    """Or a write would begin a second archive, unlocked, on the bare mount point."""
    for root in list(_HELD):
        if folder.is_relative_to(root) and has_left(root):
            raise OSError(errno.ENODEV, "the archive is no longer at this path", str(root))


def lock_successor(root: Path) -> bool:
    """Hold the folder that is at the path now, in place of the one that has left."""
    if (descriptor := _lock_archive(root)) is not None:
        os.dup2(descriptor, _HELD[root], inheritable=False)
        os.close(descriptor)
    return descriptor is not None


def daemon_is_running(root: Path) -> bool:
    with _folder_lock(root, fcntl.LOCK_SH, 0) as held:
        return not held


@contextmanager
def station_lock(folder: Path, tick: Tick = no_tick) -> Iterator[None]:
    """Held around every change to a station's files, by any thread or process."""
    while True:
        require_in_place(folder)
        make_folders(folder)
        with ExitStack() as stack:
            try:
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, descriptor)
                try_lock(descriptor, fcntl.LOCK_EX, float("inf"), tick)
                # Whoever held it may have moved the last file out, and removed the folder.
                is_there = os.path.samestat(os.fstat(descriptor), os.stat(folder))
            except FileNotFoundError:
                continue
            if is_there:
                yield
                return


@contextmanager
def station_locks(folders: Iterable[Path], tick: Tick) -> Iterator[None]:
    """Always in the same order, so that two holders never wait for each other."""
    with ExitStack() as stack:
        for folder in sorted({Path(os.path.realpath(folder)) for folder in folders}):
            stack.enter_context(station_lock(folder, tick))
        yield
