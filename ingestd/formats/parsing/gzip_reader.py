"""Unpacking gzip. Unlike the ready-made readers, it gives every byte before a cut."""

from collections.abc import Callable
from contextlib import suppress

from isal import isal_zlib

_GZIP_WINDOW = 31
_TRAILER_BYTES = 10
_PACKED_BYTES = 1 << 18


class GzipReader:
    def __init__(self, read: Callable[[int], bytes], filled: int) -> None:
        """Past `filled` the file has only zeros, which would unpack to plausible garbage."""
        self._read_file, self._unread = read, filled
        self._member = isal_zlib.decompressobj(_GZIP_WINDOW)
        self._packed = b""

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; empty at the end. Raises EOFError if the file stops short of it."""
        while not self._member.eof or self._start_next_member():
            data = self._member.decompress(self._packed, size)
            ended = self._member.eof
            self._packed = self._member.unused_data if ended else self._member.unconsumed_tail
            if data:
                return data
            if not ended:
                if not (more := self._read()):
                    return self._close_with_zeros()
                self._packed += more
        return b""

    def _read(self) -> bytes:
        data = self._read_file(min(_PACKED_BYTES, self._unread))
        self._unread -= len(data)
        return data

    def _close_with_zeros(self) -> bytes:
        """The last few bytes of a whole file's trailer are usually zeros too."""
        with suppress(isal_zlib.error):  # type: ignore[arg-type]
            if not self._member.decompress(self._read_file(_TRAILER_BYTES), 1) and self._member.eof:
                return b""
        raise EOFError

    def _start_next_member(self) -> bool:
        """Files can be concatenated, and padded with zeros."""
        self._packed = self._packed.lstrip(b"\0")
        while not self._packed and (more := self._read()):
            self._packed = more.lstrip(b"\0")
        if self._packed:
            self._member = isal_zlib.decompressobj(_GZIP_WINDOW)
        return bool(self._packed)
