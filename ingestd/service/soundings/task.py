"""Makes the soundings that are due, on a thread of its own, and only while no set waits."""

import math
import select
import time
from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from ingestd.archive import Calendar, Series, SoundingMaker, StationData, Window, WindowFiles
from ingestd.clock import SECOND, iso
from ingestd.errors import DamagedFileError, QueryError, StopRequested
from ingestd.inbox import look_at
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.soundings.watch import Watch
from ingestd.service.state import Wakeup, emit
from ingestd.signal import Span

_GATHER_SECONDS = 1.0
_RETRY_SECONDS = 60
_LONGEST_WAIT_SECONDS = 3600
_YIELD_SECONDS = 0.05
_LONGEST_YIELD_SECONDS = 2.0


class _Looked(NamedTuple):
    """What a station's soundings were last brought in line with."""

    state: object
    remotes: frozenset[Series]
    next_due_ns: int | None


class SoundingTask:
    def __init__(self, context: Context) -> None:
        self._context, self._watch = context, Watch(context)
        self._looked: dict[Series, _Looked] = {}
        self._unreviewed: dict[Series, list[Span]] = defaultdict(list)
        self._last_reasons: dict[Series, str] = {}
        self.wakeup = Wakeup()
        self.made = 0
        self.has_failed = False

    async def run(self) -> None:
        activity = self._context.activity
        while not activity.stopping:
            await activity.rest(min(_GATHER_SECONDS, self._context.config.health.heartbeat_seconds))
            # A window is made once from a backlog, and not once for each of its files.
            if self._context.is_caught_up and self._context.backlog.is_idle():
                await self.work_off()
                await self.wakeup.wait(self._seconds_to_wait())

    def _seconds_to_wait(self) -> float:
        dues = (
            each.next_due_ns / SECOND - time.time()
            for each in self._looked.values()
            if each.next_due_ns
        )
        return (
            _RETRY_SECONDS
            if self.has_failed
            else max(_RETRY_SECONDS, min(_LONGEST_WAIT_SECONDS, *dues, math.inf))
        )

    async def work_off(self) -> None:
        context, failure = self._context, None
        try:
            if context.has_archive():
                await context.activity.run("soundings", self.catch_up)
        except StopRequested:
            return
        except Exception as error:  # noqa: BLE001 (ingest goes on without it)
            failure = error
        self.has_failed = bool(failure)
        context.report_task("soundings", failure)

    def catch_up(self, tick: Tick) -> None:
        context, errors = self._context, []
        if not context.config.soundings:
            self._watch.keep_only(())
            self._looked.clear()
            return
        data, files = (
            StationData(context.pipeline.catalogue, tick),
            WindowFiles(context.config.root),
        )
        # Those that have lost their data come first, since their windows may go to another.
        stations = [*sorted(files.stations() - data.stations.keys(), key=str), *data.stations]
        for station in stations:
            try:
                if self._has_news(station, data):
                    self._serve(station, data, tick)
            except (QueryError, FileNotFoundError):  # a correction has overtaken it, and wakes us
                continue
            except Exception as error:  # noqa: BLE001 (one station must not stop the others)
                errors.append(error)
        self._watch.keep_only({each.label for each in stations})
        if errors:
            raise errors[0]

    def _state(self, station: Series, remotes: Collection[Series], data: StationData) -> object:
        config, folder = (
            self._context.config,
            station.folder(WindowFiles(self._context.config.root).folder),
        )
        manifests = [
            m
            for each in (station, *remotes)
            for files in data.stations.get(each, {}).values()
            for m in files.values()
        ]
        status = look_at(str(folder))
        return (
            config,
            set(data.stations),
            {m.checksum() for m in manifests},
            status and status.st_mtime_ns,
        )

    def _has_news(self, station: Series, data: StationData) -> bool:
        last = self._looked.get(station)
        if not last or last.state != self._state(station, last.remotes, data):
            return True
        return bool(last.next_due_ns and time.time_ns() >= last.next_due_ns)

    def _serve(self, station: Series, data: StationData, tick: Tick) -> None:
        context, clock = self._context, self._context.clock
        calendar = Calendar(
            clock.plausible_dates(), time.time_ns() if clock.is_believed() else None
        )
        maker = SoundingMaker(data, context.config, calendar, self._yielding(tick))
        maker.tidy(station)
        for span, remote in maker.due(station):
            try:
                window = maker.make(station, span, remote)
            except DamagedFileError as error:
                context.report_damage(error)
                continue
            self._unreviewed[station].append(span)
            self.made += 1
            if window.values or window.reason != self._last_reasons.get(station):
                _announce(window)
            self._last_reasons[station] = "" if window.values else window.reason
        self._watch.review(station, data, self._unreviewed[station])
        del self._unreviewed[station]
        state = self._state(station, maker.remotes, data)
        self._looked[station] = _Looked(state, frozenset(maker.remotes), maker.next_due_ns)

    def _yielding(self, tick: Tick) -> Tick:
        """Python's threads share one core for much of their work, and ingest goes first."""

        def yielding(done: int) -> None:
            deadline = time.monotonic() + _LONGEST_YIELD_SECONDS
            while done and self._context.backlog.working and time.monotonic() < deadline:
                select.select([], [], [], _YIELD_SECONDS)  # time.sleep fails under libfaketime
                tick(0)
            tick(0)

        return yielding


def _announce(window: Window) -> None:
    about = {
        "station": window.station.label,
        "start": iso(window.span.start_ns),
        "end": iso(window.span.end_ns),
    }
    if not window.values:
        emit("sounding.skipped", **about, reason=window.reason, remedy=window.remedy)
        return
    periods = window.values["period"]
    emit(
        "sounding.stored",
        **about,
        remote=window.remote.label if window.remote else None,
        single_site=not window.remote,
        bands=len(periods),
        shortest_period=periods[0],
        longest_period=periods[-1],
    )
