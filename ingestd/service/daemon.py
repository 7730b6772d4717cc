"""The daemon's life: start, signals, reload and stop."""

import os
import signal
import time
from collections.abc import AsyncIterator
from contextlib import suppress

import anyio
from anyio.abc import TaskGroup

from ingestd import __version__
from ingestd.archive import daemon_lock
from ingestd.config import Config, ConfigSource
from ingestd.errors import ConfigError
from ingestd.service.health import systemd
from ingestd.service.report import keep_report_fresh, write_last_report
from ingestd.service.service import Service, require_archive
from ingestd.service.state import emit, requests

_CHECK_SECONDS = 1.0
_PRIMING_SECONDS = 30


class Daemon:
    def __init__(self, source: ConfigSource, config: Config) -> None:
        self._source = source
        self._service = Service(config, source.file, once=False)
        self._context = self._service.context
        self._ready = anyio.Event()
        self._believed_clock = self._context.clock.is_believed()

    async def run(self, signals: AsyncIterator[signal.Signals]) -> Config:
        """Returns the settings that were last in force."""
        service, config = self._service, self._context.config
        async with anyio.create_task_group() as background:
            background.start_soon(self._handle_signals, signals, background)
            background.start_soon(service.health.feed_watchdog)
            await service.maintenance.work_off("recovery")
            with suppress(OSError):  # made now, so that it is ours and not root's
                requests.request_folder(config.root).mkdir(parents=True, exist_ok=True)
            self._start_inboxes(background)
            self._context.alerts.clear("daemon.reload_failed")
            service.health.check()
            inboxes = config.inbox.paths
            emit(
                "daemon.ready",
                version=__version__,
                pid=os.getpid(),
                archive=config.root,
                inboxes=inboxes,
            )
            systemd.notify("READY=1")
            self._ready.set()
            background.start_soon(self._keep_checking)
            await service.maintenance.work_off("audit")
            background.start_soon(keep_report_fresh, self._context, self._news)
            # Only these write to the archive, so only they are waited for.
            async with anyio.create_task_group() as writers:
                writers.start_soon(service.maintenance.run)
                writers.start_soon(self._dispatch)
                writers.start_soon(service.soundings.run)
            background.cancel_scope.cancel()
        service.close()
        emit(
            "daemon.stopped",
            ingested=self._context.counts["ingested"],
            backlog=service.health.backlog(),
        )
        return self._context.config

    def _news(self) -> object:
        return self._service.health.publications, self._service.soundings.made

    def _start_inboxes(self, tasks: TaskGroup) -> None:
        self._service.forget_other_inboxes()
        for inbox in self._service.inboxes:
            tasks.start_soon(inbox.run)

    async def _dispatch(self) -> None:
        # A recording in one folder should find the calibration that was waiting in another.
        with anyio.move_on_after(self._context.config.inbox.settle_seconds + _PRIMING_SECONDS):
            for inbox in self._service.inboxes:
                await inbox.primed.wait()
        await self._service.dispatcher.run()

    async def _keep_checking(self) -> None:
        while True:
            await anyio.sleep(min(_CHECK_SECONDS, self._context.config.health.heartbeat_seconds))
            for request in requests.collect(self._context.config.root):
                self._service.serve(request)
            self._ask_for_upkeep()
            self._service.health.check()

    def _ask_for_upkeep(self) -> None:
        context, maintenance = self._context, self._service.maintenance
        if context.has_new_archive:
            context.has_new_archive = False
            self._service.scan_afresh()
            maintenance.request()
        if (is_believed := context.clock.is_believed()) != self._believed_clock:
            self._believed_clock = is_believed
            maintenance.request("retention", "housekeeping")
        is_due = requests.posted_corrections(context.config.root) or context.has_mended_files()
        if is_due and not maintenance.failed & {"audit", "corrections"}:
            maintenance.request()
        if not context.is_caught_up and not self._service.health.is_catching_up():
            context.is_caught_up = True
            maintenance.request("settings")

    async def _handle_signals(
        self, signals: AsyncIterator[signal.Signals], tasks: TaskGroup
    ) -> None:
        async for number in signals:
            if number != signal.SIGHUP:
                systemd.notify("STOPPING=1")
                self._service.stop()
            elif not self._context.activity.stopping:
                tasks.start_soon(self._reload, tasks)

    async def _reload(self, tasks: TaskGroup) -> None:
        await self._ready.wait()
        systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        try:
            config = self._source.load()
            if config.root != self._context.config.root:
                raise ConfigError("archive.path has changed", "That needs a restart.")
        except ConfigError as error:
            self._context.alerts.raise_(
                "daemon.reload_failed", log=True, reason=error.cause, remedy=error.remedy
            )
        else:
            self._adopt(config, tasks)
        systemd.notify("READY=1")

    def _adopt(self, config: Config, tasks: TaskGroup) -> None:
        service = self._service
        if self._context.activity.stopping:
            return
        self._context.pipeline.writer.config, self._context.is_caught_up = config, False
        service.maintenance.settings.say_again()
        for inbox in service.inboxes:
            inbox.stop()
        service.make_inboxes()
        self._start_inboxes(tasks)
        service.intake.reconsider_under_new_settings()
        service.maintenance.request()
        self._context.alerts.clear("daemon.reload_failed")
        emit("daemon.reloaded")


def run_daemon(source: ConfigSource) -> None:
    config = source.load()

    async def main() -> Config:
        with anyio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals:
            return await Daemon(source, config).run(signals)

    require_archive(config)
    with daemon_lock(config.root):
        last = anyio.run(main)
    write_last_report(last)
