"""File operations that survive a power cut, given a disk that honours fsync."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ingestd.model import Tick, no_tick

TEMPORARY_SUFFIX = ".ingestd-new"
_COPY_BYTES = 4 << 20


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def make_folders(folder: Path) -> None:
    if not folder.is_dir():
        if folder.is_symlink():
            raise OSError(errno.ENOENT, "the link leads nowhere", str(folder))
        make_folders(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    rest = memoryview(data)
    while rest:
        written = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[written:], offset + written


def copy_bytes(source: int, target: int, size: int, tick: Tick = no_tick) -> None:
    for offset in range(0, size, _COPY_BYTES):
        wanted = min(_COPY_BYTES, size - offset)
        block = os.pread(source, wanted, offset)
        if len(block) != wanted:
            raise OSError(errno.EIO, "the file ended while it was being copied")
        write_all(target, block, offset)
        tick(0)


def temporary_path(path: Path) -> Path:
    return path.with_name(f".{path.name}{TEMPORARY_SUFFIX}")


@contextmanager
def replacing(path: Path) -> Iterator[int]:
    """A descriptor to fill. On a clean exit it becomes `path`, whole; otherwise it is removed."""
    temporary = temporary_path(path)
    descriptor = os.open(temporary, os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o666)
    try:
        yield descriptor
        os.fsync(descriptor)
        os.rename(temporary, path)
    except BaseException:
        with suppress(OSError):
            os.unlink(temporary)
        raise
    finally:
        os.close(descriptor)
    sync_folder(path.parent)


def save(path: Path, data: bytes) -> None:
    make_folders(path.parent)
    with replacing(path) as descriptor:
        write_all(descriptor, data, 0)
