"""Verifying files in a process of their own, since damage can crash or hang HDF5."""

import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self

from msgspec import Struct

from ingestd.archive.catalogue import read_manifest
from ingestd.archive.damage import is_fault_of_the_file
from ingestd.archive.integrity.checks import Checker, Finding
from ingestd.archive.layout import DROPPED_SUFFIX, FileName, archive_files, unreadable_folder
from ingestd.archive.transaction import snapshot
from ingestd.archive.window_files import REMAKE, WindowFiles
from ingestd.child import Child, ChildDiedError
from ingestd.errors import DamagedFileError
from ingestd.model import Tick, no_tick
from ingestd.text import printable

STALL_SECONDS = 60.0
# Letting go of the file this often spares a waiting daemon the copying of it.
_HOLD_SECONDS = 0.5
_PAUSE_SECONDS = 0.02
_OPENING, _WHOLE_FILE = -2, -1


class VerifyTask(NamedTuple):
    path: Path
    quick: bool
    keys: tuple[int, ...] | None = None
    """Only these timesteps, and not the rest of the file."""
    share: tuple[int, int] = (0, 1)
    """Which of how many, by the timesteps' keys."""
    resume_at: int = _WHOLE_FILE


class Unchecked(Struct, frozen=True):
    """The check itself failed, so the file is known to be neither sound nor damaged."""

    file: str
    reason: str
    traceback: str | None = None
    remedy: str = (
        "This says nothing against the file. Verify it again, and report this if it stays."
    )


class _Reached(NamedTuple):
    key: int


def unreadable_folders(root: Path) -> list[Finding]:
    errors: list[DamagedFileError] = []
    archive_files(root, on_unreadable=lambda *why: errors.append(unreadable_folder(*why)))
    return [Finding(file=each.path, reason=each.reason, remedy=each.remedy) for each in errors]


def select_files(root: Path, part: int = 1, parts: int = 1) -> list[Path]:
    """Slices go by a file's name, so each file stays in its slice while the archive grows."""
    paths = archive_files(root, (".h5", f".h5{DROPPED_SUFFIX}"))
    return [path for path in paths if zlib.crc32(bytes(Path(path.name))) % parts == part - 1]


def check_soundings(root: Path, part: int = 1, parts: int = 1) -> Iterator[Finding | None]:
    """For each, None if it is sound."""
    files = WindowFiles(root)
    for path in files.paths():
        if zlib.crc32(bytes(Path(path.name))) % parts == part - 1:
            damage = Finding(file=printable(path), reason="the sounding is damaged", remedy=REMAKE)
            with suppress(FileNotFoundError):
                yield None if files.load(path) else damage


def missing_parts(paths: list[Path]) -> Iterator[Finding]:
    for path in paths:
        name = FileName.parse(path.name)
        if name and name.part > 1:
            before = path.with_name(str(name._replace(part=name.part - 1)))
            if not before.exists() and not Path(f"{before}{DROPPED_SUFFIX}").exists():
                yield Finding(
                    file=printable(before),
                    reason=f"the file is missing, though part {name.part} is there",
                    remedy="Run `ingestd repair --from COPY`. If it is gone for good, renumber the "
                    "later parts while ingestd is stopped.",
                )


class Verifier:
    """Use as a context manager. `timesteps` counts those checked so far."""

    def __init__(self, tick: Tick = no_tick, stall_seconds: float = STALL_SECONDS) -> None:
        self.child = Child(tick, stall_seconds)
        self.timesteps = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.child.stop()

    def check(self, task: VerifyTask) -> Iterator[Finding | Unchecked]:
        file, died_at = printable(task.path), None
        while True:
            key = None
            try:
                for message in self.child.run(_findings, task):
                    if isinstance(message, _Reached):
                        key = message.key
                        self.timesteps += key >= 0 and key != died_at
                    else:
                        yield message
                return
            except ChildDiedError as death:
                if key is None or not death.may_be_due_to_input:
                    yield Unchecked(file, f"the process that was to check it {death}")
                    return
                if key != died_at:  # damage strikes at the same place again
                    died_at, task = key, task._replace(resume_at=max(key, task.resume_at))
                    continue
                yield Finding(
                    file=file,
                    timestep=f"key {key}" if key >= 0 else None,
                    reason=f"HDF5 cannot get past the damage: the reading process {death}",
                )
                if key == _OPENING:
                    return
                task = task._replace(resume_at=key + 1)


def _findings(tick: Tick, task: VerifyTask) -> Iterator[Finding | Unchecked | _Reached]:
    file = printable(task.path)
    yield _Reached(_OPENING)
    try:
        if task.path.name.endswith(DROPPED_SUFFIX):
            read_manifest(task.path)
        else:
            yield from _check_in_turns(task, tick)
    except DamagedFileError as error:
        yield Finding(file=file, reason=printable(error.reason), remedy=error.remedy)
    except FileNotFoundError:
        # Retention or an `amend` may remove a file at any time. The daemon notices a lost one.
        if task.keys:
            yield Unchecked(file, "the file has gone")
    except Exception as error:  # noqa: BLE001 (the other files are still to be checked)
        if isinstance(error, OSError) and is_fault_of_the_file(error):
            reason = f"the file cannot be read ({error.strerror})"
            yield Finding(file=file, reason=reason, remedy="Check its permissions and the disk.")
        else:
            yield Unchecked(file, printable(f"ingestd failed: {error!r}"), traceback.format_exc())


def _check_in_turns(task: VerifyTask, tick: Tick) -> Iterator[Finding | Unchecked | _Reached]:
    pending: list[int] | None = None
    while pending is None or pending:
        with snapshot(task.path, from_disk=pending is None) as tsert:
            if pending is None:
                keys = task.keys or (_WHOLE_FILE, *tsert.manifest.held.tolist())
                own = (key for key in keys if key % task.share[1] == task.share[0])
                pending = sorted((key for key in own if key >= task.resume_at), reverse=True)
            until = time.monotonic() + _HOLD_SECONDS
            while pending and time.monotonic() < until:
                key = pending.pop()
                if key != _WHOLE_FILE and key not in tsert.manifest.held:  # `amend` was quicker
                    if task.keys:
                        yield Unchecked(printable(task.path), "the timestep has moved")
                    continue
                yield _Reached(key)
                checker = Checker(tsert, printable(task.path), tick)
                if key == _WHOLE_FILE:
                    checker.check_file()
                else:
                    checker.check_timestep(tsert.manifest.timestep(key), quick=task.quick)
                yield from checker.findings
        time.sleep(_PAUSE_SECONDS if pending else 0)
