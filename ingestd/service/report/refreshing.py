"""Keeping `health.report_file` up to date."""

import functools
import os
import time
from collections.abc import Callable
from contextlib import suppress

from ingestd import durable
from ingestd.config import Config
from ingestd.errors import IngestdError, StopRequested
from ingestd.model import Tick, no_tick
from ingestd.service.ingest import Context
from ingestd.service.report.page import render_report
from ingestd.service.state import emit

_LOOK_SECONDS = 1.0
_SHARE_OF_A_CORE = 0.05


def _write(config: Config, tick: Tick) -> None:
    if not (path := config.health.report_file):
        return
    page = render_report(config, tick)
    with durable.replacing(path) as descriptor:
        os.fchmod(descriptor, 0o644)  # whatever the umask: the web server is another user
        durable.write_all(descriptor, page.encode(), 0)


async def keep_report_fresh(context: Context, news: Callable[[], object]) -> None:
    shown = None
    with suppress(StopRequested):
        while not context.activity.stopping:
            started, failure = time.monotonic(), None
            if context.config.health.report_file and shown != (shown := news()):
                try:
                    await context.activity.run("report", functools.partial(_write, context.config))
                except Exception as error:  # noqa: BLE001 (ingest goes on without it)
                    failure = error
                context.report_task("report", failure)
            elif not context.config.health.report_file:
                context.report_task("report", None)
            pause = (time.monotonic() - started) / _SHARE_OF_A_CORE
            await context.activity.rest(
                min(max(_LOOK_SECONDS, pause), context.config.health.heartbeat_seconds)
            )


def write_last_report(config: Config) -> None:
    """Once the archive has been let go, so that the page does not say that ingestd runs."""
    try:
        _write(config, no_tick)
    except (IngestdError, OSError) as error:
        emit("task.failed", task="report", reason=str(error), traceback=None)
