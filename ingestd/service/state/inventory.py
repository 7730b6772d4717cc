"""What each archive file held when it was last seen, so that no loss goes unnoticed."""

import os
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from ingestd import durable
from ingestd.archive import DROPPED_SUFFIX, STATE_FOLDER, ArchiveFile, Holdings, Kind, Manifest
from ingestd.model import from_json, to_json
from ingestd.service.state.ledger import Ledger, LedgerTable

_NAMES = Path(STATE_FOLDER, "files.json")


class Seen(Struct, frozen=True):
    mark: str
    written: float
    """In steady time."""
    document: str = ""
    """Of the timestep that changed last. No older copy of the file has it."""


class _Published(Struct, frozen=True):
    seen: list[str] = []
    lost: dict[str, Holdings] = {}


class Inventory:
    """Files go by their paths within the archive. Safe to share between threads."""

    def __init__(self, ledger: Ledger, steady: Callable[[], float]) -> None:
        self._ledger, self._steady, self._lock = ledger, steady, threading.RLock()
        self.seen = LedgerTable(ledger, "inventory", Seen)
        self.lost = LedgerTable(ledger, "lost", Holdings)
        """By file, the contents that are nowhere now, or are no longer withdrawn."""
        # Whatever replaces a file may replace the ledger too.
        self._manifests: dict[str, Manifest] = {}
        self._listed: _Published | None = None

    def rely_on(self, name: str, manifest: Manifest, *, first_age: float = 0) -> bool:
        """False if the file does not continue the one last seen, so that an audit is due."""
        with self._lock:
            seen = self.seen.get(name)
            if (rows := manifest.rows_since(seen.mark) if seen else manifest.rows) is None:
                return False
            self._manifests[name] = manifest
            if len(rows):
                self._ledger.note_held(name, Manifest.holdings(rows), anew=not seen)
                written = self._steady() - (0 if seen else first_age)
                self.seen[name] = Seen(manifest.mark(), written, manifest.latest_document())
            return True

    def forget(self, name: str) -> Holdings:
        """Returns what it held."""
        with self._lock:
            manifest = self._manifests.pop(name, None)
            held = Manifest.holdings(manifest.rows) if manifest else self._ledger.held_by(name)
            self.seen.pop(name, None)
            self._ledger.note_held(name, {}, anew=True)
            return held

    def misses(self, content: str) -> bool:
        return any(content in each for each in list(self.lost.values()))

    def lose(self, name: str, gone: Holdings) -> bool:
        """Whether that is news."""
        if is_news := any(not self.misses(content) for content in gone):
            self.lost[name] = {**gone, **self.lost.get(name, {})}
        return is_news

    def publish(self, root: Path) -> None:
        """For `status` and `repair`, which may not open the ledger."""
        if (names := _Published(sorted(self.seen), dict(self.lost))) != self._listed:
            durable.save(root / _NAMES, to_json(names))
            self._listed = names


def states_in(files: Iterable[ArchiveFile]) -> dict[str, bool]:
    """For each content, whether its timestep is withdrawn, or has been dropped."""
    return {
        content: file.dropped or file.manifest.column("kind")[key] == Kind.WITHDRAWN
        for file in files
        for key, content in file.manifest.every_content()
    }


def still_lost(held: Holdings, states: dict[str, bool]) -> Holdings:
    return {
        content: (start_ns, was_withdrawn)
        for content, (start_ns, was_withdrawn) in held.items()
        if content not in states or (was_withdrawn and not states[content])
    }


def _published(root: Path) -> _Published:
    with suppress(OSError, ValueError):
        return from_json((root / _NAMES).read_bytes(), _Published)
    return _Published()


def absent_files(root: Path) -> list[Path]:
    """Of those that the last run saw."""
    paths = (root / name for name in _published(root).seen)
    return [p for p in paths if not (os.path.exists(p) or os.path.exists(f"{p}{DROPPED_SUFFIX}"))]


def known_losses(root: Path) -> dict[Path, Holdings]:
    return {root / name: held for name, held in _published(root).lost.items()}
