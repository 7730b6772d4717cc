"""Listing folders. Links are not followed, and only files of no known kind are opened."""

import functools
import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ingestd.formats import (
    HEAD_BYTES,
    Unread,
    classify,
    is_unsupported_package,
    name_filter,
    signature_of,
    unread_among,
)


class FolderContents(NamedTuple):
    """One folder's instrument files with their signatures, and what had to be passed over."""

    folder: str
    files: dict[str, int]
    skipped: dict[str, str]
    error: OSError | None = None
    unread: Unread | None = None


class Scanner:
    def __init__(self, root: Path, ignore: Sequence[str], excluded: Sequence[Path]) -> None:
        self.root = str(root)
        self._ignores = name_filter(ignore)
        real_root = os.path.realpath(root)
        self._excluded = {
            os.path.join(self.root, os.path.relpath(os.path.realpath(path), real_root))
            for path in excluded
        }

    def covers(self, path: str) -> bool:
        """Whether a full scan would come across this path."""
        while path != self.root:
            folder, name = os.path.split(path)
            if not name or self._ignores(name) or path in self._excluded:
                return False
            path = folder
        return True

    def walk(self, top: str) -> Iterator[FolderContents]:
        waiting = [top]
        while waiting:
            contents, others = FolderContents(waiting.pop(), {}, {}), list[os.DirEntry[str]]()
            try:
                with os.scandir(contents.folder) as entries:
                    for entry in entries:
                        self._add(entry, contents, waiting, others)
            except OSError as error:
                contents = contents._replace(error=error)
            heads = ((entry.name, functools.partial(_head, entry)) for entry in others)
            yield contents._replace(unread=unread_among(heads))

    def _add(
        self,
        entry: os.DirEntry[str],
        contents: FolderContents,
        waiting: list[str],
        others: list[os.DirEntry[str]],
    ) -> None:
        name = entry.name
        if self._ignores(name):
            return
        if entry.is_dir(follow_symlinks=False):
            if entry.path not in self._excluded:
                waiting.append(entry.path)
        elif entry.is_file(follow_symlinks=False):
            if classify(name):
                try:
                    contents.files[name] = signature_of(entry.stat(follow_symlinks=False))
                except FileNotFoundError:
                    return
            elif is_unsupported_package(name):
                contents.skipped[entry.path] = (
                    "ingestd reads instrument files plain, as .gz or in a .zip"
                )
            else:
                others.append(entry)
        elif classify(name) or os.path.isdir(entry.path):
            kind = "a symbolic link" if entry.is_symlink() else "not a regular file"
            contents.skipped[entry.path] = f"it is {kind}"


def _head(entry: os.DirEntry[str]) -> bytes:
    try:
        return _cached_head(entry.path, signature_of(entry.stat(follow_symlinks=False)))
    except OSError:
        return b""


@functools.lru_cache(maxsize=2048)
def _cached_head(path: str, _signature: int) -> bytes:
    descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW)
    try:
        return os.read(descriptor, HEAD_BYTES)
    finally:
        os.close(descriptor)


def look_at(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except OSError:
        return None


def file_signature(status: os.stat_result | None) -> int | None:
    return signature_of(status) if status and stat.S_ISREG(status.st_mode) else None
