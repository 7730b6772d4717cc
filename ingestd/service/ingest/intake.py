"""What becomes of a set, from the moment it has settled until it is stored or parked."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from ingestd.archive import key_of
from ingestd.formats import FileSet, Salvage
from ingestd.service.ingest.announce import announce, announce_supplement, announce_unread
from ingestd.service.ingest.backlog import Item, ZipDelivery
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.crash_guard import CrashGuard
from ingestd.service.ingest.growth import Growth, still_growing
from ingestd.service.ingest.pipeline import (
    Delivery,
    Failure,
    Growing,
    Ignored,
    Outcome,
    Plan,
    Success,
    Supplement,
    Unpacked,
)
from ingestd.service.ingest.retries import Retries
from ingestd.service.state import Receipt, Request, emit

_MOST_JUST_STORED = 5000


class Intake:
    """Runs on the event loop. The callbacks tell other tasks that there is work for them."""

    def __init__(
        self,
        context: Context,
        *,
        look_again: Callable[[Delivery], None],
        request_upkeep: Callable[..., None],
    ) -> None:
        self._context, self._backlog, self._alerts = context, context.backlog, context.alerts
        self._look_again = look_again
        self._request_upkeep = request_upkeep
        self._calibration_added_at = 0.0
        self.retries = Retries(context)
        self._growth = Growth(context)
        self.crash_guard = CrashGuard(context.ledger)
        self.request: Request | None = None
        """If set, only the recordings that it covers are admitted."""

    def admit(self, sets: list[FileSet], inbox: Path, zipped: ZipDelivery | None = None) -> None:
        units = self._growth.note(sets)
        for found in sets:
            known = self._backlog.items.get(found.key)
            if known and known.delivery.found == found:
                known.zipped = zipped
                continue
            for other in found.members[1:]:  # it may have been waiting as a set of its own
                self.retries.forget(other.location)
            if not zipped and self._context.ledger.is_done(found.members):
                self.retries.forget(found.key)
                continue
            # Folders may lie within each other; whichever saw it first, the same inbox gets it.
            owners = filter(Path(found.main.path).is_relative_to, self._context.config.inbox.paths)
            last = None if zipped else self._context.ledger.last_content(found.main.path)
            was_waiting = self._context.once or not self._context.is_caught_up
            delivery = Delivery(
                found, next(owners, inbox), last_in_ledger=last, was_waiting=was_waiting
            )
            self._add(Item(delivery, time.monotonic(), zipped))
        for item in list(self._backlog.parked) if units else ():
            if item.state == "growing" and item.delivery.found.turns[0].unit in units:
                self._await_growth(item, time.monotonic())

    def _add(self, item: Item) -> None:
        if request := self.request:
            if request.covers(item.paths, "rejected" if self.retries.has_rejected(item) else ""):
                self.retries.forget_rejection(item)
                item.delivery = item.delivery._replace(salvage=request.salvage)
            elif not item.delivery.found.claim.may_hold_calibration:
                return
        self._backlog.add(item)
        if not self.retries.rejected_before(item):
            self._backlog.queue(item)

    def withdraw(self, paths: Iterable[str]) -> None:
        """These files have changed or gone. Their sets come back once they have settled."""
        if not (moved := set(paths)):
            return
        for item in list(self._backlog.items.values()):
            if item.state != "working" and moved.intersection(item.paths):
                self._backlog.remove(item.key)

    def retry(self, item: Item, salvage: Salvage = None) -> None:
        if item in self._backlog.parked:
            self.retries.forget_rejection(item)
            item.delivery, item.plan = item.delivery._replace(salvage=salvage), None
            self._backlog.queue(item)

    def reconsider_under_new_settings(self) -> None:
        self.reconsider(time.monotonic(), awaiting=True)
        for item in list(self._backlog.parked):
            if item.state == "rejected" and not self.retries.rejected_before(item):
                self.retry(item)

    def reconsider(self, now: float, *, awaiting: bool = False) -> None:
        """Act on the deadlines that have passed; with `awaiting`, also on new calibrations."""
        for item in list(self._backlog.parked):
            is_due = item.due is not None and item.due <= now
            if item.state == "awaiting calibration" and item.plan and (is_due or awaiting):
                self._plan(item, item.plan, now)
            elif item.state == "growing":
                if is_due or awaiting:
                    self._await_growth(item, now)
            elif awaiting and item.state == "incomplete" and item.delivery.found.turns:
                self._backlog.queue(item)  # it lacked the notes that name its channels
            elif is_due and item.state == "retry":
                self._backlog.queue(item)
            elif is_due:
                self.retries.report_incomplete(item)

    def conclude(self, item: Item, outcome: Outcome) -> None:
        now = time.monotonic()
        if isinstance(outcome, Success):  # it is in the archive, whatever has happened to its files
            self._succeed(item, outcome, now)
        elif isinstance(outcome, Supplement):
            self._supplement(item, outcome, now)
        elif not self._backlog.is_current(item):
            return
        elif isinstance(outcome, Growing):
            item.growing, item.since = outcome, self.retries.waiting_since(item)
            self._await_growth(item, now)
        elif isinstance(outcome, Plan):
            self._plan(item, outcome, now)
        elif isinstance(outcome, Unpacked):
            self._unpack(item, outcome)
        elif isinstance(outcome, Ignored):
            self._ignore(item, outcome)
        elif outcome.kind == "changed":
            self._backlog.remove(item.key)
            self._look_again(item.delivery)
        else:
            self.retries.record(item, outcome, now)
            if item.delivery.found.turns and self._calibration_added_at >= item.started:
                self.reconsider(now, awaiting=True)

    def _await_growth(self, item: Item, now: float) -> None:
        assert item.growing
        lacking, then = item.growing
        if self._context.pipeline.calibrations.notes_on(lacking.notes_on):
            self._backlog.queue(item)
        elif (due := self._growth.due(item)) <= now:
            self.conclude(item, then)
        else:
            item.failure = still_growing(item)
            self.retries.clear_alerts(item.key)
            self._backlog.park(item, "growing", None if self._context.once else due)

    def _plan(self, item: Item, plan: Plan, now: float) -> None:
        config, calibrations = self._context.config, self._context.pipeline.calibrations
        item.plan, policy = plan, config.calibration.policy
        missing = [
            need.keys[0] for need in plan.awaited if not calibrations.choose(need, plan.start_ns)[0]
        ]
        patience = config.calibration.wait_seconds
        if missing and policy != "ignore":
            item.since = self.retries.waiting_since(item)
        waits = policy == "wait" and not self._context.once and now < item.since + patience
        if not missing or not (waits or policy == "require") or item.delivery.salvage:
            self._backlog.queue(item)
            return
        assert plan.found.claim.instrument
        files = " or ".join(plan.found.claim.instrument.calibration_files.values())
        item.failure = Failure(
            "incomplete",
            f"there is no calibration for {', '.join(missing)}",
            f"Put its {files} in the inbox or a calibration folder.",
        )
        due = item.since + (patience if waits else config.inbox.incomplete_after_seconds)
        self._backlog.park(item, "awaiting calibration", None if self._context.once else due)
        if due <= now and not self._context.once:
            self.retries.report_incomplete(item)

    def _ignore(self, item: Item, ignored: Ignored) -> None:
        if ignored.warning:
            remedy = ignored.remedy or (
                "If it corrects something, deliver it together with its data file; or put the "
                f"value in the station's settings, and run {self._context.commands.amend()}."
            )
            emit("set.warning", set=item.key, reason=ignored.warning, remedy=remedy)
        if ignored.for_good:
            self._finish(item, Receipt())
        else:
            self.retries.forget(item.key)

    def _unpack(self, item: Item, unpacked: Unpacked) -> None:
        if unpacked.unread:
            announce_unread(item.key, unpacked.unread, self._alerts)
        else:
            self._alerts.clear("inbox.unread", item.key)
        if not unpacked.sets:
            self._finish(item, Receipt())
            return
        self.retries.forget(item.key)
        # A receipt for nowhere keeps housekeeping off a zip file that holds other things too.
        zipped = ZipDelivery(
            item.delivery, len(unpacked.sets), [] if unpacked.nothing_else else [Receipt()]
        )
        self.admit(unpacked.sets, item.delivery.inbox, zipped)

    def _supplement(self, item: Item, outcome: Supplement, now: float) -> None:
        context, received = self._context, outcome.received
        assert received
        announce_supplement(item.delivery.found.main.location, outcome, context.commands)
        if received.outcome == "new":
            self.reconsider(now, awaiting=True)
            self._calibration_added_at = now
            self._request_upkeep("late calibrations")
        where = context.pipeline.calibrations.path_of(key_of(outcome.item)).relative_to(
            context.config.root
        )
        self._finish(item, Receipt(str(where), content=received.content_id))

    def _succeed(self, item: Item, success: Success, now: float) -> None:
        context, jobs = self._context, ["missing calibrations", "retention", "housekeeping"]
        jobs += ["instruments"] if item.delivery.found.turns else []
        announce(item.delivery.found.main.location, success, now - item.started, context)
        context.counts[success.outcome] += 1
        if success.outcome == "ingested":
            context.clock.witness(success.stored.entry.end_ns)
            context.stations.arrived(success, context.config)
            if context.once and len(context.just_stored) < _MOST_JUST_STORED:
                context.just_stored[success.stored.entry.document] = success.placement.station
        self.retries.station_works(success.placement.series.label)
        is_known_file = not success.manifest or context.inventory.rely_on(
            success.receipt.archive, success.manifest
        )
        self._finish(item, success.receipt)
        is_news = (
            success.tidied or not is_known_file or context.inventory.misses(success.receipt.content)
        )
        jobs += ["audit", "corrections"] if is_news else []
        jobs += ["late calibrations"] if self._calibration_added_at >= item.started else []
        has_names = context.config.stations or context.config.inbox.use_recorded_names
        self._request_upkeep(*jobs, *(["settings"] if has_names else []))

    def _finish(self, item: Item, receipt: Receipt) -> None:
        found = item.plan.found if item.plan else item.delivery.found
        self.crash_guard.forget(item.delivery.found)
        if self._backlog.is_current(item):
            self.retries.forget(item.key)
        for header in found.headers:
            self.retries.forget(header.location)
        if not (zipped := item.zipped):
            self._context.ledger.record(found.members, item.delivery.inbox, [receipt])
            return
        zipped.receipts.append(receipt)
        zipped.unfinished -= 1
        if not zipped.unfinished:
            members = zipped.delivery.found.members
            self._context.ledger.record(members, zipped.delivery.inbox, zipped.receipts)
