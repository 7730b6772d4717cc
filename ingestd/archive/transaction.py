"""Opening an archive file: as a consistent snapshot to read, or to change it all or not at all.

docs/guarantees.md gives the order of the writes, and what a crash between any two leaves.
"""

import errno
import fcntl
import os
import stat
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import h5py

from ingestd import durable
from ingestd.archive.atomic import Overlay, Patch, journal, try_lock
from ingestd.archive.damage import is_refusal_to_read, names_bad_bytes
from ingestd.archive.layout import RESTORE, TsertFile
from ingestd.errors import DamagedFileError
from ingestd.formats import signature_of
from ingestd.model import Tick, no_tick
from ingestd.text import printable

# Version 1.8 brings checksummed metadata and large attributes; PyTables cannot read the latest.
_LIBVER = ("v108", "v110")
_SUPERBLOCK = struct.Struct("<8sBBBBQQQ")
_READER_PATIENCE_SECONDS = 30


def committed_size(descriptor: int) -> int:
    """Where the file ends according to its superblock. Anything beyond was never committed."""
    head = os.pread(descriptor, _SUPERBLOCK.size, 0).ljust(_SUPERBLOCK.size, b"\0")
    magic, version, _, _, _, _, _, end = _SUPERBLOCK.unpack(head)
    if magic != b"\x89HDF\r\n\x1a\n" or version != 2:
        raise DamagedFileError("the file does not begin as an ingestd archive file does", RESTORE)
    if end > (size := os.fstat(descriptor).st_size):
        raise DamagedFileError(f"the file is cut short, at {size} of {end} bytes", RESTORE)
    return int(end)


def commit_signature(path: Path) -> int:
    """Differs after every commit, even one within the same tick of the file's clock."""
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
    try:
        status = os.fstat(descriptor)
        head = os.pread(descriptor, _SUPERBLOCK.size, 0) if stat.S_ISREG(status.st_mode) else b""
    finally:
        os.close(descriptor)
    return hash((signature_of(status), *head))  # the hash of bytes differs between processes


@contextmanager
def _blaming(path: Path, overlays: list[Overlay], *, writing: bool = False) -> Iterator[None]:
    """Tell a failing disk from a damaged file, and both from an error of ours or a library's."""
    try:
        yield
    except Exception as error:
        for overlay in overlays:
            overlay.raise_error()
        if isinstance(error, DamagedFileError):
            error.path = error.path or printable(path)
        elif is_refusal_to_read(error):
            if writing and not names_bad_bytes(error):
                _read_what_commits_extend(path)  # or else the call was at fault
                raise
            reason = f"HDF5 cannot read the file ({error})"
            raise DamagedFileError(reason, RESTORE, path=printable(path)) from error
        raise


def _read_what_commits_extend(path: Path) -> None:
    with snapshot(path) as tsert:
        tsert.read_outline()


def _open_regular(path: Path, flags: int) -> int:
    descriptor = os.open(path, flags | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise DamagedFileError("this is not a regular file", RESTORE, path=printable(path))
    return descriptor


@contextmanager
def snapshot(
    path: Path, *, from_disk: bool = False, mended: Sequence[Patch] = ()
) -> Iterator[TsertFile]:
    """The file as of its last commit, whatever is being written and even before recovery.

    `mended` bytes are read in place of the file's own.
    """
    descriptor = _open_regular(path, os.O_RDONLY)
    overlays: list[Overlay] = []
    try:
        if not try_lock(descriptor, fcntl.LOCK_SH, _READER_PATIENCE_SECONDS):
            raise OSError(errno.EBUSY, "another program has the file open for writing", str(path))
        if from_disk:
            os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
        with _blaming(path, overlays):
            # A living writer holds the lock as long as its journal exists, so this one's is dead.
            undo = journal.read(path, descriptor)
            whole = os.fstat(descriptor).st_size if mended else None
            size = undo.committed if undo else whole or committed_size(descriptor)
            overlays.append(Overlay(descriptor, size, undo.patches if undo else mended))
            with h5py.File(overlays[0], "r") as file:
                yield TsertFile.existing(file, overlays[0].raise_error)
            overlays[0].raise_error()
    finally:
        os.close(descriptor)


@contextmanager
def creating(path: Path) -> Iterator[TsertFile]:
    """A new file, which gets its name only once it is whole. Needs the station's lock."""
    if os.path.lexists(path):
        raise FileExistsError(errno.EEXIST, "the file has appeared meanwhile", str(path))
    with durable.replacing(path) as descriptor:
        overlay = Overlay(descriptor, 0)
        with overlay, h5py.File(overlay, "w", libver=_LIBVER) as file:
            yield TsertFile.new(file, overlay.raise_error)
        overlay.raise_error()
        os.ftruncate(descriptor, overlay.size)


@contextmanager
def changing(path: Path, reader_wait: float, tick: Tick = no_tick) -> Iterator[TsertFile]:
    """Commits on a clean exit; on any other, the file is as it was. Needs the station's lock."""
    descriptor = _open_regular(path, os.O_RDWR)
    overlays: list[Overlay] = []
    try:
        with _blaming(path, overlays, writing=True):
            journal.roll_back(path, descriptor)
            overlay = Overlay(descriptor, committed_size(descriptor))
            overlays.append(overlay)
            with overlay, h5py.File(overlay, "r+", libver=_LIBVER) as file:
                yield TsertFile.existing(file, overlay.raise_error)
            overlay.raise_error()
        os.ftruncate(descriptor, max(overlay.size, overlay.committed))
        os.fsync(descriptor)
        if try_lock(descriptor, fcntl.LOCK_EX, reader_wait, tick):
            _commit_in_place(path, descriptor, overlay)
        else:
            _commit_to_copy(path, descriptor, overlay, tick)
    except BaseException:
        # What cannot be undone now is undone by the next writer; readers see past it meanwhile.
        with suppress(OSError, DamagedFileError):
            journal.roll_back(path, descriptor)
            if overlays and overlays[0].size > overlays[0].committed:
                os.ftruncate(descriptor, committed_size(descriptor))
        raise
    finally:
        os.close(descriptor)


def _commit_in_place(path: Path, descriptor: int, overlay: Overlay) -> None:
    changes = overlay.changes()
    journal.write(path, descriptor, overlay.committed, overlay.size, changes)
    journal.apply(descriptor, changes)
    journal.remove(path)  # the commit point
    if overlay.size < overlay.committed:  # or recovery would take the rest for a crash's tail
        with suppress(OSError):
            os.ftruncate(descriptor, overlay.size)


def _commit_to_copy(path: Path, descriptor: int, overlay: Overlay, tick: Tick) -> None:
    """A reader will not let go. It keeps the old file, and a changed copy takes over the name."""
    status = os.fstat(descriptor)
    with durable.replacing(path) as copy:
        with suppress(PermissionError):
            os.fchmod(copy, stat.S_IMODE(status.st_mode))
            os.fchown(copy, status.st_uid, status.st_gid)
        durable.copy_bytes(descriptor, copy, overlay.size, tick)
        journal.apply(copy, overlay.held)
    with suppress(OSError):
        os.ftruncate(descriptor, overlay.committed)
