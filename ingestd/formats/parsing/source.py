"""An instrument file on disk: which state of it is meant, and the checksum of what was read."""

import hashlib
import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from ingestd.errors import (
    BadDataError,
    IngestdError,
    LimitError,
    SourceChangedError,
)
from ingestd.helper_threads import JobQueue
from ingestd.text import printable

BLOCK_BYTES = 1 << 20
WAIT = "Let the upload finish, or send the file again."
SEND_AGAIN = "Send the file again, or remove it if it is empty at the instrument too."
UNPACK = "Unpack the file and deliver its contents."


def signature_of(status: os.stat_result) -> int:
    """Changes whenever a file does, even if its writer puts the size and mtime back."""
    return hash((status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino))


class Source(Struct, frozen=True):
    """A file, or a member of a zip file. With a `signature`, only that state of it is read."""

    path: str
    signature: int | None = None
    member: str | None = None

    @property
    def location(self) -> str:
        return self.path if self.member is None else f"{self.path}/{self.member}"

    @property
    def name(self) -> str:
        return self.location.replace("\\", "/").rpartition("/")[2]


@contextmanager
def blaming(source: Source) -> Iterator[None]:
    """Name `source` in each of our errors that names no file yet."""
    try:
        yield
    except IngestdError as error:
        error.path = error.path or printable(source.location)
        raise


class SourceFile(io.FileIO):
    """A regular file that can hash what is read from it, and refuse oversized reads."""

    largest_read: int | None = None

    def __init__(self, source: Source) -> None:
        try:
            # Without O_NONBLOCK, opening a FIFO waits for a writer.
            super().__init__(source.path, opener=lambda p, f: os.open(p, f | os.O_NONBLOCK))
        except FileNotFoundError as error:
            raise SourceChangedError("there is no such file", "Check the path.") from error
        self.status = os.fstat(self.fileno())
        self.signature = source.signature or signature_of(self.status)
        self.checksum: Checksum | None = None
        if not stat.S_ISREG(self.status.st_mode):
            self.close()
            raise BadDataError("this is not a regular file", "Deliver the file itself.")

    def read(self, size: int | None = -1, /) -> bytes:
        if self.largest_read is not None and (size or 0) > self.largest_read:
            raise LimitError("the zip file lists too many members", UNPACK)
        data = super().read(-1 if size is None else size)
        if self.checksum:
            self.checksum.add(data)
        return data

    def require_unchanged(self) -> None:
        if signature_of(os.fstat(self.fileno())) != self.signature:
            raise SourceChangedError("the file changed while it was read", WAIT)


class Checksum:
    def __init__(self) -> None:
        self.size = self._handed_over = 0
        self._hash = hashlib.sha256()
        self._waiting: list[bytes] = []
        self._jobs = JobQueue(depth=8)

    def add(self, data: bytes) -> None:
        self.size += len(data)
        self._waiting += [data] if data else []
        if self.size - self._handed_over >= BLOCK_BYTES:  # less is not worth waking a thread
            self._jobs.submit(self._hash.update, b"".join(self._waiting))
            self._waiting, self._handed_over = [], self.size

    def hexdigest(self) -> str:
        self._jobs.finish()
        self._hash.update(b"".join(self._waiting))
        self._waiting = []
        return self._hash.hexdigest()
