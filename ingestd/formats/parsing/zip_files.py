"""Opening zip files, with cut ones told apart from corrupt ones."""

import errno
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

from ingestd.errors import (
    BadDataError,
    IncompleteError,
)
from ingestd.formats.parsing import limits
from ingestd.formats.parsing.source import WAIT, Source, SourceFile, blaming


def list_zip(source: Source) -> list[Source]:
    with blaming(source), SourceFile(source) as file, open_zip(file) as bundle:
        file.require_unchanged()
        return [Source(source.path, file.signature, info.filename) for info in files_in(bundle)]


def files_in(bundle: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    return [
        info
        for info in bundle.infolist()
        if not info.filename.endswith("/") and not info.filename.startswith("__MACOSX/")
    ]


def open_zip(file: SourceFile) -> zipfile.ZipFile:
    head = os.pread(file.fileno(), 2, 0)
    if not (b"PK".startswith(head) or head == b"\0\0"):
        raise BadDataError("this is not a zip file", "Give the file its right extension.")
    file.largest_read = limits.ZIP_DIRECTORY_BYTES  # zipfile reads the directory in one piece
    with zip_failures():
        if not zipfile.is_zipfile(file):
            raise IncompleteError("the zip file has no directory yet, so it is cut short", WAIT)
        bundle = zipfile.ZipFile(file)
    file.largest_read = None
    return bundle


@contextmanager
def zip_failures() -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OverflowError, OSError) as error:
        if isinstance(error, OSError) and error.errno != errno.EINVAL:  # EINVAL: a wild offset
            raise
        raise BadDataError(f"the zip file is corrupt ({error})", "Send the file again.") from error
