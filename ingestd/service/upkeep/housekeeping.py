"""Moving or deleting sources, once their stored copy has been read back from the disk."""

import errno
import filecmp
import itertools
import os
import time
from collections import defaultdict
from pathlib import Path

from ingestd import durable
from ingestd.archive import (
    ArchiveFile,
    Unchecked,
    Verifier,
    VerifyTask,
    is_too_old,
    note_damage,
    require_in_place,
)
from ingestd.errors import DamagedFileError
from ingestd.formats import Role, Source, group_into_sets
from ingestd.inbox import file_signature, look_at
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import Done, Receipt, emit
from ingestd.service.upkeep.named_copy import NamedCopy


class Housekeeper:
    def __init__(self, context: Context, copy: NamedCopy) -> None:
        self._context, self._copy = context, copy
        self._refused: set[Receipt] = set()
        self._verified: set[Receipt] = set()
        self._went_to: dict[str, Path] = {}
        self.awaits_copy = False

    def tidy(self, tick: Tick) -> None:
        """Goes by the ledger, so it finishes after a crash and catches up when first enabled."""
        errors, self.awaits_copy = [], False
        self._copy.look_again()
        with Verifier(tick) as verifier:
            for folder in self._context.ledger.removable_folders():
                self._verified.clear()
                self._went_to.clear()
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
        headers: dict[str, tuple[Done, set[Receipt]]] = {}
        for owner, rows in by_owner.items():
            tick(0)
            files = {done.source.path: done for done in rows}
            receipts = {done.receipt for done in rows}
            if not all(receipt.removable for receipt in receipts):
                if any(receipt.removable for receipt in receipts):
                    self._context.ledger.keep_in_inbox(owner)
            elif not any(map(_is_unchanged, files.values())):
                if os.path.isdir(folder):  # a lost mount is not a deletion
                    for path in files:
                        self._context.ledger.forget_file(path)
            else:
                # A changed header may be about to revise the timestep, which takes the data too.
                is_due = owner in files and not any(map(_has_changed, files.values()))
                if is_due and self._are_safe(receipts, verifier):
                    self._remove(files[owner], tick)
                headers |= {path: (done, receipts) for path, done in files.items() if path != owner}
        needed = _needed_headers(folder) if headers else set()
        for path, (done, receipts) in headers.items():
            is_spare = path not in needed and not os.path.lexists(done.owner)
            if is_spare and self._are_safe(receipts, verifier):
                self._remove(done, tick)

    def _are_safe(self, receipts: set[Receipt], verifier: Verifier) -> bool:
        """What costs little to ask is asked of all, before any is read back."""
        files = {receipt: self._file_with(receipt) for receipt in receipts}
        return all(files.values()) and all(
            file
            and self._is_copied(receipt, file, verifier)
            and self._verifies(receipt, file, verifier)
            for receipt, file in files.items()
        )

    def _file_with(self, receipt: Receipt) -> ArchiveFile | None:
        context = self._context
        file = context.pipeline.catalogue.refresh(context.config.root / receipt.archive)
        if not file or not file.usable or receipt in self._refused or file.path in context.expiring:
            return None
        if is_too_old(file, context.config.retention, time.time_ns()):
            return None
        return file if receipt.content in file.manifest.contents(receipt.key) else None

    def _is_copied(self, receipt: Receipt, file: ArchiveFile, verifier: Verifier) -> bool:
        root = self._context.config.housekeeping.wait_for_copy
        if not root or receipt in self._verified:
            return True
        entry = next(e for e in file.manifest.rows_of(receipt.key) if e.content == receipt.content)
        is_copied = self._copy.has_content(root, file, entry, verifier)
        self.awaits_copy |= not is_copied
        return is_copied

    def _verifies(self, receipt: Receipt, file: ArchiveFile, verifier: Verifier) -> bool:
        if receipt in self._verified:
            return True
        findings = list(verifier.check(VerifyTask(file.path, quick=False, keys=(receipt.key,))))
        if not findings:
            self._verified.add(receipt)
            return True
        if isinstance(finding := findings[0], Unchecked):
            raise OSError(f"{finding.file} could not be verified: {finding.reason}")
        self._refused.add(receipt)
        reason = f"{finding.reason}; the source is kept"
        self._context.report_damage(DamagedFileError(reason, finding.remedy, path=finding.file))
        note_damage(file.path, finding)
        return False

    def reconsider(self) -> None:
        """The archive has changed, and a file that was damaged may have been mended."""
        self._refused.clear()

    def _remove(self, done: Done, tick: Tick) -> None:
        settings, path = self._context.config.housekeeping, Path(done.source.path)
        require_in_place(self._context.config.root)
        if not _is_unchanged(done):
            return
        if settings.sources == "delete":
            path.unlink()
            emit("source.deleted", path=path)
        elif settings.sources == "move" and settings.move_to:
            usual = settings.move_to / path.relative_to(done.inbox)
            # A header follows its data file, even if it is the same as an earlier one.
            beside = (
                self._went_to.get(done.owner) if path.parent == Path(done.owner).parent else None
            )
            target = _move(done, beside / path.name if beside else usual, tick)
            self._went_to.setdefault(done.owner, target.parent)
            emit("source.moved", path=path, to=target)
        else:
            return
        self._context.ledger.forget_file(done.source.path)


def _needed_headers(folder: str) -> set[str]:
    present = group_into_sets(Source(os.path.join(folder, name)) for name in os.listdir(folder))
    return {h.path for each in present if each.claim.role is not Role.HEADER for h in each.headers}


def _is_unchanged(done: Done) -> bool:
    return file_signature(look_at(done.source.path)) == done.source.signature


def _has_changed(done: Done) -> bool:
    return os.path.lexists(done.source.path) and not _is_unchanged(done)


def _move(done: Done, wanted: Path, tick: Tick) -> Path:
    """Never over an existing file: other bytes under a name that is taken get a new folder."""
    source = Path(done.source.path)
    others = (wanted.parent / f"copy_{number}" / wanted.name for number in itertools.count(2))
    for target in itertools.chain([wanted], others):
        if not os.path.lexists(target):
            break
        tick(0)
        if (
            not target.is_symlink()
            and target.is_file()
            and filecmp.cmp(source, target, shallow=False)
        ):
            if not _is_unchanged(done):
                raise OSError(errno.EBUSY, "it changed while being moved", str(source))
            source.unlink()
            return target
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
