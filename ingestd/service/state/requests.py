"""An operator's requests to the running daemon, passed as files since it opens no port."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from ingestd import durable
from ingestd.archive import STATE_FOLDER, Series, require_in_place
from ingestd.formats import Salvage
from ingestd.model import from_json, to_json


class Request(Struct, frozen=True):
    """Try these sets again; with no paths, all that were rejected."""

    paths: tuple[str, ...]
    salvage: Salvage = None

    def covers(self, paths: list[str], state: str) -> bool:
        if not self.paths:
            return state == "rejected"
        return any(os.path.realpath(path) in self.paths for path in paths)


def request_folder(root: Path) -> Path:
    return root / STATE_FOLDER / "requests"


def submit_request(root: Path, request: Request) -> Path:
    path = request_folder(root) / f"{time.monotonic_ns()}-{os.getpid()}.json"
    durable.save(path, to_json(request))
    return path


def collect(root: Path) -> Iterator[Request]:
    for path in sorted(request_folder(root).glob("[0-9]*.json")):
        with suppress(OSError, ValueError):
            data = path.read_bytes()
            path.unlink()
            yield from_json(data, Request)


class Correction(Struct, frozen=True):
    """Tells whoever holds the archive next that these series were changed beside it."""

    series: tuple[Series, ...]
    accepts_clock: bool = False
    accepts_loss: bool = False


def post_correction(root: Path, correction: Correction) -> Path:
    require_in_place(root)
    path = request_folder(root) / f"corrected-{time.time_ns()}-{os.getpid()}.json"
    durable.save(path, to_json(correction))
    return path


def posted_corrections(root: Path) -> dict[Path, Correction]:
    """Each stays until it has been acted on, so that a crash loses none."""
    found = {}
    for path in request_folder(root).glob("corrected-*.json"):
        with suppress(OSError):
            try:
                found[path] = from_json(path.read_bytes(), Correction)
            except ValueError:
                found[path] = Correction(())
    return found
