"""Findings that are kept in an archive's state, until a later check finds the file sound."""

import os
import re
from contextlib import suppress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from ingestd import durable
from ingestd.archive.integrity.checks import Finding
from ingestd.archive.layout import STATE_FOLDER, short_hash
from ingestd.archive.transaction import commit_signature
from ingestd.model import from_json, to_json
from ingestd.text import printable


class NotedDamage(Struct, frozen=True):
    name: str
    """The file's path within the archive."""
    signature: int
    finding: Finding

    @property
    def key(self) -> int | None:
        found = re.search(r"key (\d+)", self.finding.timestep or "")
        return int(found[1]) if found else None


def archive_of(path: Path) -> Path | None:
    folders = Path(os.path.abspath(path)).parents[:3]
    return next((each for each in folders if (each / STATE_FOLDER).is_dir()), None)


def note_damage(path: Path, finding: Finding | None) -> None:
    """With None, the file has been found sound."""
    if not (root := archive_of(path)):
        return
    name = str(Path(os.path.abspath(path)).relative_to(root))
    note = root / STATE_FOLDER / f"damage-{short_hash(printable(name))}.json"
    if finding:
        durable.save(note, to_json(NotedDamage(printable(name), commit_signature(path), finding)))
    elif note.exists():
        note.unlink()


def noted_damage(root: Path) -> list[NotedDamage]:
    """Of the files that are still there."""
    found = []
    for path in sorted((root / STATE_FOLDER).glob("damage-*.json")):
        with suppress(OSError, ValueError):
            note = from_json(path.read_bytes(), NotedDamage)
            if os.path.lexists(root / note.name):
                found.append(
                    replace(note, finding=replace(note.finding, file=printable(root / note.name)))
                )
    return found
