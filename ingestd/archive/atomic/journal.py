"""The undo journal: the committed bytes that a commit is about to overwrite."""

import hashlib
import os
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from ingestd.archive.atomic.overlay import Patch
from ingestd.durable import sync_folder, write_all

SUFFIX = ".journal"
_WITNESS_BYTES = 4096


class Journal(Struct, frozen=True):
    committed: int
    size: int
    witness: bytes
    """A digest of the new tail's end. It ties the journal to one file, and not to its name."""
    patches: list[Patch]


def journal_path(path: Path) -> Path:
    return path.with_name(f".{path.name}{SUFFIX}")


def _witness(descriptor: int, committed: int, size: int) -> bytes:
    start = max(committed, size - _WITNESS_BYTES)
    return hashlib.sha256(os.pread(descriptor, max(0, size - start), start)).digest()


def write(path: Path, descriptor: int, committed: int, size: int, held: list[Patch]) -> None:
    old = [Patch(offset, os.pread(descriptor, len(data), offset)) for offset, data in held]
    body = msgspec.msgpack.encode(
        Journal(committed, size, _witness(descriptor, committed, size), old)
    )
    journal = os.open(journal_path(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
    try:
        write_all(journal, hashlib.sha256(body).digest() + body, 0)
        os.fsync(journal)
    finally:
        os.close(journal)
    sync_folder(path.parent)


def read(path: Path, descriptor: int) -> Journal | None:
    """None unless there is a whole journal, and it belongs to this very file."""
    try:
        data = journal_path(path).read_bytes()
    except FileNotFoundError:
        return None
    if hashlib.sha256(data[32:]).digest() != data[:32]:
        return None
    journal = msgspec.msgpack.decode(data[32:], type=Journal)
    belongs = journal.witness == _witness(descriptor, journal.committed, journal.size)
    return journal if belongs else None


def apply(descriptor: int, patches: list[Patch]) -> None:
    for offset, data in patches:
        write_all(descriptor, data, offset)
    os.fsync(descriptor)


def remove(path: Path) -> None:
    os.unlink(journal_path(path))
    sync_folder(path.parent)


def roll_back(path: Path, descriptor: int) -> Literal["rolled back", "journal dropped"] | None:
    """Undo a commit that did not finish. Safe to repeat, wherever it was itself cut off."""
    if not journal_path(path).exists():
        return None
    # A torn journal means that the commit had not yet touched the file.
    if journal := read(path, descriptor):
        apply(descriptor, journal.patches)
    remove(path)
    return "rolled back" if journal else "journal dropped"
