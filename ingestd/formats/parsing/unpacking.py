"""The unpacked bytes of a source, whether it came plain, as .gz or inside a .zip."""

import errno
import functools
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

from isal import isal_zlib

from ingestd.errors import (
    BadDataError,
    EmptyFileError,
    IncompleteError,
    IngestdError,
    LimitError,
)
from ingestd.formats.parsing import limits
from ingestd.formats.parsing.source import (
    BLOCK_BYTES,
    SEND_AGAIN,
    UNPACK,
    WAIT,
    Checksum,
    Source,
    SourceFile,
    blaming,
)
from ingestd.formats.parsing.zip_names import member_name
from ingestd.model import SourceRecord, Tick, no_tick
from ingestd.text import printable

_GZIP_WINDOW = 31
_TRAILER_BYTES = 10
_PACKED_BYTES = 1 << 18
_OTHER_METHODS = {
    9: "Deflate64, as Windows does with files over 2 GB",
    12: "bzip2",
    14: "LZMA",
    93: "Zstandard",
}
_UNPACK_FAILURES: tuple[Any, ...] = (
    EOFError,
    zipfile.BadZipFile,
    zlib.error,
    isal_zlib.error,
)


class Reader:
    """Reads a source's unpacked bytes. With `hashed`, it must be read in order, without seeking."""

    def __init__(
        self, source: Source, file: SourceFile, stack: ExitStack, tick: Tick, *, hashed: bool
    ) -> None:
        self._source, self._file, self._tick = source, file, tick
        self._checksum = Checksum() if hashed else None
        self._stream: IO[bytes] | _GzipReader = file
        self._position = self._reported = 0
        self._packed_size = file.status.st_size
        self.size: int | None = file.status.st_size
        """The unpacked size, where it is known without reading the file."""
        self._in_zip = source.member is not None or source.path.lower().endswith(".zip")
        if self._in_zip:
            self._open_member(stack)
        else:
            file.checksum = self._checksum
        if not self.size:
            raise EmptyFileError("the file is empty", SEND_AGAIN)
        if source.name.lower().endswith(".gz") and self._starts_like_gzip():
            if self._in_zip:
                raise BadDataError("this is a .gz file inside a zip file", UNPACK)
            self._stream = _GzipReader(file.read, self.filled_size())
            self.size = None

    @property
    def is_plain(self) -> bool:
        return self._stream is self._file

    @property
    def size_estimate(self) -> int:
        return 3 * self._packed_size if self.size is None else self.size

    def _starts_like_gzip(self) -> bool:
        # Browsers unpack a download and keep its name.
        head = os.pread(self._file.fileno(), 2, 0)
        return self._in_zip or b"\x1f\x8b".startswith(head.rstrip(b"\0"))

    def _open_member(self, stack: ExitStack) -> None:
        zip_file = stack.enter_context(_open_zip(self._file))
        members = _files_in(zip_file)
        if self._source.member is not None:
            members = [info for info in members if member_name(info) == self._source.member]
        if len(members) != 1:
            raise BadDataError(f"the zip file has {len(members)} candidates for one file", UNPACK)
        info = members[0]
        if info.flag_bits & 1:
            raise BadDataError("the zip member is encrypted", UNPACK)
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            method = _OTHER_METHODS.get(info.compress_type, f"method {info.compress_type}")
            remedy = "Unpack it with 7-Zip or unzip, and deliver its contents, plain or as .gz."
            raise BadDataError(f"the zip member is packed with {method}", remedy)
        self.size, self._packed_size = info.file_size, min(info.compress_size, self._packed_size)
        self._check_expansion(info.file_size)
        with _zip_failures():
            self._stream = stack.enter_context(zip_file.open(info))

    def _check_expansion(self, unpacked: int) -> None:
        if unpacked > limits.EXPANSION_ALLOWANCE + limits.EXPANSION_RATIO * self._packed_size:
            raise LimitError(
                f"the file unpacks to more than {limits.EXPANSION_RATIO} times its size", UNPACK
            )

    def read(self, size: int) -> bytes:
        """Up to `size` bytes; empty only at the end."""
        try:
            # One step at a time, so that all before a cut in a packed file is still delivered.
            data: bytes = getattr(self._stream, "read1", self._stream.read)(size)
        except _UNPACK_FAILURES as error:
            raise self._unpacking_error(error) from error
        self._position += len(data)
        if self._in_zip and self._checksum:
            self._checksum.add(data)
        if not self.is_plain:
            self._check_expansion(self._position)
        done = self._position if self.size is not None else self._file.tell()
        self._tick(max(0, done - self._reported) if self._checksum else 0)
        self._reported = done
        return data

    def read_fully(self, size: int) -> bytes:
        """`size` bytes, or fewer if the file ends first."""
        parts = []
        while size > 0 and (data := self.read(min(size, 16 * BLOCK_BYTES))):
            parts.append(data)
            size -= len(data)
        return b"".join(parts)

    def skip_to(self, offset: int) -> int:
        """Move forward, and return where that ended: before `offset` if the file does."""
        if self.is_plain and not self._checksum:
            self._position = self._file.seek(min(offset, self._packed_size))
        while self._position < offset and self.read(min(BLOCK_BYTES, offset - self._position)):
            pass
        return self._position

    def tail(self, size: int) -> bytes:
        """The last bytes of the file as it lies on disk."""
        return os.pread(self._file.fileno(), size, max(0, self._file.status.st_size - size))

    def filled_size(self) -> int:
        """The size on disk, without the zeros at the end."""
        end, step = self._file.status.st_size, 4096
        while end:
            start = max(0, end - step)
            block = os.pread(self._file.fileno(), end - start, start)
            if block != bytes(len(block)):
                return start + len(block.rstrip(b"\0"))
            end, step = start, BLOCK_BYTES
            self._tick(0)
        return 0

    def extent(self) -> tuple[int, int]:
        """How many bytes there are, and how many without the zeros at their end.

        A packed file is read to its end for this.
        """
        if self.is_plain:
            return self.size_estimate, self.filled_size()
        size = filled = 0
        with suppress(IncompleteError):  # the caller finds that bytes are missing, or `finish` does
            while block := self.read(BLOCK_BYTES):
                if block != bytes(len(block)):
                    filled = size + len(block.rstrip(b"\0"))
                size += len(block)
        return size, filled

    def _unpacking_error(self, error: Exception) -> IngestdError:
        if isinstance(error, EOFError):
            return IncompleteError("the packed file is cut short or still zero-filled", WAIT)
        return BadDataError(f"the packed file is corrupt ({error})", "Send the file again.")

    def finish(self, *, cut_short: bool = False) -> SourceRecord:
        """Read on to the end, and return the checksum of exactly the bytes that were parsed."""
        assert self._checksum
        try:
            while self.read(BLOCK_BYTES):
                pass
        except IncompleteError:
            if not cut_short:
                raise
        while not self._in_zip and self._file.read(BLOCK_BYTES):
            self._tick(0)
        self._file.require_unchanged()
        name = os.path.basename(self._source.path)
        if self._source.member is not None:
            name += f"/{self._source.member}"
        return SourceRecord(printable(name), self._checksum.size, self._checksum.hexdigest())


