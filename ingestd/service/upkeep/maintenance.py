"""The work between sets: which jobs there are, and when each runs."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ingestd.archive import (
    ArchiveFile,
    CalibrationAttacher,
    Marks,
    reconcile,
    recover,
)
from ingestd.errors import DamagedFileError, StopRequested
from ingestd.model import Tick
from ingestd.service.ingest import (
    Context,
    announce_firmware,
    announce_notes,
    announce_tidied,
    announce_versions,
)
from ingestd.service.state import LedgerTable, Wakeup, emit, requests
from ingestd.service.upkeep.audit import audit_ledger, follow_operator
from ingestd.service.upkeep.housekeeping import Housekeeper
from ingestd.service.upkeep.instrument_health import InstrumentHealth
from ingestd.service.upkeep.named_copy import NamedCopy
from ingestd.service.upkeep.retention import Retention
from ingestd.service.upkeep.settings_check import SettingsCheck
from ingestd.service.upkeep.stale_alerts import drop_stale_alerts, review_again
from ingestd.service.upkeep.standing_alerts import MissingCalibrations, follow_noted_damage
from ingestd.service.upkeep.upgrade import Upgrade

_ROUND_SECONDS = 3600
_RETRY_SECONDS = 10
_GATHER_SECONDS = 1.0
_IDLE_SHARE_OF_A_CORE = 0.001


class Maintenance:
    """One job at a time, on a thread that does not count against the workers."""

    def __init__(
        self,
        context: Context,
        ledger_forgot: Callable[[], None],
        corrected: Callable[[], None],
        worked: Callable[[], None],
    ) -> None:
        self._worked = worked
        self._corrected, self.settings = corrected, SettingsCheck(context)
        self._context, self._ledger_forgot = context, ledger_forgot
        self._upgrade, self._copy = Upgrade(context), NamedCopy()
        self._housekeeper = Housekeeper(context, self._copy)
        self._next_look, self._changes_seen = 0.0, 0
        self._jobs: dict[str, Callable[[Tick], bool | None]] = {
            "look": self._look,
            "recovery": self._recover,
            "audit": self._audit,
            "upgrade": self._upgrade.doubt_revisions,
            "late calibrations": self._attach,
            "corrections": self._follow_corrections,
            "settings": self._check_settings,
            "missing calibrations": MissingCalibrations(context).run,
            "instruments": InstrumentHealth(context).run,
            "damage": lambda tick: follow_noted_damage(context, tick),
            "retention": Retention(
                context, self._copy
            ).run,  # first, so that no source goes whose copy is about to
            "housekeeping": self._tidy,
        }
        self._attacher = CalibrationAttacher(
            context.pipeline.writer, Marks(LedgerTable(context.ledger, "notes attached", str))
        )
        self._reconciled = Marks(LedgerTable(context.ledger, "reconciled", str))
        self._acted_on: list[Path] = []
        self._due = set(self._jobs)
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
            if now >= next_round:  # only what the passing of time can bring about
                next_round = now + _ROUND_SECONDS
                self._due.add("retention")
            if self.failed and now >= next_retry:
                self._due |= self.failed
                next_retry, retry_seconds = now + retry_seconds, min(2 * retry_seconds, 600)
            if now >= self._next_look:
                self._next_look = now + self._context.config.inbox.scan_seconds
                self._due.add("look")
            await self.work_off()
            retry_seconds = retry_seconds if self.failed else _RETRY_SECONDS
            due = min(next_round, self._next_look, next_retry if self.failed else next_round)
            await self.wakeup.wait(due - time.monotonic())
            await self._context.activity.rest(_GATHER_SECONDS)  # requests come in bursts

    async def work_off(self, *only: str) -> None:
        for name, job in self._jobs.items():
            if name not in self._due or (only and name not in only):
                continue
            if not self._context.has_archive():
                return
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
                if name not in ("look", "damage"):
                    self._worked()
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

    def _look(self, tick: Tick) -> None:
        """A glance at each file. An idle daemon does nothing more, unless one has changed."""
        catalogue, started = self._context.pipeline.catalogue, time.thread_time()
        catalogue.everything(tick, fresh=True)
        is_waiting = self._housekeeper.awaits_copy or self._context.alerts.open("retention.waiting")
        if is_waiting and self._copy.has_changed(tick):
            self._due |= {"retention", "housekeeping"}
        pause = (time.thread_time() - started) / _IDLE_SHARE_OF_A_CORE
        self._next_look = max(self._next_look, time.monotonic() + min(pause, _ROUND_SECONDS))
        self._due |= {"damage"}
        if catalogue.changes_from_outside != self._changes_seen:
            self._due |= self._jobs.keys() - {"look"}

    def _recover(self, tick: Tick) -> None:
        for path, action in recover(self._context.config.root, tick):
            emit("archive.recovered", file=path, action=action)

    def _audit(self, tick: Tick) -> bool:
        context, writer = self._context, self._context.pipeline.writer
        files = writer.catalogue.everything(tick, fresh=True)
        self._changes_seen = writer.catalogue.changes_from_outside
        context.clear_mended()
        self._housekeeper.reconsider()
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
        forgot = follow_operator(context, posted.values(), tick)
        drop_stale_alerts(context, tick)
        review_again(context, (series for each in posted.values() for series in each.series), tick)
        self.settings.run(tick)
        self._due.add("instruments")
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
                announce_notes(metadata.sources[0].name, metadata, context)
                announce_versions(station, metadata, failed, context.alerts)
        if count:
            self._due |= {"missing calibrations", "settings"}
            emit("calibration.attached", station=station, file=file.path, timesteps=count)

    def _tidy(self, tick: Tick) -> None:
        if self._context.config.housekeeping.sources != "keep":
            self._housekeeper.tidy(tick)
