"""What each archive file held when it was last seen, so that no loss goes unnoticed."""

import json
import os
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from msgspec import Struct

from ingestd import durable
from ingestd.archive import DROPPED_SUFFIX, STATE_FOLDER, Manifest
from ingestd.service.state.ledger import Ledger, LedgerTable

_NAMES = Path(STATE_FOLDER, "files.json")


class Seen(Struct, frozen=True):
    mark: str
    written: float
    """In steady time."""


class Inventory:
    """Files go by their paths within the archive. Safe to share between threads."""

    def __init__(self, ledger: Ledger, steady: Callable[[], float]) -> None:
        self._ledger, self._steady, self._lock = ledger, steady, threading.RLock()
        self.seen = LedgerTable(ledger, "inventory", Seen)
        self.lost = LedgerTable(ledger, "lost", dict[str, int])
        """By file, the contents that are nowhere now, with the start of each."""
        # Whatever replaces a file may replace the ledger too.
        self._manifests: dict[str, Manifest] = {}
        self._listed: dict[str, list[str]] | None = None

    def rely_on(self, name: str, manifest: Manifest, *, first_age: float = 0) -> bool:
        """False if the file does not continue the one last seen, so that an audit is due."""
        with self._lock:
            seen = self.seen.get(name)
            if (rows := manifest.rows_since(seen.mark) if seen else manifest.rows) is None:
                return False
            self._manifests[name] = manifest
            if len(rows):
                self._ledger.note_held(name, Manifest.starts_by_content(rows), anew=not seen)
                self.seen[name] = Seen(manifest.mark(), self._steady() - (0 if seen else first_age))
            return True

    def forget(self, name: str) -> dict[str, int]:
        """Returns what it held."""
        with self._lock:
            manifest = self._manifests.pop(name, None)
            held = (
                Manifest.starts_by_content(manifest.rows)
                if manifest
                else self._ledger.held_by(name)
            )
            self.seen.pop(name, None)
            self._ledger.note_held(name, {}, anew=True)
            return held

    def misses(self, content: str) -> bool:
        return any(content in each for each in list(self.lost.values()))

    def lose(self, name: str, starts: Mapping[str, int]) -> bool:
        """Whether that is news."""
        if is_news := any(not self.misses(content) for content in starts):
            self.lost[name] = {**starts, **self.lost.get(name, {})}
        return is_news

    def publish(self, root: Path) -> None:
        """For `status` and `repair`, which may not open the ledger."""
        if (names := {"seen": sorted(self.seen), "lost": sorted(self.lost)}) != self._listed:
            durable.save(root / _NAMES, json.dumps(names).encode())
            self._listed = names


def _listed(root: Path, kind: str) -> list[Path]:
    with suppress(OSError, ValueError):
        return [root / name for name in json.loads((root / _NAMES).read_bytes())[kind]]
    return []


def absent_files(root: Path) -> list[Path]:
    """Of those that the last run saw."""
    paths = _listed(root, "seen")
    return [
        p for p in paths if not os.path.exists(p) and not os.path.exists(f"{p}{DROPPED_SUFFIX}")
    ]


def lost_files(root: Path) -> list[Path]:
    """Those that are gone, or have lost timesteps."""
    return [*absent_files(root), *_listed(root, "lost")]
