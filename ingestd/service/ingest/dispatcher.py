"""Hands the backlog's items to a bounded number of worker threads."""

import time

import anyio

from ingestd.errors import StopRequested
from ingestd.model import Tick
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.crash_guard import step_in_isolation
from ingestd.service.ingest.intake import Intake
from ingestd.service.ingest.pipeline import Outcome, Supplement
from ingestd.service.state import Wakeup

_BUSY_SECONDS = 0.25
_IDLE_SECONDS = 60.0


class Dispatcher:
    def __init__(self, context: Context, intake: Intake) -> None:
        self._context, self._intake = context, intake
        self.wakeup = Wakeup()

    async def run(self, *, until_idle: bool = False) -> None:
        """Returns once stopping, when every worker has committed or rolled back."""
        backlog = self._context.backlog
        reconsidered = 0.0
        async with anyio.create_task_group() as workers:
            while not self._context.activity.stopping:
                now = time.monotonic()
                if now - reconsidered >= _BUSY_SECONDS:
                    self._intake.reconsider(reconsidered := now)
                can_store = self._context.has_archive()
                while can_store and (
                    item := backlog.take(now, self._context.config.daemon.workers)
                ):
                    workers.start_soon(self._work, item)
                if until_idle and (backlog.is_idle() or not can_store):
                    return
                await self.wakeup.wait(_BUSY_SECONDS if backlog.items else _IDLE_SECONDS)

    async def _work(self, item: Item) -> None:
        pipeline, crash_guard = self._context.pipeline, self._intake.crash_guard
        found, suspect = item.delivery.found, crash_guard.suspects(item.delivery.found)

        delivery = item.delivery._replace(
            interrupted=crash_guard.interruptions(found) > 0,
            plausible_dates=self._context.clock.plausible_dates(),
        )

        def step(tick: Tick) -> Outcome:
            if suspect:
                outcome = step_in_isolation(tick, pipeline.config, delivery, item.plan)
                pipeline.catalogue.expire()  # the child may have added a file
            else:
                outcome = pipeline.step(tick, delivery, item.plan)
            return (
                pipeline.keep(outcome, delivery, tick)
                if isinstance(outcome, Supplement)
                else outcome
            )

        try:
            with crash_guard.attempt(found):
                outcome = await self._context.activity.run(found.main.location, step)
        except StopRequested:
            return
        finally:
            self._context.backlog.working.discard(item)
            self.wakeup.set()
        self._intake.conclude(item, outcome)
