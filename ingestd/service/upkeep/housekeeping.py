"""Moving or deleting sources, once their stored copy has been read back from the disk."""

import errno
import itertools
import os
import time
from collections import defaultdict
from pathlib import Path

from ingestd import durable
from ingestd.archive import Unchecked, Verifier, VerifyTask, is_too_old
from ingestd.errors import DamagedFileError
from ingestd.formats import Role, Source, group_into_sets
from ingestd.inbox import file_signature, look_at
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import Done, Receipt, emit


class Housekeeper:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._refused: set[Receipt] = set()

    def tidy(self, tick: Tick) -> None:
        """Goes by the ledger, so it finishes after a crash and catches up when first enabled."""
        errors = []
        with Verifier(tick) as verifier:
            for folder in self._context.ledger.removable_folders():
                try:
                    self._tidy_folder(folder, verifier, tick)
                except OSError as error:
                    errors.append(error)
        if errors:
            raise errors[0]

    def _tidy_folder(self, folder: str, verifier: Verifier, tick: Tick) -> None:
        by_owner: dict[str, list[Done]] = defaultdict(list)
        for done in self._context.ledger.done_in(folder):
            if Path(done.inbox) in self._context.config.inbox.paths:
                by_owner[done.owner].append(done)
        headers: dict[str, Done] = {}
        for owner, rows in by_owner.items():
            tick(0)
            files = {done.source.path: done for done in rows}
            receipts = {done.receipt for done in rows}
            if not any(map(_is_unchanged, files.values())):
                if os.path.isdir(folder):  # a lost mount is not a deletion
                    for path in files:
                        self._context.ledger.forget_file(path)
            elif all(self._is_safe(receipt, verifier) for receipt in receipts):
                # A changed header may be about to revise the timestep, which takes the data too.
                if owner in files and not any(map(_has_changed, files.values())):
                    self._remove(files[owner], tick)
                headers.update({p: done for p, done in files.items() if p != owner})
        if headers:
            self._remove_unneeded(folder, headers, tick)

    def _remove_unneeded(self, folder: str, headers: dict[str, Done], tick: Tick) -> None:
        present = group_into_sets(Source(os.path.join(folder, name)) for name in os.listdir(folder))
        needed = {h.path for s in present if s.claim.role is not Role.HEADER for h in s.headers}
        for path, done in headers.items():
            if path not in needed and not os.path.lexists(done.owner):
                self._remove(done, tick)

    def _is_safe(self, receipt: Receipt, verifier: Verifier) -> bool:
        if not receipt.removable or receipt in self._refused:
            return False
        file = self._context.pipeline.catalogue.refresh(self._context.config.root / receipt.archive)
        if not file or not file.usable:
            return False
        if is_too_old(file, self._context.config.retention, time.time_ns()):
            return False
        if receipt.content not in file.manifest.contents(receipt.key):
            return False
        findings = list(verifier.check(VerifyTask(file.path, quick=False, keys=(receipt.key,))))
        if findings and isinstance(findings[0], Unchecked):
            raise OSError(f"{findings[0].file} could not be verified: {findings[0].reason}")
        if findings:
            self._refused.add(receipt)
            reason = f"{findings[0].reason}; the source is kept"
            error = DamagedFileError(reason, findings[0].remedy, path=findings[0].file)
            self._context.report_damage(error)
        return not findings

    def _remove(self, done: Done, tick: Tick) -> None:
        settings, path = self._context.config.housekeeping, Path(done.source.path)
        if not _is_unchanged(done):
            return
        if settings.sources == "delete":
            path.unlink()
            emit("source.deleted", path=path)
        elif settings.sources == "move" and settings.move_to:
            target = _move(done, settings.move_to / path.relative_to(done.inbox), tick)
            emit("source.moved", path=path, to=target)
        else:
            return
        self._context.ledger.forget_file(done.source.path)


def _is_unchanged(done: Done) -> bool:
    return file_signature(look_at(done.source.path)) == done.source.signature


def _has_changed(done: Done) -> bool:
    return os.path.lexists(done.source.path) and not _is_unchanged(done)


def _move(done: Done, wanted: Path, tick: Tick) -> Path:
    """Never over an existing file: a name that is taken gets a numbered folder."""
    source = Path(done.source.path)
    others = (wanted.parent / f"copy_{number}" / wanted.name for number in itertools.count(2))
    target = next(path for path in itertools.chain([wanted], others) if not os.path.lexists(path))
    durable.make_folders(target.parent)
    try:
        source.rename(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        with source.open("rb") as original, durable.replacing(target) as copy:
            status = os.fstat(original.fileno())
            durable.copy_bytes(original.fileno(), copy, status.st_size, tick)
            os.utime(copy, ns=(status.st_atime_ns, status.st_mtime_ns))
            if not _is_unchanged(done):
                raise OSError(errno.EBUSY, "it changed while being moved", str(source)) from error
        try:
            source.unlink()
        except OSError:
            target.unlink()  # or each new try would leave one more copy
            raise
    return target
