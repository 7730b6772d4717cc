"""One watched folder: scans decide what exists, and hints only say where to look sooner."""

import os
import stat
import time
from collections.abc import Collection
from pathlib import Path

from msgspec import Struct

from ingestd.config import Config
from ingestd.formats import FileSet, Unread, classify
from ingestd.inbox.scanner import Scanner, file_signature, look_at
from ingestd.inbox.tracker import Known, Tracker
from ingestd.model import Tick

_HINTS_WORTH_A_SCAN = 5000


class Scan(Struct):
    """What only a scan of the whole inbox can tell."""

    seconds: float = 0.0
    cpu_seconds: float = 0.0
    identity: tuple[int, int] | None = None
    """The root's device and inode. None if it cannot be listed."""
    unreadable: dict[str, str] = {}
    skipped: dict[str, str] = {}
    unread: dict[str, Unread] = {}
    """By folder."""


class PollResult(Struct, frozen=True):
    ready: list[FileSet]
    changed: list[str]
    scan: Scan | None
    next_settled: float | None
    """When, on the monotonic clock, the next file will have been quiet long enough."""
    all_settled: float | None


def _arrival_ns(found: FileSet) -> int:
    """Uploads keep a file's mtime, but not its ctime."""
    statuses = (look_at(member.path) for member in found.members)
    return max((status.st_ctime_ns for status in statuses if status), default=0)


class Inbox:
    """Blocking, and for one thread at a time."""

    def __init__(self, root: Path, config: Config, known: Known, *, has_recordings: bool) -> None:
        self.root = root
        self._settle, self._has_recordings = config.inbox.settle_seconds, has_recordings
        excluded = [config.root, *filter(None, [config.housekeeping.move_to])]
        self._scanner = Scanner(root, config.inbox.ignore, excluded)
        self.tracker = Tracker(known)

    def poll(
        self, hints: Collection[str], tick: Tick, *, scan: bool, trust_ctime: bool = False
    ) -> PollResult:
        """With `trust_ctime`, a file that the file system says is long unchanged need not wait."""
        whole = None
        if scan or len(hints) > _HINTS_WORTH_A_SCAN or self._scanner.root in hints:
            whole = self._scan(self._scanner.root, tick)
        else:
            for path in filter(self._scanner.covers, hints):
                self._follow_hint(path, tick)
        quiet_since = time.monotonic() - self._settle
        for path, since in list(self.tracker.unsettled()):
            # With no events, as on NFS, only this second look shows that a file is still growing.
            if (trust_ctime or since <= quiet_since) and self._settle:
                tick(0)
                status = look_at(path)
                self.tracker.see_file(path, file_signature(status), time.monotonic())
                if trust_ctime and status:
                    self.tracker.backdate(path, time.monotonic() - (time.time() - status.st_ctime))
        ready = list(filter(self._wants, self.tracker.take_settled(quiet_since)))
        ready.sort(key=_arrival_ns)
        changed, self.tracker.changed = self.tracker.changed, []
        waiting = [since for _, since in self.tracker.unsettled()]
        next_settled = min(waiting) + self._settle if waiting else None
        all_settled = max(waiting) + self._settle if waiting else None
        return PollResult(ready, changed, whole, next_settled, all_settled)

    def _wants(self, found: FileSet) -> bool:
        return self._has_recordings or found.claim.may_hold_calibration

    def _follow_hint(self, path: str, tick: Tick) -> None:
        tick(0)
        status = look_at(path)
        if (status and stat.S_ISDIR(status.st_mode)) or self.tracker.folders_under(path):
            self._scan(path, tick)
        if classify(os.path.basename(path)):
            self.tracker.see_file(path, file_signature(status), time.monotonic())

    def _scan(self, top: str, tick: Tick) -> Scan:
        scan, started, cpu_started = Scan(), time.monotonic(), time.thread_time()
        unseen = self.tracker.folders_under(top)
        is_link = top != self._scanner.root and os.path.islink(top)
        for contents in () if is_link else self._scanner.walk(top):
            tick(0)
            if not contents.error:
                unseen.discard(contents.folder)
                scan.skipped.update(contents.skipped)
                scan.unread.update({contents.folder: contents.unread} if contents.unread else {})
                self.tracker.see_folder(contents.folder, contents.files, time.monotonic())
            elif contents.folder == top or not isinstance(contents.error, FileNotFoundError):
                scan.unreadable[contents.folder] = contents.error.strerror or "unknown error"
        for folder in unseen:
            self.tracker.forget_folder(folder)
        if top not in scan.unreadable and (status := look_at(os.path.join(top, "."))):
            scan.identity = status.st_dev, status.st_ino
        scan.seconds = time.monotonic() - started
        scan.cpu_seconds = time.thread_time() - cpu_started
        return scan
