"""A single pass over the inboxes: for backfills, for cron, and for requests when no daemon runs."""

import signal
import time
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal

import anyio

from ingestd.archive import daemon_lock
from ingestd.config import Config
from ingestd.errors import StopRequested
from ingestd.inbox import look_at
from ingestd.model import Tick, no_tick
from ingestd.service.report import write_last_report
from ingestd.service.service import Service, require_archive
from ingestd.service.state import Request, emit

PassResult = Literal["all well", "needs attention", "interrupted"]
_ROUNDS = 3


def run_once(
    config: Config,
    config_file: Path | None,
    request: Request | None = None,
    progress: Tick = no_tick,
    more_to_do: Callable[[int], None] = no_tick,
) -> PassResult:
    """With a request, only the sets that it names are stored."""

    async def main() -> PassResult:
        with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            service, all_well = Service(config, config_file, progress, once=True), False
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(_stop_on_signal, signals, service)
                with suppress(StopRequested):
                    all_well = await take_one_pass(service, request, more_to_do)
                tasks.cancel_scope.cancel()
            service.close()
            if service.context.activity.stopping:
                return "interrupted"
            return "all well" if all_well else "needs attention"

    require_archive(config)
    with daemon_lock(config.root):
        result = anyio.run(main)
    write_last_report(config)
    return result


async def _stop_on_signal(signals: AsyncIterator[signal.Signals], service: Service) -> None:
    async for _ in signals:
        service.stop()


async def take_one_pass(
    service: Service, request: Request | None, more_to_do: Callable[[int], None]
) -> bool:
    context = service.context
    service.forget_other_inboxes()
    service.intake.request = request
    service.health.is_side_run = request is not None
    await service.maintenance.work_off("recovery", "audit", "upgrade")
    # Files that keep changing get a few chances, and are then left for the next run.
    for _ in range(_ROUNDS):
        due = [(await inbox.poll()).all_settled for inbox in service.inboxes]
        if any(due):
            await context.activity.rest(max(filter(None, due)) - time.monotonic())
            for inbox in service.inboxes:
                await inbox.poll()
        queued = (item for item in context.backlog.items.values() if item.state == "queued")
        more_to_do(sum(_size(item.paths[0]) for item in queued))
        await service.dispatcher.run(until_idle=True)
        if not any(inbox.changing() for inbox in service.inboxes):
            break
    if context.activity.stopping:
        return False
    changing = [] if request else [path for inbox in service.inboxes for path in inbox.changing()]
    for path in changing:
        reason, remedy = "the file is still being written", "Run again when it is finished."
        emit("set.incomplete", set=path, file=path, place=None, reason=reason, remedy=remedy)
    service.intake.retries.report_unfinished()
    await service.maintenance.work_off("late calibrations", "corrections")
    await service.soundings.work_off()  # before retention can take their data
    await service.maintenance.work_off()
    service.health.check()
    unlisted = any(inbox.scan.unreadable or not inbox.scan.identity for inbox in service.inboxes)
    return not (
        context.backlog.items
        or changing
        or unlisted
        or context.damaged
        or context.alerts.open("archive.unavailable", "archive.unreadable", "retention.held")
        or service.maintenance.failed
        or service.soundings.has_failed
    )


def _size(path: str) -> int:
    status = look_at(path)
    return status.st_size if status else 0
