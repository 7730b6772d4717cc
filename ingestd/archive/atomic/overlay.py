"""The file object that HDF5 works through. It keeps HDF5 off the committed bytes."""

import os
import threading
from collections.abc import Iterable
from queue import SimpleQueue
from typing import Any, NamedTuple

from ingestd.durable import write_all

_COMPARED_BYTES = 1024
_WRITEBACK_BYTES = 4 << 20


class Patch(NamedTuple):
    offset: int
    data: bytes


class Overlay:
    """Writes past `committed` go to disk. Earlier ones are held, and laid over every read.

    HDF5 can crash after a failed write, so none ever fails: the first error is kept in `error`,
    and from then on everything is held.
    """

    def __init__(self, descriptor: int, committed: int, held: Iterable[Patch] = ()) -> None:
        self._descriptor = descriptor
        self._position = 0
        self._syncing: threading.Thread | None = None
        self._sync_wishes: SimpleQueue[bool] = SimpleQueue()
        self.committed = self.size = self._written_back = committed
        self.held = list(held)
        self.error: OSError | None = None

    def raise_error(self) -> None:
        if self.error:
            raise self.error

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def read(self, size: int) -> bytes:
        buffer = bytearray(size)
        self.readinto(buffer)
        return bytes(buffer)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        start, end = self._position, self._position + len(target)
        count = 0
        try:
            while start + count < min(end, self.size) and (
                more := os.preadv(self._descriptor, [target[count:]], start + count)
            ):
                count += more
        except OSError as error:
            self.error = self.error or error
        target[count:] = bytes(len(target) - count)
        for offset, data in self.held:
            if offset < end and start < offset + len(data):
                low, high = max(start, offset), min(end, offset + len(data))
                target[low - start : high - start] = data[low - offset : high - offset]
        self._position = end
        return len(target)

    def write(self, buffer: Any) -> int:
        data = memoryview(buffer).cast("B")
        start = self._position
        held = len(data) if self.error else min(len(data), max(0, self.committed - start))
        if held < len(data):
            try:
                write_all(self._descriptor, data[held:], start + held)
            except OSError as error:
                self.error, held = error, len(data)
        if held:
            self.held.append(Patch(start, bytes(data[:held])))
        self._position = start + len(data)
        self.size = max(self.size, self._position)
        self._start_writeback()
        return len(data)

    def _start_writeback(self) -> None:
        """Keep the disk busy meanwhile, so that the commit's own fsync has little left to do."""
        if self.size - self._written_back >= _WRITEBACK_BYTES and self._sync_wishes.empty():
            self._written_back = self.size
            self._sync_wishes.put(True)

    def _sync(self) -> None:
        while self._sync_wishes.get():
            try:
                os.fdatasync(self._descriptor)
            except OSError as error:  # Linux reports a failed write only once, so it must be kept
                self.error = self.error or error

    def __enter__(self) -> None:
        """Writers need the block: its end waits for the background sync, which may yet fail."""
        # Not in `write`, which runs under h5py's lock: the garbage collector may want that lock in
        # the new thread, for whose start this one would be waiting.
        self._syncing = threading.Thread(target=self._sync)
        self._syncing.start()

    def __exit__(self, *_error: object) -> None:
        assert self._syncing
        self._sync_wishes.put(False)
        self._syncing.join()

    def changes(self) -> list[Patch]:
        """What the held writes alter. HDF5 rewrites whole blocks for the sake of a few bytes."""
        patches = []
        for offset, length in sorted({(offset, len(data)) for offset, data in self.held}):
            self.seek(offset)
            new, old = self.read(length), os.pread(self._descriptor, length, offset)
            parts = (slice(at, at + _COMPARED_BYTES) for at in range(0, length, _COMPARED_BYTES))
            patches += [Patch(offset + p.start, new[p]) for p in parts if new[p] != old[p]]
        self.raise_error()
        return patches

    def truncate(self, size: int) -> int:
        self.size = size
        return size

    def flush(self) -> None:
        """Nothing is buffered, and durability is the transaction's job."""
