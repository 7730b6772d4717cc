"""What the daemon's tasks share."""

from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from ingestd.archive import Series, has_left, holds_an_archive, last_write, lock_successor
from ingestd.config import Config, ResolvedStation
from ingestd.errors import DamagedFileError
from ingestd.inbox import file_signature, look_at
from ingestd.model import Tick
from ingestd.service.ingest.backlog import Backlog
from ingestd.service.ingest.pipeline import Pipeline, failure_from
from ingestd.service.ingest.stations import Stations
from ingestd.service.state import (
    Activity,
    Alerts,
    Commands,
    Inventory,
    Ledger,
    Reading,
    ServerClock,
)


class Context:
    def __init__(
        self, config: Config, progress: Tick, config_file: Path | None, *, once: bool
    ) -> None:
        self.once = once
        self.is_caught_up = once
        """What lay in the inboxes at the start, or at a reload, has been dealt with."""
        self.commands = Commands(config.root, config_file)
        self.ledger = Ledger(config.root)
        self.clock = ServerClock(self.ledger, lambda: last_write(config.root))
        self.inventory = Inventory(self.ledger, self.clock.steady)
        self.alerts = Alerts(self.ledger, self.clock.steady)
        self.alerts.clear("archive.unavailable")
        self.stations = Stations(self.ledger, self.alerts, self.clock)
        self.has_new_archive = False
        """It was away, and nothing that was known of it can be relied on."""
        self.expiring: set[Path] = set()
        """The archive files whose sources must stay, since retention doubts or awaits them."""
        self.activity = Activity(progress)
        self.pipeline = Pipeline(config, self.report_damage)
        self.backlog = Backlog()
        self.readings: dict[str, Reading] = {}
        self.last_warnings: dict[Series, tuple[str, ...]] = {}
        self.said_of_recordings: set[tuple[str | None, str]] = set()
        """A recording has many timesteps, and each doubt about it is worth one warning."""
        self.just_stored: dict[str, ResolvedStation] = {}
        """By document. Only in a single run, whose settings cannot change."""
        self.counts: Counter[str] = Counter()
        """Sets by outcome, since the start."""
        self.damaged: dict[str, int | None] = {}
        """The files found damaged since the start, with the signature that each then had."""

    @property
    def config(self) -> Config:
        return self.pipeline.config

    def has_archive(self) -> bool:
        """False while it is moved or unmounted. One that takes its place is held from then on."""
        root = self.config.root
        if has_left(root):
            self.alerts.raise_("archive.unavailable", path=root)
            with suppress(OSError):
                if holds_an_archive(root) and lock_successor(root):
                    self.ledger.reopen()
            if has_left(root):
                return False
        if self.alerts.clear("archive.unavailable"):
            self.has_new_archive = True
            self.pipeline.catalogue.expire()
        return True

    def report_damage(self, error: DamagedFileError) -> None:
        # A single run must explain its exit code, even if an earlier one has said the same.
        log = (self.once and error.path not in self.damaged) or None
        self.damaged[error.path] = file_signature(look_at(error.path))
        fields: dict[str, Any] = {
            "file": error.path,
            "reason": error.reason,
            "remedy": error.remedy,
        }
        self.alerts.raise_("archive.damaged", error.path, log=log, **fields)

    def has_mended_files(self) -> bool:
        return any(
            file_signature(look_at(path)) != then for path, then in list(self.damaged.items())
        )

    def clear_mended(self) -> None:
        """Clear the alerts of files that were replaced or removed, once the catalogue is fresh."""
        for alert in self.alerts.open("archive.damaged"):
            path = alert.subject[0]
            if alert.subject[1:]:
                continue  # a verification found it, and only another can clear it
            if path not in self.damaged or self.damaged[path] != file_signature(look_at(path)):
                self.damaged.pop(path, None)
                self.alerts.clear(alert.event, path)

    def report_task(self, task: str, error: Exception | None) -> None:
        """Raise or clear the alert of a background task."""
        if error is None:
            self.alerts.clear("task.failed", task)
            return
        if not self.has_archive():  # that is the alert, and every task runs again when it is back
            return
        failure = failure_from(error)
        trace = failure.traceback or None
        said = {(a.fields["task"], a.fields["reason"]) for a in self.alerts.open("task.failed")}
        is_news = self.once or (task, failure.reason) not in said
        self.alerts.raise_(
            "task.failed", task, log=is_news, task=task, reason=failure.reason, traceback=trace
        )
