"""Deleting old archive files: by hand as asked, and unattended only on good evidence."""

import time
from collections import Counter
from collections.abc import Iterable

from ingestd.archive import (
    ArchiveFile,
    Catalogue,
    Expired,
    data_end_ns,
    drop_file,
    find_expired,
    is_too_old,
)
from ingestd.clock import DAY, plausible_dates
from ingestd.config import RetentionConfig
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import emit
from ingestd.service.upkeep.named_copy import NamedCopy
from ingestd.text import printable

_USUAL_SHARE = 0.1


def apply_retention(
    catalogue: Catalogue, rules: RetentionConfig, tick: Tick, announced: set[str]
) -> None:
    """With no safeguard. A dry run skips the files in `announced`, and adds the others."""
    expired = find_expired(catalogue.everything(tick, fresh=True), rules, time.time_ns())
    _drop(catalogue, expired, rules, tick, announced)


def _drop(
    catalogue: Catalogue,
    expired: Iterable[Expired],
    rules: RetentionConfig,
    tick: Tick,
    announced: set[str],
) -> None:
    for file, size, reason in expired:
        fields = {"file": file.path, "bytes": size, "reason": reason}
        if rules.dry_run and str(file.path) not in announced:
            announced.add(str(file.path))
            emit("retention.would_drop", **fields)
        elif not rules.dry_run and (tombstone := drop_file(file, tick)):
            catalogue.refresh(tombstone)
            catalogue.refresh(file.path)
            emit("retention.dropped", **fields)


class Retention:
    def __init__(self, context: Context, copy: NamedCopy) -> None:
        self._context, self._copy = context, copy
        self._would_drop: set[str] = set()

    def run(self, tick: Tick) -> None:
        context, rules = self._context, self._context.config.retention
        has_limit = rules.max_age_days or rules.max_total_size
        files = context.pipeline.catalogue.everything(tick, fresh=True) if has_limit else []
        is_believed = context.clock.is_believed()
        doubted = {
            file.path for file in files if is_believed and file.usable and self._has_wild_date(file)
        }
        expired = find_expired(files, rules, time.time_ns(), doubted)
        context.expiring = doubted | {each.file.path for each in expired}
        objection = self._objection(files, expired) if expired and not rules.dry_run else None
        waiting: list[str] = []
        for each in () if objection else expired:
            if not rules.dry_run and (reason := self._reason_to_wait(each, tick)) is not None:
                waiting += [reason] if reason else []
            else:
                _drop(context.pipeline.catalogue, [each], rules, tick, self._would_drop)
        self._alert("retention.held", objection, len(expired))
        self._alert("retention.waiting", next(iter(waiting), None), len(waiting))

    def _alert(self, event: str, reason: str | None, files: int) -> None:
        if reason:
            self._context.alerts.raise_(
                event, log=self._context.once or None, files=files, reason=reason
            )
        else:
            self._context.alerts.clear(event)

    def _written(self, file: ArchiveFile) -> float:
        """In steady time. Now, if it has changed since the inventory saw it."""
        context = self._context
        seen = context.inventory.seen.get(file.place)
        return (
            seen.written if seen and seen.mark == file.manifest.mark() else context.clock.steady()
        )

    def _has_wild_date(self, file: ArchiveFile) -> bool:
        clock = self._context.clock
        written = clock.best_guess() - (clock.steady() - self._written(file))
        return (
            not plausible_dates(written)[0] <= data_end_ns(file) <= clock.plausible_dates().end_ns
        )

    def _objection(self, files: list[ArchiveFile], expired: list[Expired]) -> str | None:
        if not self._context.clock.is_believed():
            return "the server's clock has jumped, and no new recording has borne it out"
        total = sum(file.path.stat().st_size for file in files if file.usable)
        share = sum(each.size for each in expired) / total
        most = max(Counter(each.file.series for each in expired).values())
        if share == 1 or (most > 1 and share > _USUAL_SHARE):
            return f"the pass would delete {share:.0%} of the archive, which is more than usual"
        return None

    def _reason_to_wait(self, expired: Expired, tick: Tick) -> str | None:
        """Empty where nobody needs to know."""
        rules, file = self._context.config.retention, expired.file
        if self._context.clock.steady() - self._written(file) < rules.keep_recent_days * DAY:
            is_too_large = not is_too_old(file, rules, time.time_ns())
            return (
                "the archive is too large, and its oldest data were written lately" * is_too_large
            )
        if rules.wait_for_copy and not self._copy.has_file(rules.wait_for_copy, file, tick):
            copy, name = printable(rules.wait_for_copy), printable(file.path.name)
            return f"{copy} has no sound, current copy of {name}"
        return None
