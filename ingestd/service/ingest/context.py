"""What the daemon's tasks share."""

from collections import Counter
from pathlib import Path
from typing import Any

from ingestd.archive import Manifest
from ingestd.config import Config
from ingestd.errors import DamagedFileError
from ingestd.inbox import file_signature, look_at
from ingestd.model import Tick
from ingestd.service.ingest.backlog import Backlog
from ingestd.service.ingest.pipeline import Pipeline, failure_from
from ingestd.service.ingest.stations import Stations
from ingestd.service.state import Activity, Alerts, Commands, Ledger, LedgerTable


class Context:
    def __init__(
        self, config: Config, progress: Tick, config_file: Path | None, *, once: bool
    ) -> None:
        self.once = once
        self.is_caught_up = once
        """What lay in the inboxes at the start, or at a reload, has been dealt with."""
        self.commands = Commands(config.root, config_file)
        self.ledger = Ledger(config.root)
        self.file_marks = LedgerTable(self.ledger, "files", str)
        """How each archive file stood when the ledger last relied on it."""
        self.alerts = Alerts(self.ledger)
        self.stations = Stations(self.ledger, self.alerts)
        self.activity = Activity(progress)
        self.pipeline = Pipeline(config, self.report_damage)
        self.backlog = Backlog()
        self.counts: Counter[str] = Counter()
        """Sets by outcome, since the start."""
        self.damaged: dict[str, int | None] = {}
        """The files found damaged since the start, with the signature that each then had."""

    @property
    def config(self) -> Config:
        return self.pipeline.config

    def rely_on(self, name: str, manifest: Manifest) -> bool:
        """False if the file is not the one last relied on, so that the ledger needs an audit."""
        mark = self.file_marks.get(name)
        if (new := manifest.rows_since(mark) if mark else manifest.rows) is not None and len(new):
            self.file_marks[name] = manifest.mark()
        return new is not None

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
            if path not in self.damaged or self.damaged[path] != file_signature(look_at(path)):
                self.damaged.pop(path, None)
                self.alerts.clear(alert.event, path)

    def report_task(self, task: str, error: Exception | None) -> None:
        """Raise or clear the alert of a background task."""
        if error is None:
            self.alerts.clear("task.failed", task)
            return
        failure = failure_from(error)
        trace = failure.traceback or None
        said = {(a.fields["task"], a.fields["reason"]) for a in self.alerts.open("task.failed")}
        is_news = self.once or (task, failure.reason) not in said
        self.alerts.raise_(
            "task.failed", task, log=is_news, task=task, reason=failure.reason, traceback=trace
        )