@contextmanager
def open_source(source: Source, tick: Tick = no_tick, *, hashed: bool = False) -> Iterator[Reader]:
    with blaming(source), SourceFile(source) as file, ExitStack() as stack:
        file.require_unchanged()
        try:
            yield Reader(source, file, stack, tick, hashed=hashed)
        except (BadDataError, IncompleteError):
            file.require_unchanged()  # a file that was being rewritten is not bad
            raise


def read_small(source: Source, limit: int = limits.SMALL_FILE_BYTES) -> tuple[bytes, SourceRecord]:
    with open_source(source, hashed=True) as reader:
        data = reader.read_fully(limit + 1)
        if len(data) > limit:
            raise LimitError(f"the file is larger than {limit >> 20} MiB", limits.REMEDY)
        return data, reader.finish()


def checksum(source: Source, tick: Tick = no_tick) -> SourceRecord:
    with open_source(source, tick, hashed=True) as reader:
        return reader.finish()


class _GzipReader:
    """Unlike the ready-made readers, it gives every byte before a cut."""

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
        if 0 < len(self._packed) < _PACKED_BYTES:
            self._packed += self._read()  # isal fails on a header that comes in two parts
        if self._packed:
            self._member = isal_zlib.decompressobj(_GZIP_WINDOW)
        return bool(self._packed)


def list_zip(source: Source) -> list[Source]:
    with blaming(source), SourceFile(source) as file, _open_zip(file) as zip_file:
        file.require_unchanged()
        return [
            Source(source.path, file.signature, member_name(info)) for info in _files_in(zip_file)
        ]


def _files_in(zip_file: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [
        info
        for info in zip_file.infolist()
        if not (name := member_name(info)).endswith("/") and not name.startswith("__MACOSX/")
    ]


def _open_zip(file: SourceFile) -> zipfile.ZipFile:
    if not (head := os.pread(file.fileno(), 2, 0)):
        raise EmptyFileError("the file is empty", SEND_AGAIN)
    if not (b"PK".startswith(head) or head == b"\0\0"):
        raise BadDataError("this is not a zip file", "Give the file its right extension.")
    file.largest_read = limits.ZIP_DIRECTORY_BYTES  # zipfile reads the directory in one piece
    with _zip_failures():
        if not zipfile.is_zipfile(file):
            raise IncompleteError("the zip file has no directory yet, so it is cut short", WAIT)
        zip_file = zipfile.ZipFile(file)
    file.largest_read = None
    return zip_file


@contextmanager
def _zip_failures() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:  # EINVAL: a wild offset
            raise
        raise BadDataError(f"the zip file is corrupt ({error})", "Send the file again.") from error


def zip_heads(source: Source, size: int) -> Iterator[tuple[str, Callable[[], bytes]]]:
    """Each member's name, and a way to its first bytes. Unreadable ones give none."""
    with blaming(source), SourceFile(source) as file, _open_zip(file) as zip_file:

        def head(info: zipfile.ZipInfo) -> bytes:
            if info.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                with suppress(RuntimeError, ValueError, OSError, *_UNPACK_FAILURES):
                    return zip_file.open(info).read(size)
            return b""

        for info in _files_in(zip_file):
            yield member_name(info), functools.partial(head, info)
