"""The report's content: the verdict and the alerts, and then each station."""

import html
import time
from collections.abc import Iterator
from pathlib import Path
from string import Template

from ingestd.archive import (
    Catalogue,
    Series,
    StationData,
    WindowFiles,
    battery_history,
    plausible_timesteps,
)
from ingestd.clock import SECOND, iso, plausible_dates
from ingestd.config import Config
from ingestd.errors import IngestdError
from ingestd.estimator import clear_changes, side_by_side
from ingestd.model import Tick, no_tick
from ingestd.service.health import Status, assess_status, subject_of
from ingestd.service.report.charts import (
    battery_chart,
    change_chart,
    coverage_chart,
    sounding_chart,
)
from ingestd.service.soundings import followed
from ingestd.service.state import read_status_file
from ingestd.signal import Span
from ingestd.text import printable

_MOST_ALERTS = 100
_LONGEST_TEXT = 700
_WINDOWS_SHOWN = 60


def _safe(text: object) -> str:
    return html.escape(printable(str(text))[:_LONGEST_TEXT])


def _quiet(markup: str) -> str:
    return f'<p class="quiet">{markup}</p>'


def _minute(instant: str | None) -> str:
    return _safe((instant or "never")[:16].replace("T", " "))


def render_report(config: Config, tick: Tick = no_tick) -> str:
    status, data = assess_status(config), StationData(Catalogue(config.root), tick)
    files, now = WindowFiles(config.root), time.time()
    stations = sorted({*data.stations, *files.stations()}, key=lambda each: each.label)
    sections = [_alerts(status)] if status.problems else []
    for station in stations:
        tick(0)
        sections.append(_station(station, status, data, config))
    state = read_status_file(config.root)
    is_kept_fresh = (
        config.health.report_file and status.daemon == "running" and state and not state.skew
    )
    summary = (
        f"Stations: {len(stations)}. Open alerts: {len(status.alerts)}. "
        f"Sets waiting: {status.backlog}. Free: {status.free_bytes / 2**30:.1f} GiB. "
        f"Daemon: {status.daemon}. As of {_minute(iso(int(now) * SECOND))} UTC."
    )
    return Template(Path(__file__).with_suffix(".html").read_text()).substitute(
        verdict=status.status,
        summary=summary,
        sections="\n".join(sections),
        fresh_until=round(now + 3 * config.health.heartbeat_seconds + 600) if is_kept_fresh else "",
    )


def _alerts(status: Status) -> str:
    told = {f"{each['event']} {subject_of(each)}".rstrip() for each in status.alerts}
    items = [
        f'<li class="error"><b>{_safe(each)}</b></li>'
        for each in status.problems
        if each not in told
    ]
    first = ("sounding.changed", "qc.wiring")
    items += [
        f'<li class="{_safe(each["level"])}"><b>{_safe(each["event"])}</b> '
        f"{_safe(subject_of(each))}, since {_minute(each['since'])}<br>"
        f"{_safe(each['reason'])}<small>{_safe(each['remedy'])}</small></li>"
        for each in sorted(
            status.alerts, key=lambda a: (a["level"] != "error", a["event"] not in first)
        )
    ]
    more = f"<p>And {len(items) - _MOST_ALERTS} more.</p>" if items[_MOST_ALERTS:] else ""
    return f"<section><h2>Open alerts</h2><ul>{''.join(items[:_MOST_ALERTS])}</ul>{more}</section>"


def _station(station: Series, status: Status, data: StationData, config: Config) -> str:
    label, panels = printable(station.label), []
    try:
        panels.append("".join(_coverage_and_health(station, status, data)))
        panels += _soundings(station, data, config)
    except (IngestdError, OSError) as error:  # one station must not cost the others their page
        panels.append(f"<p>{_safe(error)}</p>")
    events = sorted({each["event"] for each in status.alerts if each.get("station") == label})
    alerts = f"<p><b>{_safe(', '.join(events))}</b></p>" if events else ""
    cells = "".join(f"<div>{each}</div>" for each in panels)
    return f'<section><h2>{_safe(label)}</h2>{alerts}<div class="panels">{cells}</div></section>'


def _coverage_and_health(station: Series, status: Status, data: StationData) -> Iterator[str]:
    label, rates, now = printable(station.label), data.stations.get(station, {}), time.time()
    yield "<h3>Coverage and health</h3>"
    for row in (row for row in status.stations if row.station == label and row.coverage):
        yield _quiet(f"{row.rate:g} Hz: {row.coverage:.1%}, up to {_minute(row.last_data)}")
    extents = {
        rate: [span for span, _ in plausible_timesteps(rates[rate], now)]
        for rate in sorted(rates, key=float)
    }
    if extents := {rate: spans for rate, spans in extents.items() if spans}:
        yield coverage_chart(extents)
    for own in (own for own in status.instruments if own.station == label):
        saturated = (
            ", ".join(f"{name} {n}" for name, n in own.saturated_frames.items() if n) or "none"
        )
        battery = f"{own.battery_v:.2f} V" if own.battery_v else "unknown"
        yield _quiet(
            f"Battery {battery}, {own.satellites} satellites, {own.temperature_c:g} &deg;C. "
            f"Saturated frames: {_safe(saturated)}."
        )
    files = {path: manifest for each in rates.values() for path, manifest in each.items()}
    if len(readings := battery_history(files, Span(*plausible_dates(now)))) > 1:
        yield battery_chart(readings)


def _soundings(station: Series, data: StationData, config: Config) -> Iterator[str]:
    windows, fixed = followed(WindowFiles(config.root), data, station, config, _WINDOWS_SHOWN)
    usable = [each for each in windows if each.values]
    if not usable:
        reason = windows[-1].reason if windows else "none has been stored yet"
        yield f'<h3>Latest sounding</h3><p class="quiet">There is none: {_safe(reason)}.</p>'
        return
    soundings, last = [each.sounding() for each in usable], usable[-1]
    kind = f"remote {_safe(last.remote.label)}" if last.remote else "single-site"
    when = f"{_minute(iso(last.span.start_ns))} to {_minute(iso(last.span.end_ns))}"
    yield f"<h3>Latest sounding</h3>{_quiet(f'{when}, {kind}')}{sounding_chart(soundings[-1])}"
    if len(usable) > 1:
        bands, changes = clear_changes(soundings, fixed)
        spans = [each.span for each in usable[-_WINDOWS_SHOWN:]]
        against = "the fixed baseline" if fixed else "the first windows"
        chart = change_chart(
            Span(spans[0].start_ns, spans[-1].end_ns),
            side_by_side(soundings[-_WINDOWS_SHOWN:]),
            bands,
            changes[-_WINDOWS_SHOWN:, ..., 0],
        )
        yield f'<h3>Change</h3><p class="quiet">{len(spans)} windows, against {against}</p>{chart}'
