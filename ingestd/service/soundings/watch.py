"""The alerts that follow from a station's stored soundings."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from ingestd.archive import (
    Series,
    Standing,
    StationData,
    Window,
    WindowFiles,
    settings_of,
    valid_windows,
)
from ingestd.clock import iso
from ingestd.config import Config, resolve_station
from ingestd.estimator import FEWEST_FIXED_WINDOWS, Episode, find_episodes
from ingestd.service.ingest import Context
from ingestd.service.soundings.wording import change_fields, wiring_fields
from ingestd.service.state import LedgerTable, emit
from ingestd.signal import Span

WINDOWS_FOLLOWED = 400
ALERTS = (
    "sounding.changed",
    "qc.wiring",
    "sounding.skipped",
    "sounding.no_remote",
    "sounding.no_baseline",
    "sounding.damaged",
)
_EPISODES_KEPT = 200
_SINGLE_SITE_WINDOWS = 3
_Said = list[tuple[str, int]]


def fixed_baseline(windows: list[Window], config: Config) -> Span | None:
    dates = settings_of(windows[-1].provenance, config).settings.baseline if windows else None
    return Span(dates.start, dates.until) if dates else None


def _has_other_settings(window: Window, config: Config) -> bool:
    origin, channels = window.provenance, list(window.channels.values())
    station = resolve_station(
        config, origin.instrument, origin.folders, origin.own_start_ns, channels
    )
    return any(
        getattr(station.settings.channels.get(channel.name), key, None)
        not in (None, getattr(channel, key))
        for channel in channels
        for key in ("component", "azimuth_deg", "dipole_m", "reversed")
    )


def followed(
    files: WindowFiles, data: StationData, station: Series, config: Config, latest: int
) -> tuple[list[Window], list[int]]:
    """The latest windows and those of a fixed baseline, whose places among the soundings follow."""

    def comparable(stored: dict[Path, Window | None]) -> list[Window]:
        """One that cannot be made again is of no use once its settings have been corrected."""
        return [
            each
            for each in valid_windows(data, stored)
            if not (_has_other_settings(each, config) and data.standing(each) is Standing.KEPT)
        ]

    windows = comparable(files.of(station, latest))
    if not (dates := fixed_baseline(windows, config)):
        return windows, []
    earlier = comparable(files.of(station, within=dates))
    windows = [each for each in earlier if each.span < windows[0].span] + windows
    spans = (each.span for each in windows if each.values)
    return windows, [
        n for n, span in enumerate(spans) if dates.start_ns <= span.start_ns < dates.end_ns
    ]


class Watch:
    """It keeps only what it has said. All else is worked out from the windows each time."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._said: LedgerTable[_Said] = LedgerTable(context.ledger, "episodes", _Said)

    def review(self, station: Series, data: StationData, made: Collection[Span]) -> None:
        """`made` are the windows that are new since the last review."""
        context, files = self._context, WindowFiles(self._context.config.root)
        assert context.config.soundings
        latest = WINDOWS_FOLLOWED + len(made)
        windows, fixed = followed(files, data, station, context.config, latest)
        standing: dict[tuple[str, ...], dict[str, Any]] = {}
        if usable := [each for each in windows if each.values]:
            least = context.config.soundings.change_percent
            for episode in find_episodes([each.sounding() for each in usable], least, fixed):
                standing |= self._announce(episode, usable, made)
        label = station.label
        dates = fixed_baseline(windows, context.config)
        if dates and len(fixed) < FEWEST_FIXED_WINDOWS and windows[-1].span.end_ns >= dates.end_ns:
            standing["sounding.no_baseline", label] = {"windows": len(fixed)}
        windows = [each for each in windows if not each.is_sliver]
        if windows and not (last := windows[-1]).values:
            about = {"start": iso(last.span.start_ns), "end": iso(last.span.end_ns)}
            standing["sounding.skipped", label] = {
                **about,
                "reason": last.reason,
                "remedy": last.remedy,
                "log": False,
            }
        standing |= self._lacking_remote(usable[-_SINGLE_SITE_WINDOWS:])
        for path in (path for path, window in files.of(station).items() if not window):
            standing["sounding.damaged", label, str(path)] = {"file": path}
        for alert in context.alerts.open(*ALERTS):
            if alert.subject[0] == label and (alert.event, *alert.subject) not in standing:
                context.alerts.clear(alert.event, *alert.subject)
        for (event, *subject), fields in standing.items():
            context.alerts.raise_(event, *subject, station=label, **fields)

    def _announce(
        self, episode: Episode, windows: list[Window], made: Collection[Span]
    ) -> dict[tuple[str, ...], dict[str, Any]]:
        first, last = windows[episode.first], windows[episode.last]
        label, span = first.station.label, Span(first.span.start_ns, last.span.end_ns)
        if episode.change:
            event, fields, name = "sounding.changed", change_fields(episode.change), "change"
        else:
            amend = self._context.commands.amend(first.station)
            event, fields = (
                "qc.wiring",
                wiring_fields(
                    episode.faults,
                    last,
                    amend,
                    first.provenance.own_start_ns if episode.first else None,
                ),
            )
            name = f"{fields['fault']} {fields['channel']}"
        fields["start"], said = iso(span.start_ns), self._said.get(label, [])
        fields["reason"] = f"from {fields['start']}, {fields['reason']}"
        # One that was made again may begin a window sooner or later, and is still the same.
        slack_ns = first.span.end_ns - first.span.start_ns
        known = next(
            (ns for was, ns in said if was == name and abs(ns - span.start_ns) <= slack_ns), None
        )
        if known is None and not episode.first:  # it began before the windows that are followed
            known = max(
                (ns for was, ns in said if was == name and ns < span.start_ns), default=None
            )
        is_news = known is None and (episode.is_open or any(map(span.meets, made)))
        if is_news:
            emit(event, station=label, **fields)
            self._said[label] = [*said[-_EPISODES_KEPT:], (name, span.start_ns)]
        subject = str(known or span.start_ns)
        return {(event, label, subject): {**fields, "log": False}} if episode.is_open else {}

    def _lacking_remote(self, latest: list[Window]) -> dict[tuple[str, ...], dict[str, Any]]:
        """A remote that is late by a window or two is usual."""
        wanted = [
            settings_of(each.provenance, self._context.config).settings.remote for each in latest
        ]
        if (
            len(latest) < _SINGLE_SITE_WINDOWS
            or not all(wanted)
            or any(each.remote for each in latest)
        ):
            return {}
        cause = latest[-1].reason or f"no data of {wanted[-1]} have come for them"
        reason = f"the last {len(latest)} windows are single-site: {cause}"
        return {
            ("sounding.no_remote", latest[-1].station.label): {
                "remote": wanted[-1],
                "reason": reason,
            }
        }

    def keep_only(self, labels: Collection[str]) -> None:
        for alert in self._context.alerts.open(*ALERTS):
            if alert.subject[0] not in labels:
                self._context.alerts.clear(alert.event, *alert.subject)
