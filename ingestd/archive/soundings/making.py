"""Bringing a station's stored soundings in line with its data and its settings."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd import __version__
from ingestd.archive.layout import Series
from ingestd.archive.soundings.estimating import estimate_span, remotes_named
from ingestd.archive.soundings.standing import Standing, StationData
from ingestd.archive.window_files import Provenance, Window, WindowFiles, as_lists
from ingestd.archive.write import likely_folders
from ingestd.clock import SECOND
from ingestd.config import Config, ResolvedStation, resolve_station
from ingestd.errors import CalibrationError, TooLittleDataError
from ingestd.formats import joined_runs
from ingestd.model import Tick
from ingestd.signal import Span
from ingestd.text import printable

_LEAST_PATIENCE_NS = 3600 * SECOND
_LEAST_REMOTE_SHARE = 0.5
_SLIVER = 0.1


class Calendar(NamedTuple):
    plausible: Span
    now_ns: int | None
    """None while the clock is not believed."""


def settings_of(origin: Provenance, config: Config) -> ResolvedStation:
    return resolve_station(config, origin.instrument, origin.folders, origin.own_start_ns)


class SoundingMaker:
    """For one look at the archive."""

    def __init__(self, data: StationData, config: Config, calendar: Calendar, tick: Tick) -> None:
        assert config.soundings
        self._data, self._config, self._calendar, self._tick = data, config, calendar, tick
        self._files, self._mains_hz = WindowFiles(config.root), config.soundings.mains_hz
        self._length_ns = config.soundings.window_seconds * SECOND
        self.next_due_ns: int | None = None
        """When the mere passing of time makes another window due."""
        self._named: dict[tuple[str, Series], list[Series]] = {}
        self.remotes: set[Series] = set()

    def tidy(self, station: Series) -> None:
        """Remove what no longer holds and will not be made again; and follow a renamed station."""
        for path, window in self._files.of(station).items():
            self._tick(0)
            if not window:
                continue
            standing, own = (
                self._data.standing(window),
                settings_of(window.provenance, self._config),
            )
            renamed = Series(own.survey, own.name, "")
            documents = self._data.documents(station, window.remote, window.span)
            is_replaced = window.span.end_ns - window.span.start_ns != self._length_ns
            if (
                standing is Standing.KEPT
                and station not in self._data.stations
                and renamed in self._data.stations
            ):
                if not self._files.path_of(renamed, window.span).exists():
                    self._files.save(replace(window, station=renamed, renames=window.renames + 1))
                self._files.remove(path)
            elif standing is Standing.GONE or (
                is_replaced and self._can_be_remade(window, standing)
            ):
                self._files.remove(path)
            elif standing is Standing.CURRENT and window.documents != documents:
                self._files.save(replace(window, documents=documents))  # spares the next look

    def _can_be_remade(self, window: Window, standing: Standing) -> bool:
        return standing is not Standing.KEPT and not self._data.lacks_data(
            window.station, window.span
        )

    def due(self, station: Series) -> Iterator[tuple[Span, Series | None]]:
        """The windows to make, in order, each with the remote to try."""
        stored = {each.span: each for each in self._files.of(station).values() if each}
        for span in self._spans(station):
            self._tick(0)
            old = stored.get(span)
            standing = self._data.standing(old) if old else None
            if standing is Standing.KEPT or not (old or self._is_over(station, span)):
                continue
            if not old or standing is Standing.OUTDATED:
                yield span, self._remote(station, self._provenance(station, span), span)
                continue
            remote = self._remote(station, old.provenance, span)
            is_same_remote = (
                remote == old.remote if old.remote else old.offered == self._offer(remote, span)
            )
            is_whole = not any(
                self._data.lacks_data(e, span) for e in filter(None, (station, remote, old.remote))
            )
            if is_whole and not (is_same_remote and old.mains_hz == self._mains_hz):
                yield span, remote

    def _spans(self, station: Series) -> list[Span]:
        own, (earliest_ns, latest_ns) = self._data.timesteps(station), self._calendar.plausible
        sane = (own.firsts >= earliest_ns) & (own.firsts <= latest_ns)
        ends = np.unique(
            np.column_stack([own.firsts, own.ends - 1])[sane] // self._length_ns, axis=0
        )
        numbers = sorted({n for first, last in ends.tolist() for n in range(first, last + 1)})
        return [Span(n * self._length_ns, (n + 1) * self._length_ns) for n in numbers]

    def _is_over(self, station: Series, span: Span) -> bool:
        """Later data exist, or they have had their time to come."""
        own, now_ns = self._data.timesteps(station), self._calendar.now_ns
        sane = int(np.searchsorted(own.firsts, self._calendar.plausible.end_ns))
        if sane and own.reach[sane - 1] >= span.end_ns:
            return True
        due_ns = span.end_ns + max(self._length_ns // 4, _LEAST_PATIENCE_NS)
        if now_ns is None or now_ns < due_ns:
            self.next_due_ns = min(due_ns, self.next_due_ns or due_ns)
            return False
        return True

    def _provenance(self, station: Series, span: Span) -> Provenance:
        first = next(self._data.metadata(station, span))
        folders = first.recorded.folders if first.recorded else None
        return Provenance(
            first.instrument,
            likely_folders(first, self._config)[0] if folders is None else folders,
            max(first.own_start_ns, span.start_ns - first.time_corrections.time_offset_ns),
            first.series.rate,
            first.time_corrections.stamp_ns,
            first.is_original,
        )

    def _remote(self, station: Series, origin: Provenance, span: Span) -> Series | None:
        """None while it is late."""
        if not (name := settings_of(origin, self._config).settings.remote):
            return None
        if (name, station) not in self._named:
            self._named[name, station] = remotes_named(name, station, self._data.stations)
        self.remotes.update(found := self._named[name, station])
        present = (each for each in found if self._data.timesteps(each).documents(span))
        return next((each for each in present if self._is_over(each, span)), None)

    def _offer(self, remote: Series | None, span: Span) -> str:
        return self._data.timesteps(remote).documents(span) if remote else ""

    def _seconds(self, station: Series, span: Span, rates: Collection[str] | None = None) -> float:
        own = self._data.stations[station]
        extents = (
            (max(span.start_ns, entry.first_ns), min(span.end_ns, entry.end_ns))
            for path, entry in self._data.timesteps(station).entries(span)
            if rates is None or any(path in own[rate] for rate in rates)
        )
        return sum(stop - first for first, stop in joined_runs(extents)) / SECOND

    def _covers(self, station: Series, remote: Series, span: Span) -> bool:
        shared = self._data.stations[station].keys() & self._data.stations[remote].keys()
        own, theirs = (self._seconds(each, span, shared) for each in (station, remote))
        return theirs > _LEAST_REMOTE_SHARE * own

    def make(self, station: Series, span: Span, remote: Series | None) -> Window:
        """Where the remote is of no use, the window is single-site, and says why."""
        data, sounding, reason, remedy = self._data, None, "", ""
        if remote and not self._covers(station, remote, span):
            reason = f"{remote.label} has under half of it, at the station's rates"
        for used in (remote, None) if remote and not reason else (None,):
            try:
                theirs = (used, data.stations[used]) if used else None
                sounding = estimate_span(
                    station, data.stations[station], theirs, span, self._mains_hz, self._tick
                )
                break
            except (TooLittleDataError, CalibrationError) as error:
                reason, remedy = error.reason, error.remedy
                lacks_data = isinstance(error, TooLittleDataError)
        window = Window(
            station=station,
            span=span,
            provenance=self._provenance(station, span),
            remote=used,
            offered=self._offer(remote, span),
            mains_hz=self._mains_hz,
            documents=data.documents(station, used, span),
            meaning=data.meaning(station, used, span),
            written_by=f"ingestd {__version__}",
            reason=printable(reason),
            remedy=remedy,
        )
        if sounding:
            window = replace(
                window,
                position=sounding.position,
                channels=sounding.channels,
                values=as_lists(sounding),
            )
        elif lacks_data and (seconds := self._seconds(station, span)) < _SLIVER * span.seconds:
            reason, remedy = (
                f"it has only {seconds:g} s of data",
                "That is usual where a recording begins or ends.",
            )
            window = replace(window, reason=reason, remedy=remedy, is_sliver=True)
        self._files.save(window)
        return window
