"""The daemon's own health: heartbeat, disks, silent stations, the status file and the watchdog."""

import heapq
import os
import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import anyio
from msgspec.structs import replace

from ingestd.clock import DAY, SECOND, iso
from ingestd.service.health import systemd
from ingestd.service.ingest import Context, InboxTask, Item
from ingestd.service.state import (
    EVENTS,
    Alert,
    DaemonState,
    OpenAlert,
    StationClock,
    WaitingSet,
    boot_id,
    emit,
    read_status_file,
    uptime,
    write_status_file,
)
from ingestd.text import printable

_MOST_SETS_LISTED = 200
_CATCH_UP_SECONDS = 600
_STALL_SECONDS = 300
_DISK_HYSTERESIS = 1.1
_SIGNS_OF_LIFE = ("mode", "written", "fresh_until", "boot", "uptime", "skew", "has_ended")


class Health:
    def __init__(self, context: Context, inboxes: Callable[[], list[InboxTask]]) -> None:
        self._context, self._inboxes = context, inboxes
        self._started = time.monotonic()
        self._next_heartbeat = self._started + min(context.config.health.heartbeat_seconds, 10)
        self._free_bytes: int | None = None
        self._low_disks: set[str] = set()
        self._published: object = None
        self.publications = 0
        self.is_side_run = False
        """It serves one request, and says nothing about whether the regular runs go on."""
        self._before = None
        with suppress(OSError):
            self._before = read_status_file(context.config.root)

    async def feed_watchdog(self) -> None:
        """Only while every worker makes progress; a bare timer would hide a hung one."""
        limit = systemd.watchdog_seconds()
        activity, alerts = self._context.activity, self._context.alerts
        while True:
            task, seconds = activity.slowest()
            if seconds < (limit or _STALL_SECONDS):
                alerts.clear("daemon.stalled")
                if limit:
                    systemd.notify("WATCHDOG=1")
            else:
                alerts.raise_("daemon.stalled", task=task, seconds=round(seconds))
                if limit:  # left to starve, it would wait as long again
                    systemd.notify("WATCHDOG=trigger")
            await anyio.sleep(min((limit or _STALL_SECONDS) / 10, 10))

    def check(self) -> None:
        context, health = self._context, self._context.config.health
        self._check_clock()
        self._check_disks()
        for inbox in self._inboxes():
            inbox.check_alive()
        failure = context.ledger.failure
        context.report_task("ledger", OSError(f"the ledger failed: {failure}") if failure else None)
        # After downtime, a station's files may be waiting in the inbox.
        if (
            context.once
            or not self.is_catching_up()
            or time.monotonic() - self._started > _CATCH_UP_SECONDS
        ):
            context.stations.check(context.config)
        context.alerts.remind(health.reminder_seconds)
        now = time.monotonic()
        self._next_heartbeat = min(self._next_heartbeat, now + health.heartbeat_seconds)
        beat = now >= self._next_heartbeat and not context.once
        if beat:
            self._next_heartbeat = now + health.heartbeat_seconds
        self.publish(beat=beat)

    def is_catching_up(self) -> bool:
        return not self._context.backlog.is_idle() or not all(
            each.primed.is_set() for each in self._inboxes()
        )

    def _check_clock(self) -> None:
        clock, alerts = self._context.clock, self._context.alerts
        clock.check()
        if not clock.is_wrong():
            alerts.clear("clock.wrong")
            return
        shown, days = iso(int(time.time()) * SECOND), (clock.skew or 0) / DAY
        jump = f", {abs(days):.0f} days {'ahead' if days > 0 else 'behind'}" if days else ""
        alerts.raise_(
            "clock.wrong",
            seconds=clock.skew and round(clock.skew),
            reason=f"the server's clock shows {shown}{jump}",
        )

    def _check_disks(self) -> None:
        config = self._context.config
        device = None
        with suppress(OSError):
            self._free_bytes, device = (
                shutil.disk_usage(config.root).free,
                config.root.stat().st_dev,
            )
        free = {str(config.root): self._free_bytes}
        for inbox in self._inboxes():
            is_elsewhere = not inbox.scan.identity or inbox.scan.identity[0] != device
            if inbox.root in config.inbox.paths and is_elsewhere:
                free[str(inbox.root)] = inbox.free_bytes
        low = {
            path: {"path": path, "free_bytes": size, "reason": f"only {size >> 20} MiB are free"}
            for path, size in free.items()
            if size is not None
            and size < config.health.disk_low * (_DISK_HYSTERESIS if path in self._low_disks else 1)
        }
        self._low_disks = set(low)
        self._context.alerts.keep_only("disk.low", low, lambda path: free.get(path, 0) is not None)

    def publish(self, *, beat: bool = False, is_last: bool = False) -> None:
        """Write the status and metrics at each heartbeat, and in between when there is news."""
        context, config = self._context, self._context.config
        news = (
            sorted(context.counts.items()),
            [(alert.event, alert.subject) for alert in context.alerts.open()],
            sorted((item.key, item.state) for item in context.backlog.parked),
            self.backlog(),
            sorted(context.stations.arrivals),
            context.readings,
            len(context.inventory.seen),
            sum(map(len, context.inventory.lost.values())),
            context.clock.to_wall(0),
            is_last,
            config,
        )
        if news == self._published and not beat:
            return
        self._published, state = news, self._state(is_last=is_last)
        systemd.notify(
            f"STATUS={context.counts['ingested']} sets stored, {state.backlog} waiting, "
            f"{len(state.alerts)} open alerts"
        )
        if context.has_archive():
            self._write("status file", lambda: self._write_status(state))
        if path := config.health.metrics_file:
            self._write("metrics", lambda: write_metrics_file(path, state, config.root))
        self.publications += 1
        if beat:  # last, so that whoever reads it finds the files as new as it is
            _emit_heartbeat(state)

    def _write_status(self, state: DaemonState) -> None:
        write_status_file(self._context.config.root, state)
        self._context.inventory.publish(self._context.config.root)

    def _write(self, task: str, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            self._published = None
            self._context.report_task(task, error)
        else:
            self._context.report_task(task, None)

    def backlog(self) -> int:
        backlog = self._context.backlog
        return len(backlog.items) - sum(item.state == "rejected" for item in backlog.parked)

    def _state(self, *, is_last: bool) -> DaemonState:
        context, now = self._context, time.time()
        items = context.backlog.items.values()
        # Problems are listed before the sets that only wait for their turn.
        listed = heapq.nsmallest(
            _MOST_SETS_LISTED, items, key=lambda item: (item.state == "queued", item.since)
        )
        waiting = (item for item in items if item.state != "rejected")
        oldest = min(waiting, key=lambda item: item.since, default=None)
        clocks = station_clocks(context)
        state = DaemonState(
            mode="once" if context.once else "run",
            written=now,
            fresh_until=now + 2 * context.config.health.heartbeat_seconds + 30,
            backlog=self.backlog(),
            oldest_waiting=_describe(oldest) if oldest else None,
            last_success=max(filter(None, (c.last_arrival for c in clocks.values())), default=None),
            scan_seconds=round(sum(inbox.scan.seconds for inbox in self._inboxes()), 4),
            free_bytes=self._free_bytes,
            counts=dict(context.counts),
            sets=list(map(_describe, listed)),
            alerts=open_alerts(context),
            stations=clocks,
            readings=context.readings,
            boot=boot_id(),
            uptime=uptime(),
            skew=round(now - context.clock.best_guess()),
            has_ended=is_last or context.once,
            awaits_calibrations=context.config.calibration.policy != "ignore",
            archive=printable(context.config.root),
            metrics_file=printable(path) if (path := context.config.health.metrics_file) else None,
        )
        before = self._before
        if context.once and before and (self.is_side_run or not before.has_ended):
            # A single run is no sign of life from a daemon.
            return replace(state, **{name: getattr(before, name) for name in _SIGNS_OF_LIFE})
        return state


def republish(root: Path, state: DaemonState) -> None:
    """To where the last run did."""
    write_status_file(root, state)
    # A copy of the archive has this state too, and must not write to the original's metrics.
    with suppress(OSError):  # the daemon reports that
        if state.metrics_file and os.path.samefile(state.archive, root):
            write_metrics_file(Path(state.metrics_file), state, Path(state.archive))


def write_metrics_file(path: Path, state: DaemonState, archive: Path) -> None:
    from ingestd.service.health.metrics import write_metrics  # slow to import, and optional

    write_metrics(path, state, archive)


def station_clocks(context: Context) -> dict[str, StationClock]:
    clocks = {}
    for label, known in context.stations.arrivals.items():
        allowed = known.allowed_silence(label, context.config)
        arrival = context.clock.to_wall(known.last_arrival)
        clocks[label] = StationClock(
            arrival if known.has_delivered else None, allowed and arrival + allowed
        )
    return clocks


def open_alerts(context: Context) -> list[OpenAlert]:
    return [
        OpenAlert(a.event, EVENTS[a.event].level, context.clock.to_wall(a.since), _worded(a))
        for a in context.alerts.open()
    ]


def _worded(alert: Alert) -> dict[str, Any]:
    event = EVENTS[alert.event]
    given = {k: printable(v) if isinstance(v, str) else v for k, v in alert.fields.items() if v}
    return {"reason": event.meaning, "remedy": event.action, **given}


def _describe(item: Item) -> WaitingSet:
    since = time.time() - (time.monotonic() - item.since)
    waiting = WaitingSet(printable(item.delivery.found.main.location), item.state, since)
    if not item.failure or item.state in ("queued", "working"):
        return waiting
    return replace(waiting, reason=printable(item.failure.reason), remedy=item.failure.remedy)


def _emit_heartbeat(state: DaemonState) -> None:
    oldest = state.oldest_waiting
    emit(
        "daemon.heartbeat",
        backlog=state.backlog,
        oldest_waiting=oldest and oldest.set,
        oldest_waiting_seconds=oldest and round(state.written - oldest.since, 1),
        last_success=state.last_success and iso(int(state.last_success) * SECOND),
        scan_seconds=state.scan_seconds,
        free_bytes=state.free_bytes,
        ingested=state.counts.get("ingested", 0),
        alerts=len(state.alerts),
    )
