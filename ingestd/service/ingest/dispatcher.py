"""Hands the backlog's items to a bounded number of worker threads, and to helper processes."""

import time
from contextlib import ExitStack, suppress

import anyio

from ingestd.errors import StopRequested
from ingestd.model import Tick
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.crash_guard import step_in_isolation
from ingestd.service.ingest.helper_process import HelperLostError, HelperProcess, helpers_for
from ingestd.service.ingest.intake import Intake
from ingestd.service.ingest.pipeline import Job, Outcome, Supplement
from ingestd.service.state import Wakeup, emit

_BUSY_SECONDS = 0.25
_IDLE_SECONDS = 60.0
_WORTH_HELPERS_BYTES = 100 << 20


class Dispatcher:
    def __init__(self, context: Context, intake: Intake) -> None:
        self._context, self._intake = context, intake
        self._free_helpers: list[HelperProcess] = []
        self._has_called_helpers = False
        self.wakeup = Wakeup()

    async def run(self, *, until_idle: bool = False) -> None:
        """Returns once stopping, when every worker has committed or rolled back."""
        backlog = self._context.backlog
        reconsidered = 0.0
        with ExitStack() as stack:
            stack.callback(self._dismiss_helpers)
            async with anyio.create_task_group() as workers:
                while not self._context.activity.stopping:
                    now = time.monotonic()
                    if now - reconsidered >= _BUSY_SECONDS:
                        self._intake.reconsider(reconsidered := now)
                    can_store = self._context.has_archive()
                    self._call_helpers()
                    while can_store and (
                        item := backlog.take(now, self._context.config.daemon.workers)
                    ):
                        workers.start_soon(self._work, item)
                    if backlog.is_idle():
                        self._dismiss_helpers()
                    if until_idle and (backlog.is_idle() or not can_store):
                        return
                    await self.wakeup.wait(_BUSY_SECONDS if backlog.items else _IDLE_SECONDS)

    def _call_helpers(self) -> None:
        """Once for a backlog: what has killed one may kill the next."""
        context = self._context
        if (
            not self._has_called_helpers
            and context.backlog.shareable_bytes() >= _WORTH_HELPERS_BYTES
        ):
            self._has_called_helpers = True
            for _ in range(helpers_for(context.config)):
                with suppress(OSError):  # the threads do it all, then
                    self._free_helpers.append(HelperProcess(context.pipeline))

    def _dismiss_helpers(self) -> None:
        self._has_called_helpers = False
        while self._free_helpers:
            self._free_helpers.pop().stop()

    def _is_plain(self, item: Item) -> bool:
        """A set that was interrupted is worked on alone, so that the blame falls on no other."""
        found = item.delivery.found
        is_interrupted = self._intake.crash_guard.interruptions(found)
        is_recording = item.plan or not found.claim.may_hold_calibration
        return bool(is_recording and not item.is_large and not is_interrupted)

    async def _work(self, first: Item) -> None:
        context, crash_guard = self._context, self._intake.crash_guard
        is_plain, dates = self._is_plain(first), context.clock.plausible_dates()
        following = context.backlog.take_following(first, self._is_plain) if is_plain else []
        helper = (
            self._free_helpers.pop() if is_plain and first.plan and self._free_helpers else None
        )
        items, first.is_isolated = [first, *following], crash_guard.suspects(first.delivery.found)
        sets = [item.delivery.found for item in items]
        deliveries = [
            item.delivery._replace(
                interrupted=crash_guard.interruptions(found) > 0, plausible_dates=dates
            )
            for item, found in zip(items, sets, strict=True)
        ]
        jobs = [Job(d, item.plan) for d, item in zip(deliveries, items, strict=True) if item.plan]

        def step(tick: Tick) -> list[Outcome]:
            pipeline = context.pipeline
            if first.is_isolated:
                outcomes = [step_in_isolation(tick, pipeline.config, deliveries[0], first.plan)]
                pipeline.catalogue.expire()  # the child may have added a file
            elif jobs:
                return (helper or pipeline).store_some(tick, jobs)
            else:
                outcomes = pipeline.examine_some(tick, deliveries)
            return [
                pipeline.keep(outcome, delivery, tick)
                if isinstance(outcome, Supplement)
                else outcome
                for outcome, delivery in zip(outcomes, deliveries, strict=False)
            ]

        outcomes: list[Outcome] = []
        # Until they are announced, so that a crash before then loses no warning about them.
        with crash_guard.attempt(sets):
            try:
                with suppress(StopRequested):
                    outcomes = await context.activity.run(sets[0].main.location, step)
            except HelperLostError as lost:
                helper = None
                crash_guard.count(sets, 1)
                reason = f"the helper process {lost}; the daemon goes on without it"
                remedy = "Nothing is lost. If memory is short, set daemon.workers = 1."
                emit("set.warning", set=first.key, reason=reason, remedy=remedy)
            finally:
                self._free_helpers += [helper] if helper else []
                context.backlog.working.discard(first)
                self.wakeup.set()
            for item, outcome in zip(items, outcomes, strict=False):
                self._intake.conclude(item, outcome)
        for item in items[len(outcomes) :]:
            item.is_examined_alone = not outcomes
            context.backlog.queue(item)
