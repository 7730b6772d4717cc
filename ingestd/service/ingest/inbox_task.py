"""Keeps one inbox scanned and watched, and passes what settles to the intake."""

import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import anyio
import anyio.to_thread
from anyio.abc import TaskGroup

from ingestd.errors import StopRequested
from ingestd.inbox import Inbox, PollResult, Scan
from ingestd.service.ingest.announce import announce_unread
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.intake import Intake
from ingestd.service.state import Wakeup

_IDLE_SHARE_OF_A_CORE = 0.003
_SHORTEST_PAUSE_SECONDS = 0.05
_STALL_SECONDS = 120
_REWATCH_SECONDS = 600
_REWATCH_SECONDS_A_FOLDER = 0.005
_UNWATCHED_SCAN_SECONDS = 2


class InboxTask:
    def __init__(
        self, root: Path, context: Context, intake: Intake, admitted: Callable[[], None]
    ) -> None:
        self.root, self._context, self._intake, self._admitted = root, context, intake, admitted
        self._inbox = self._new_inbox()
        self._wakeup = Wakeup()
        self._hints: set[str] = set()
        self._doubted: set[str] = set()
        self._scan_due = 0.0
        self._start_over = self._stopped = False
        self._last_tick: float | None = None
        self._watched_root: tuple[int, int] | None = None
        self._watched: set[str] = set()
        self._watches: list[anyio.Event] = []
        self._next_watch = 0.0
        self._rewatch_due: float | None = None
        self.scan = Scan()
        self.free_bytes: int | None = None
        self.primed = anyio.Event()
        """Set once the files that were there at the start have had their time to settle."""

    def _new_inbox(self) -> Inbox:
        config, known = self._context.config, self._context.ledger.signatures_in
        return Inbox(self.root, config, known, has_recordings=self.root in config.inbox.paths)

    def hint(self, paths: set[str], made: set[str] | None = None) -> None:
        self._hints |= paths
        # Deleted and made anew, a folder may even have the same inode.
        self._watched -= made or set()
        self._wakeup.set()

    def doubt(self, paths: list[str]) -> None:
        """Treat these files as changed, whatever a look at them says."""
        self._doubted.update(paths)
        self.hint(set(paths))

    def scan_soon(self, *, start_over: bool = False) -> None:
        self._scan_due, self._start_over = 0.0, self._start_over or start_over
        self._wakeup.set()

    def stop(self) -> None:
        self._stopped = True
        self.primed.set()
        self._stop_watching()
        self._wakeup.set()

    def check_alive(self) -> None:
        """A dead mount blocks the scan for ever. That is an alert, and no reason to restart."""
        if self._last_tick and time.monotonic() - self._last_tick > _STALL_SECONDS:
            self._unavailable("the folder does not answer")

    def _tick(self, _done: int) -> None:
        if self._stopped:
            raise StopRequested
        self._last_tick = time.monotonic()

    async def run(self) -> None:
        settings, started = self._context.config.inbox, None
        async with anyio.create_task_group() as watchers:
            with suppress(StopRequested):
                while not self._stopped:
                    polled = await self.poll()
                    now = time.monotonic()
                    started = started or now
                    if not polled.next_settled or now >= started + settings.settle_seconds:
                        self.primed.set()
                    if settings.watch and not self._stopped:
                        self._keep_watching(watchers)
                    await anyio.sleep(0 if polled.ready else _SHORTEST_PAUSE_SECONDS)
                    due = min(self._scan_due, polled.next_settled or self._scan_due)
                    await self._wakeup.wait(due - time.monotonic())

    async def poll(self) -> PollResult:
        hints, doubted, self._hints, self._doubted = self._hints, self._doubted, set(), set()
        scan = time.monotonic() >= self._scan_due
        if scan:
            self._scan_due = float("inf")
        if self._start_over:
            self._inbox, self._start_over = self._new_inbox(), False

        def look() -> PollResult:
            self._tick(0)
            if scan:
                self._prepare_scan()
            for path in doubted:
                self._inbox.tracker.see_file(path, None, time.monotonic())
            return self._inbox.poll(hints, self._tick, scan=scan, trust_ctime=self._context.once)

        polled = await anyio.to_thread.run_sync(look, abandon_on_cancel=True)
        self._tick(0)
        self._last_tick = None
        self._intake.withdraw(polled.changed)
        self._intake.admit(polled.ready, self.root)
        if polled.scan:
            self._report(polled.scan)
        if polled.scan or polled.changed:
            self._intake.retries.sweep(self._is_gone)
        self._admitted()
        return polled

    def _prepare_scan(self) -> None:
        self.free_bytes = None
        with suppress(OSError):
            if self._context.config.inbox.create:
                self.root.mkdir(parents=True, exist_ok=True)
            self.free_bytes = shutil.disk_usage(self.root).free

    def changing(self) -> list[str]:
        """The files that have yet to settle. Not to be asked during a poll."""
        tracker = self._inbox.tracker
        return sorted(
            {path for path, _ in tracker.unsettled() if tracker.has(path)} | self._doubted
        )

    def _is_gone(self, path: str) -> bool:
        # A member of a zip file is there as long as the zip file is.
        candidates = (path, *map(str, Path(path).parents))
        return self._holds(path) and not any(map(self._inbox.tracker.has, candidates))

    def _holds(self, path: str) -> bool:
        return path.startswith(os.path.join(self.root, ""))

    def _report(self, scan: Scan) -> None:
        self.scan, alerts = scan, self._context.alerts
        pause = self._context.config.inbox.scan_seconds
        if self._rewatch_due:
            pause = min(pause, _UNWATCHED_SCAN_SECONDS)
        # A huge inbox is scanned less often; events still bring its news at once.
        pause = max(pause, scan.cpu_seconds / _IDLE_SHARE_OF_A_CORE)
        self._scan_due = min(self._scan_due, time.monotonic() + pause)
        if not scan.identity:
            self._scan_due = min(self._scan_due, time.monotonic() + 1)
            self._unavailable(scan.unreadable.get(str(self.root), "it has just gone"))
            return
        alerts.clear("inbox.unavailable", str(self.root))
        problems = {**scan.skipped, **scan.unreadable}
        fields = {path: {"path": path, "reason": reason} for path, reason in problems.items()}
        alerts.keep_only("inbox.skipped", fields, self._holds)
        for alert in alerts.open("inbox.unread"):
            path = alert.subject[0]
            is_own = self._holds(os.path.join(path, "")) and not self._inbox.tracker.has(path)
            if is_own and path not in scan.unread:
                alerts.clear(alert.event, path)
        for folder, unread in scan.unread.items():
            # Among calibrations, tables of numbers are to be expected.
            if self.root in self._context.config.inbox.paths or unread.remedy:
                announce_unread(folder, unread, alerts)

    def _unavailable(self, reason: str) -> None:
        self._context.alerts.raise_(
            "inbox.unavailable",
            str(self.root),
            log=self._context.once or None,
            path=self.root,
            reason=reason,
        )

    def _keep_watching(self, watchers: TaskGroup) -> None:
        """A watch falls silent, with no error, when its folder is replaced or remounted."""
        now, identity = time.monotonic(), self.scan.identity
        has_failed = self._rewatch_due is not None and now >= self._rewatch_due
        if identity != self._watched_root or has_failed:
            self._stop_watching()
            self._watched_root, self._rewatch_due = identity, None
            self._watched.clear()
        folders = self._inbox.tracker.folders()
        if not identity or self._rewatch_due or folders <= self._watched:
            return
        if now < self._next_watch:
            self._scan_due = min(self._scan_due, self._next_watch)
            return
        new, self._watched = set(folders - self._watched), set(folders)
        self._next_watch = now + len(folders) * _REWATCH_SECONDS_A_FOLDER
        self._watches.append(stop := anyio.Event())
        watchers.start_soon(self._watch, sorted(filter(_is_utf8, folders)), new, stop)

    def _stop_watching(self, before: anyio.Event | None = None) -> None:
        while self._watches and self._watches[0] is not before:
            self._watches.pop(0).set()

    async def _watch(self, folders: list[str], new: set[str], stop: anyio.Event) -> None:
        from ingestd.service.ingest.watcher import watch  # a single run never needs watchfiles

        def live() -> None:
            if not stop.is_set():
                self._stop_watching(before=stop)  # only now, so that no event falls between two
                self._context.alerts.clear("inbox.unwatched", str(self.root))
                self.hint({each for each in new if os.path.dirname(each) not in new})

        def changed(paths: set[str], made: set[str]) -> None:
            self.hint(paths, made | (paths & {str(self.root)}))

        try:
            await watch(folders, stop, live, changed)
        except* Exception as errors:  # noqa: BLE001 (scanning must go on without it)
            if all(os.access(each, os.R_OK) for each in folders):
                self._rewatch_due = time.monotonic() + _REWATCH_SECONDS
                reason = str(errors.exceptions[0])
                self._context.alerts.raise_(
                    "inbox.unwatched", str(self.root), path=self.root, reason=reason
                )
            else:  # one has gone since the scan
                self._rewatch_due = time.monotonic()
            self.scan_soon()


def _is_utf8(path: str) -> bool:
    return not any("\udc80" <= character <= "\udcff" for character in path)
