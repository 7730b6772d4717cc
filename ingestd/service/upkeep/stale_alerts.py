"""After a correction, the alerts and the list of stations must tell of the data as they are now."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from ingestd.archive import (
    Action,
    Manifest,
    Series,
    SeriesReader,
    Stored,
    Target,
    instrument_hash,
    read_calibrations,
    to_span,
    with_details,
)
from ingestd.errors import IngestdError
from ingestd.model import Tick
from ingestd.service.ingest import (
    Context,
    Reviewer,
    announce_faults,
    announce_firmware,
    has_epoch_in,
)
from ingestd.service.state import Alert
from ingestd.signal import Span

_Files = dict[Path, Manifest]
_ABOUT_DATA = (
    "qc.",
    "time.",
    "version.",
    "calibration.later",
    "station.moved",
    "station.battery",
    "station.gps",
)


def drop_stale_alerts(context: Context, tick: Tick) -> None:
    """It needs none of the settings, so a command without them may do it."""
    live: dict[Series, _Files] = defaultdict(dict)
    for file in context.pipeline.catalogue.everything(tick, fresh=True):
        if file.series and len(file.manifest.live):
            live[file.series][file.path] = file.manifest
    for alert in context.alerts.open():
        tick(0)
        if alert.event.startswith(_ABOUT_DATA) and alert.event != "qc.wiring":  # that is a window's
            station, rate = alert.subject[0], alert.fields.get("rate")
            own = [
                f for s, f in live.items() if s.label == station and rate in (None, float(s.rate))
            ]
            with suppress(IngestdError):  # then it stays
                if not any(_holds(alert, files) for files in own):
                    context.alerts.clear(alert.event, *alert.subject)
    _drop_ghosts(context, live)


def _holds(alert: Alert, files: _Files) -> bool:
    reader = SeriesReader(files, "base", Target(None))
    if alert.event in ("qc.gap", "qc.overlap"):
        span = Span(*map(int, alert.subject[2:]))
        with reader.fetcher:
            found = reader.spans(span)[1] if alert.event == "qc.gap" else reader.overlaps(span)
        # One that has only moved or grown is still the one that the alert is about.
        return any(span.meets(each) for each in found)
    if alert.event == "calibration.later":
        return any(each.content_id() == alert.subject[1] for each in read_calibrations([files]))
    if not (start := alert.fields.get("start")):
        return True
    start_ns = to_span(start, None).start_ns
    at_start = [
        each
        for each in reader.timesteps(Span(start_ns, start_ns + 1))
        if each[1].start_ns == start_ns
    ]
    if alert.event == "version.failed" and at_start:
        with reader.fetcher:
            return alert.fields["version"] not in reader.load(*at_start[0]).metadata.versions
    return bool(at_start)


def _drop_ghosts(context: Context, live: dict[Series, _Files]) -> None:
    """A station's record of arrivals goes where its instrument's latest data are."""
    labels, stations = {series.label for series in live}, context.stations
    for label, known in stations.arrivals.items():
        if not known.has_delivered or label in labels:
            continue
        stations.forget(label)
        latest: dict[int, tuple[Path, int]] = {}
        for path, manifest in (item for files in live.values() for item in files.items()):
            is_own = manifest.units == instrument_hash(known.settings_key)
            if len(own := manifest.live[is_own[manifest.live]]):
                stamps = manifest.column("stamp_ns")[own]
                latest[int(stamps.max())] = path, int(own[stamps.argmax()])
        if latest:
            path, key = latest[max(latest)]
            with suppress(IngestdError), context.pipeline.catalogue.reading(path) as tsert:
                home = tsert.metadata(tsert.manifest.timestep(key))
                where = {"survey": home.survey, "station": home.station}
                moved = replace(known, **where, own_start_ns=home.own_start_ns)
                stations.arrivals.setdefault(home.series.label, moved)


def review_again(context: Context, changed: Iterable[Series], tick: Tick) -> None:
    """Judge each series by the timestep that is now its latest."""
    # A setting may settle these without changing any timestep.
    asking = {each.subject[0] for each in context.alerts.open("time.old_firmware", "station.moved")}
    stored_series = (file.series for file in context.pipeline.catalogue.everything(tick))
    for series in {*changed, *(each for each in stored_series if each and each.label in asking)}:
        tick(0)
        files = context.pipeline.catalogue.of_series(series)
        timesteps = SeriesReader(
            {f.path: f.manifest for f in files if f.usable}, "base", Target(None)
        ).timesteps()
        for path, entry in timesteps[-1:]:
            stored = with_details(
                Stored(Action.DUPLICATE, path, entry, series, entry.revision, entry.content)
            )
            assert stored.metadata
            review, source = (
                Reviewer().review(
                    files, stored, context.config.qc, context.clock.plausible_dates()
                ),
                stored.metadata.sources[0].name,
            )
            announce_faults(source, stored.metadata, review._replace(absent=[]), context)
            announce_firmware(source, stored.metadata, context)
            for alert in context.alerts.open("station.moved"):
                if alert.subject[0] == series.label and has_epoch_in(
                    Span(*map(int, alert.subject[2:])), stored.metadata, context.config
                ):
                    context.alerts.clear(alert.event, *alert.subject)
