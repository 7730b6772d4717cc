"""Putting a rebuilt file in the place of a damaged one, which is kept aside."""

import itertools
import mmap
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ingestd import durable
from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import read_manifest, tombstone_bytes
from ingestd.archive.copies.rebuild import OPENING, Reached, Rebuild, Unrecovered, rebuild
from ingestd.archive.integrity import Verifier, VerifyTask, note_damage
from ingestd.archive.layout import DAMAGED_SUFFIX, DROPPED_SUFFIX, FileName, Manifest
from ingestd.archive.recovery import recover_folder
from ingestd.child import ChildDiedError
from ingestd.clock import SECOND
from ingestd.errors import DamagedFileError, IngestdError
from ingestd.model import Tick
from ingestd.text import printable

_TIMES = re.compile(
    rb'"stamp_ns":(\d{1,19}),"leap_seconds":(-?\d{1,3}),"time_offset_ns":(-?\d{1,19})'
)
Donors = Callable[[list[Unrecovered]], Sequence[Path]]


def repair_file(
    root: Path,
    path: Path,
    donors: Sequence[Path],
    more_donors: Donors,
    verifier: Verifier,
    tick: Tick,
) -> tuple[Path, list[Unrecovered]]:
    """Returns where the damaged file is now, and what the new one lacks.

    `more_donors` is asked only for what the others could not supply.
    """
    # Recovery removes a file of this name, should a crash leave it.
    target = durable.temporary_path(path.with_name(f"{path.name}.rebuilt"))
    with station_lock(path.parent, tick):
        list(recover_folder(path.parent))
        task = Rebuild(path, target, root, tuple(donors), {})
        try:
            lacking = _rebuild(task, verifier)
            if lacking and (more := more_donors(lacking)):
                lacking = _rebuild(task._replace(donors=(*donors, *more)), verifier)
            if target.exists() and (found := list(verifier.check(VerifyTask(target, quick=False)))):
                reason = f"the rebuilt file does not verify ({found[0].reason})"
                raise IngestdError(reason, "Nothing was changed.", path=printable(path))
            aside = _replace(path, target, tick)
        finally:
            target.unlink(missing_ok=True)
        with suppress(OSError):
            note_damage(path, None)
    return aside, lacking


def _rebuild(task: Rebuild, verifier: Verifier) -> list[Unrecovered]:
    deaths = Counter[int]()
    while True:
        task.target.unlink(missing_ok=True)
        key, messages = None, []
        try:
            for message in verifier.child.run(rebuild, task._replace(deaths=deaths)):
                if isinstance(message, Reached):
                    key = message.key
                else:
                    messages.append(message)
        except ChildDiedError as death:
            if key is None or not death.may_be_due_to_input or deaths[key] > 1:
                reason = f"the process that was to rebuild it {death}"
                raise IngestdError(
                    reason, "Nothing was changed.", path=printable(task.path)
                ) from None
            deaths[key] += 1
            if key != OPENING:
                continue
        if errors := [each for each in messages if isinstance(each, Exception)]:
            raise errors[0]
        return [each for each in messages if each.revision] + _absent(task)


def _absent(task: Rebuild) -> list[Unrecovered]:
    """The timesteps that the new file lacks; without a manifest, by the metadata in the bytes."""
    new = read_manifest(task.target) if task.target.exists() else Manifest()
    try:
        old = read_manifest(task.path).timesteps()
    except DamagedFileError:
        stamps = {each.stamp_ns for each in new.timesteps()}
        found = dict(_times_in(task.path))
        return [Unrecovered(start, stamp) for stamp, start in found.items() if stamp not in stamps]
    contents = {content for _, content in new.every_content()}
    return [
        Unrecovered(each.start_ns, each.stamp_ns) for each in old if each.content not in contents
    ]


def _times_in(path: Path) -> Iterator[tuple[int, int]]:
    if path.stat().st_size:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            found = [tuple(map(int, each)) for each in _TIMES.findall(data)]
        yield from ((stamp, stamp - leap * SECOND + offset) for stamp, leap, offset in found)


def _replace(path: Path, target: Path, tick: Tick) -> Path:
    """At every moment the name holds the damaged file or the new one."""
    names = (path.with_name(f"{path.name}.{n}.{DAMAGED_SUFFIX}") for n in itertools.count(1))
    aside = next(each for each in names if not each.exists() or each.samefile(path))
    if not aside.exists():
        try:
            os.link(path, aside)
        except OSError:  # not every file system has links
            with path.open("rb") as damaged, durable.replacing(aside) as copy:
                durable.copy_bytes(damaged.fileno(), copy, path.stat().st_size, tick)
    durable.sync_folder(path.parent)
    if target.exists():
        with suppress(PermissionError):
            status = path.stat()
            os.chmod(target, status.st_mode)
            os.chown(target, status.st_uid, status.st_gid)
        os.rename(target, path)
    else:
        name = FileName.parse(path.name)
        if name and path.with_name(str(name._replace(part=name.part + 1))).exists():
            durable.save(Path(f"{path}{DROPPED_SUFFIX}"), tombstone_bytes(Manifest()))
        os.unlink(path)
    durable.sync_folder(path.parent)
    return aside
