"""Sets that could not be stored: waiting, backing off, rejecting, and saying so once."""

import os
import time
from collections.abc import Callable

from msgspec import Struct

from ingestd import __version__
from ingestd.archive import FREE_THE_START
from ingestd.formats import WAIT, FileSet, Role
from ingestd.model import sha256_hex
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.pipeline import Failure
from ingestd.service.state import LedgerTable, emit
from ingestd.text import printable

SET_ALERTS = ("set.incomplete", "set.rejected", "set.retry")
_SALVAGE = " If it will never be finished, `ingestd salvage` stores its whole part."


class _Rejection(Struct, frozen=True):
    """Holds as long as the files, the release and the settings stay the same."""

    circumstances: str
    failure: Failure


class _Wait(Struct, frozen=True):
    files: str
    since: float


class Retries:
    def __init__(self, context: Context) -> None:
        self._context, self._backlog, self._alerts = context, context.backlog, context.alerts
        self._rejections = LedgerTable(context.ledger, "rejections", _Rejection)
        self._waits = LedgerTable(context.ledger, "waits", _Wait)
        self._station_failures: dict[str, int] = {}
        # 1.0.0 rejected some recordings as a whole, under a key that is no file's.
        for key in {
            *self._rejections,
            *(each.subject[0] for each in self._alerts.open(*SET_ALERTS)),
        }:
            if not os.path.isabs(key):
                self.forget(key)

    def _circumstances(self, found: FileSet) -> str:
        placing = self._context.config.placing
        return sha256_hex(ascii((found.signatures, __version__, placing)).encode())

    def rejected_before(self, item: Item) -> bool:
        """Park the item if an earlier verdict still holds, which spares reading it again."""
        rejection = self._rejections.get(item.key)
        if not rejection or rejection.circumstances != self._circumstances(item.delivery.found):
            return False
        if rejection.failure.remedy == FREE_THE_START:  # it depends on the archive too
            return False
        self._reject(item, rejection.failure, is_new=False)
        return True

    def waiting_since(self, item: Item) -> float:
        """On the monotonic clock. A wait runs on across restarts, until the files change."""
        files, steady = ascii(item.delivery.found.signatures), self._context.clock.steady()
        if not (wait := self._waits.get(item.key)) or wait.files != files:
            wait = _Wait(files, steady - (time.monotonic() - item.since))
            self._waits[item.key] = wait
        return time.monotonic() - max(0, steady - wait.since)

    def has_rejected(self, item: Item) -> bool:
        return item.key in self._rejections

    def forget_rejection(self, item: Item) -> None:
        self._rejections.pop(item.key, None)

    def station_works(self, label: str) -> None:
        self._station_failures.pop(label, None)
        self._backlog.paused_until.pop(label, None)

    def forget(self, key: str) -> None:
        self._backlog.remove(key)
        self._rejections.pop(key, None)
        self._waits.pop(key, None)
        self.clear_alerts(key)

    def clear_alerts(self, key: str) -> None:
        for event in SET_ALERTS:
            self._alerts.clear(event, key)

    def sweep(self, is_gone: Callable[[str], bool]) -> None:
        """Clear the alerts of sets whose files are no longer there."""
        for alert in self._alerts.open(*SET_ALERTS):
            key, path = alert.subject[0], alert.fields["set"]
            if is_gone(path):
                self.forget(key)
        for key in self._waits.keys() - self._backlog.items.keys():
            if is_gone(key):
                del self._waits[key]

    def record(self, item: Item, failure: Failure, now: float) -> None:
        item.failure = failure
        if failure.kind == "retry":
            self._back_off(item, failure, now)
        elif failure.kind == "rejected":
            self._reject(item, failure, is_new=True)
        else:
            self._alerts.clear("set.retry", item.key)
            self._alerts.clear("set.rejected", item.key)
            item.since = self.waiting_since(item)
            deadline = item.since + self._context.config.inbox.incomplete_after_seconds
            self._backlog.park(item, "incomplete", None if self._context.once else deadline)
            if item.delivery.salvage and not self._context.once:
                self.report_incomplete(item, log=True)
        item.plan = None

    def _back_off(self, item: Item, failure: Failure, now: float) -> None:
        settings = self._context.config.daemon

        def delay(failures: int) -> float:
            seconds: float = settings.retry_seconds * 2 ** min(failures - 1, 30)
            return min(seconds, settings.retry_max_seconds)

        item.failures += 1
        wait, once = delay(item.failures), self._context.once
        if item.plan and not once:
            # On a full disk, one set at a time finds that out. The station's pause is the
            # shorter, so that a set with a fault of its own lets the others by.
            label = item.plan.placement.series.label
            self._station_failures[label] = self._station_failures.get(label, 0) + 1
            self._backlog.paused_until[label] = now + delay(self._station_failures[label]) / 2
        self._backlog.park(item, "retry", None if once else now + wait)
        self._context.counts["retried"] += 1
        self._alerts.raise_(
            "set.retry",
            item.key,
            log=once or wait < settings.retry_max_seconds or None,
            set=item.delivery.found.main.location,
            attempt=item.failures,
            retry_seconds=None if once else wait,
            reason=failure.reason,
            remedy=failure.remedy,
            traceback=failure.traceback or None,
        )

    def _reject(self, item: Item, failure: Failure, *, is_new: bool) -> None:
        item.failure = failure
        self._backlog.park(item, "rejected", None)
        if is_new:
            self._rejections[item.key] = _Rejection(
                self._circumstances(item.delivery.found), failure
            )
            self._context.counts["rejected"] += 1
            self._alerts.clear("set.retry", item.key)
            self._alerts.clear("set.incomplete", item.key)
        self._raise("set.rejected", item, failure, log=self._context.once or is_new or None)

    def report_unfinished(self) -> None:
        """At the end of a single run, nothing more is going to arrive."""
        for item in sorted(self._backlog.parked, key=lambda item: item.key):
            if item.state in ("incomplete", "awaiting calibration"):
                self.report_incomplete(item, log=True)
            elif (
                item.state == "growing" and item.failure
            ):  # at a live station, no cause for an alert
                _, reason, remedy, *_ = item.failure
                emit(
                    "set.incomplete",
                    set=item.key,
                    file=item.key,
                    place=None,
                    reason=reason,
                    remedy=remedy,
                )

    def report_incomplete(self, item: Item, *, log: bool | None = None) -> None:
        item.due = None
        assert item.failure
        is_cut = item.failure.remedy == WAIT and item.delivery.found.claim.role is Role.DATA
        advice = _SALVAGE if is_cut and not item.delivery.salvage else ""
        failure = item.failure._replace(remedy=item.failure.remedy + advice)
        self._raise("set.incomplete", item, failure, log=log)

    def _raise(self, event: str, item: Item, failure: Failure, *, log: bool | None) -> None:
        path = item.delivery.found.main.location
        self._alerts.raise_(
            event,
            item.key,
            log=log,
            set=path,
            file=failure.file or printable(path),
            place=failure.place or None,
            reason=failure.reason,
            remedy=failure.remedy,
        )
