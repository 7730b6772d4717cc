"""The work between sets: which jobs there are, and when each runs."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ingestd.archive import (
    ArchiveFile,
    CalibrationAttacher,
    Catalogue,
    Marks,
    drop_file,
    find_expired,
    reconcile,
    recover,
)
from ingestd.config import RetentionConfig
from ingestd.errors import DamagedFileError, StopRequested
from ingestd.model import Tick
from ingestd.service.ingest import Context, announce_firmware, announce_tidied, announce_versions
from ingestd.service.state import LedgerTable, Wakeup, emit, requests
from ingestd.service.upkeep.audit import audit_ledger
from ingestd.service.upkeep.settings_check import SettingsCheck
from ingestd.service.upkeep.stale_alerts import drop_stale_alerts, review_again
from ingestd.service.upkeep.upgrade import Upgrade

_ROUND_SECONDS = 3600
_RETRY_SECONDS = 10
_GATHER_SECONDS = 1.0


class Maintenance:
    """One job at a time, on a thread that does not count against the workers."""

    def __init__(
        self, context: Context, ledger_forgot: Callable[[], None], corrected: Callable[[], None]
    ) -> None:
        self._corrected, self.settings = corrected, SettingsCheck(context)
        self._context, self._ledger_forgot = context, ledger_forgot
        self._upgrade = Upgrade(context)
        self._jobs: dict[str, Callable[[Tick], bool | None]] = {
            "recovery": self._recover,
            "audit": self._audit,
            "upgrade": self._upgrade.doubt_revisions,
            "late calibrations": self._attach,
            "corrections": self._follow_corrections,
            "settings": self._check_settings,
            "retention": self._retain,  # first, so that no source goes whose copy is about to
            "housekeeping": self._tidy,
        }
        self._attacher = CalibrationAttacher(
            context.pipeline.writer, Marks(LedgerTable(context.ledger, "notes attached", str))
        )
        self._reconciled = Marks(LedgerTable(context.ledger, "reconciled", str))
        self._acted_on: list[Path] = []
        self._due = set(self._jobs)
        self._tidy_sources: Callable[[Tick], None] | None = None
        self._would_drop: set[str] = set()
        self.failed: set[str] = set()
        self.wakeup = Wakeup()

    def request(self, *jobs: str) -> None:
        """With no names, every job."""
        self._due.update(jobs or self._jobs)
        self.wakeup.set()

    async def run(self) -> None:
        next_round, retry_seconds = time.monotonic() + _ROUND_SECONDS, _RETRY_SECONDS
        next_retry = 0.0
        while not self._context.activity.stopping:
            now = time.monotonic()
            if now >= next_round:
                next_round = now + _ROUND_SECONDS
                self._due.update(self._jobs)
            elif self.failed and now >= next_retry:
                self._due |= self.failed
                next_retry, retry_seconds = now + retry_seconds, min(2 * retry_seconds, 600)
            await self.work_off()
            retry_seconds = retry_seconds if self.failed else _RETRY_SECONDS
            await self.wakeup.wait(min(next_round - now, retry_seconds if self.failed else 1e9))
            await self._context.activity.rest(_GATHER_SECONDS)  # requests come in bursts

    async def work_off(self, *only: str) -> None:
        for name, job in self._jobs.items():
            if name not in self._due or (only and name not in only):
                continue
            self._due.discard(name)
            try:
                forgot = await self._context.activity.run(name, job)
            except StopRequested:
                return
            except Exception as error:  # noqa: BLE001 (ingest goes on without it)
                self.failed.add(name)
                self._context.report_task(name, error)
            else:
                self.failed.discard(name)
                self._context.report_task(name, None)
                if forgot:
                    self._ledger_forgot()
                self._acknowledge()

    def _acknowledge(self) -> None:
        """The command that posted a correction waits for this, so the status comes first."""
        if self._acted_on:
            self._corrected()
        while self._acted_on:
            with suppress(OSError):
                self._acted_on.pop().unlink()

    def _recover(self, tick: Tick) -> None:
        for path, action in recover(self._context.config.root, tick):
            emit("archive.recovered", file=path, action=action)

    def _audit(self, tick: Tick) -> bool:
        context, writer = self._context, self._context.pipeline.writer
        files = writer.catalogue.everything(tick, fresh=True)
        context.clear_mended()
        writer.calibrations.recall(tick)
        self._reconciled.keep_only(file for file in files if file.usable)
        changed = set()
        try:
            for tidied in reconcile(writer, files, self._reconciled, tick):
                announce_tidied(tidied)
                changed.add(tidied.series)
        finally:
            if changed:
                requests.post_correction(context.config.root, requests.Correction(tuple(changed)))
                self._due.add("corrections")
        return audit_ledger(context, tick)

    def _follow_corrections(self, tick: Tick) -> bool:
        context = self._context
        if not (posted := requests.posted_corrections(context.config.root)):
            return False
        forgot = audit_ledger(context, tick)
        drop_stale_alerts(context, tick)
        review_again(context, (series for each in posted.values() for series in each.series), tick)
        self.settings.run(tick)
        self._acted_on += posted
        return forgot

    def _check_settings(self, tick: Tick) -> None:
        self._upgrade.note_folders(tick)
        self.settings.run(tick)

    def _attach(self, tick: Tick) -> None:
        for file in self._attacher.files(tick):
            tick(0)
            try:
                self._attach_to(file, tick)
            except DamagedFileError as error:
                self._context.report_damage(error)

    def _attach_to(self, file: ArchiveFile, tick: Tick) -> None:
        context = self._context
        count = 0
        with suppress(FileNotFoundError):
            for _, metadata, failed in self._attacher.attach(file, tick):
                count += 1
                station = metadata.series.label
                announce_firmware(metadata.sources[0].name, metadata, context)
                announce_versions(station, metadata, failed, context.alerts)
        if count:
            emit("calibration.attached", station=station, file=file.path, timesteps=count)

    def _tidy(self, tick: Tick) -> None:
        if self._context.config.housekeeping.sources != "keep":
            from ingestd.service.upkeep.housekeeping import Housekeeper  # off by default

            self._tidy_sources = self._tidy_sources or Housekeeper(self._context).tidy
            self._tidy_sources(tick)

    def _retain(self, tick: Tick) -> None:
        rules = self._context.config.retention
        if rules.max_age_days or rules.max_total_size:
            apply_retention(self._context.pipeline.catalogue, rules, tick, self._would_drop)


def apply_retention(
    catalogue: Catalogue, rules: RetentionConfig, tick: Tick, announced: set[str]
) -> None:
    """A dry run names each file once: those in `announced` are skipped, and others added."""
    files = catalogue.everything(tick, fresh=True)
    for file, size, reason in find_expired(files, rules, time.time_ns()):
        fields = {"file": file.path, "bytes": size, "reason": reason}
        if rules.dry_run and str(file.path) not in announced:
            announced.add(str(file.path))
            emit("retention.would_drop", **fields)
        elif not rules.dry_run and (tombstone := drop_file(file, tick)):
            catalogue.refresh(tombstone)
            catalogue.refresh(file.path)
            emit("retention.dropped", **fields)
