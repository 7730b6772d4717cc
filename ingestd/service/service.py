"""The parts that `run` and `once` share, wired together."""

import errno
import os
from contextlib import suppress
from pathlib import Path

from ingestd.archive import holds_an_archive, short_hash
from ingestd.config import Config
from ingestd.model import Tick, no_tick
from ingestd.service.health import Health
from ingestd.service.ingest import Context, Delivery, Dispatcher, InboxTask, Intake
from ingestd.service.soundings import SoundingTask
from ingestd.service.state import Request, emit
from ingestd.service.upkeep import Maintenance
from ingestd.text import printable


def require_archive(config: Config) -> None:
    """Refuse to begin a new archive where one ought to be: its disk may not be mounted."""
    # Under systemd there is a place outside the archive to remember that it exists.
    state = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
    note = Path(state, f".archive-{short_hash(printable(config.root))}") if state else None
    is_expected = not config.archive.create or bool(note and note.exists())
    if is_expected and not holds_an_archive(config.root):
        emit("archive.unavailable", path=config.root)
        raise OSError(errno.ENODEV, "there is no archive here", str(config.root))
    if note:
        with suppress(OSError):
            note.touch()


class Service:
    """Must be made inside the event loop."""

    def __init__(
        self, config: Config, config_file: Path | None, progress: Tick = no_tick, *, once: bool
    ) -> None:
        self.context = Context(config, progress, config_file, once=once)
        self.soundings = SoundingTask(self.context)
        self.maintenance = Maintenance(
            self.context, self.scan_afresh, self._follow_correction, self.soundings.wakeup.set
        )
        self.intake = Intake(
            self.context,
            look_again=self._look_again,
            request_upkeep=self.maintenance.request,
        )
        self.dispatcher = Dispatcher(self.context, self.intake)
        self.inboxes: list[InboxTask] = []
        self.health = Health(self.context, lambda: self.inboxes)
        self.make_inboxes()

    def make_inboxes(self) -> None:
        config = self.context.config
        roots = dict.fromkeys((*config.inbox.paths, *config.calibration.folders))
        wake = self.dispatcher.wakeup.set
        self.inboxes = [InboxTask(root, self.context, self.intake, wake) for root in roots]

    def scan_afresh(self) -> None:
        for inbox in self.inboxes:
            inbox.scan_soon(start_over=True)

    def _follow_correction(self) -> None:
        if not self.context.once:
            self.intake.reconsider_under_new_settings()
            self.dispatcher.wakeup.set()
        self.health.check()

    def _look_again(self, delivery: Delivery) -> None:
        for inbox in self.inboxes:
            if Path(delivery.found.main.path).is_relative_to(inbox.root):
                inbox.doubt([member.path for member in delivery.found.members])

    def forget_other_inboxes(self) -> None:
        """Drop the sets and alerts of folders that the settings no longer name."""
        roots = [inbox.root for inbox in self.inboxes]

        def is_elsewhere(path: str) -> bool:
            return not any(map(Path(path).is_relative_to, roots))

        for item in list(self.context.backlog.items.values()):
            if item.delivery.inbox not in roots:
                self.context.backlog.remove(item.key)
        self.intake.retries.sweep(is_elsewhere)
        for event in ("inbox.unavailable", "inbox.skipped", "inbox.unread", "inbox.unwatched"):
            self.context.alerts.keep_only(event, {}, is_elsewhere)

    def serve(self, request: Request) -> None:
        for item in list(self.context.backlog.parked):
            if request.covers(item.paths, item.state):
                self.intake.retry(item, request.salvage)
        self.dispatcher.wakeup.set()

    def stop(self) -> None:
        self.context.activity.stop()
        self.dispatcher.wakeup.set()
        self.maintenance.wakeup.set()
        self.soundings.wakeup.set()
        for inbox in self.inboxes:
            inbox.stop()

    def close(self) -> None:
        self.health.publish(is_last=True)
        self.context.clock.save()
        self.context.ledger.close()
