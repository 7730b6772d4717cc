"""A small record in a file of its own, with its checksum on the first line."""

from pathlib import Path
from typing import TypeVar

from ingestd import durable
from ingestd.model import from_json, sha256_hex, to_json

T = TypeVar("T")


def save_checked(path: Path, record: object) -> None:
    body = to_json(record)
    durable.save(path, b'{"sha256":"%s","item":\n%s\n}' % (sha256_hex(body).encode(), body))


def load_checked(path: Path, kind: type[T]) -> T | None:
    """None if it is damaged."""
    try:
        head, body, _ = path.read_bytes().split(b"\n")
        return from_json(body, kind) if sha256_hex(body).encode() in head else None
    except ValueError:
        return None
