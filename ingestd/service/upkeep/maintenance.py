"""The work between sets: recovery, the ledger's audit, late calibrations, tidying, retention."""

import time
from collections.abc import Callable
from contextlib import suppress

from ingestd.archive import (
    DROPPED_SUFFIX,
    ArchiveFile,
    CalibrationAttacher,
    Catalogue,
    drop_file,
    find_expired,
    recover,
)
from ingestd.config import RetentionConfig
from ingestd.errors import DamagedFileError, StopRequested
from ingestd.model import Tick
from ingestd.service.ingest import Context, announce_firmware, announce_versions
from ingestd.service.state import Wakeup, emit

_ROUND_SECONDS = 3600
_RETRY_SECONDS = 10
_GATHER_SECONDS = 1.0


class Maintenance:
    """One job at a time, on a thread that does not count against the workers."""

    def __init__(self, context: Context, ledger_forgot: Callable[[], None]) -> None:
        self._context, self._ledger_forgot = context, ledger_forgot
        self._jobs: dict[str, Callable[[Tick], bool | None]] = {
            "recovery": self._recover,
            "audit": self._audit,
            "late calibrations": self._attach,
            "retention": self._retain,  # first, so that no source goes whose copy is about to
            "housekeeping": self._tidy,
        }
        self._attacher = CalibrationAttacher(
            context.pipeline.catalogue, context.pipeline.calibrations
        )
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

    def _recover(self, tick: Tick) -> None:
        for path, action in recover(self._context.config.root, tick):
            emit("archive.recovered", file=path, action=action)

    def _audit(self, tick: Tick) -> bool:
        """The archive is the truth: forget whatever the ledger says that it does not bear out."""
        context, root = self._context, self._context.config.root
        relied_on = context.ledger.archives()  # first, so that the archive can only be ahead
        files = {
            file.path: file for file in context.pipeline.catalogue.everything(tick, fresh=True)
        }
        forgot = False
        for name, rows in relied_on.items():
            path = root / name
            file = files.get(path) or files.get(root / f"{name}{DROPPED_SUFFIX}")
            if path.suffix == ".json":
                if context.pipeline.calibrations.holds(path):
                    continue
            elif len(file.manifest.rows) >= rows if file else path.exists():
                continue
            elif not file or not file.damaged:
                emit("archive.missing", file=path)
            context.ledger.forget_archive(name)
            forgot = True
        context.clear_mended()
        return forgot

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
            for metadata, failed in self._attacher.attach(file, context.config, tick):
                count += 1
                station = metadata.series.label
                source = metadata.sources[0].name
                announce_firmware(source, station, metadata, context.config, context.alerts)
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
