"""When each station last delivered, and whether it is overdue."""

from msgspec import Struct
from msgspec.structs import replace

from ingestd.archive import Series
from ingestd.clock import SECOND, iso
from ingestd.config import Config, ResolvedStation, named_folders, resolve_station
from ingestd.service.ingest.pipeline import Success
from ingestd.service.ingest.review import Review
from ingestd.service.state import Alerts, Ledger, LedgerTable, ServerClock, emit

_PAUSES_KEPT = 100
_SAME_UPLOAD_SECONDS = 10


class Arrivals(Struct, frozen=True):
    """Times are the steady seconds of the `ServerClock`."""

    survey: str | None
    station: str
    settings_key: str
    """The instrument; for a station that has not delivered, the key of its section."""
    last_arrival: float
    has_delivered: bool = True
    spacing_by_rate: dict[str, float] = {}
    pauses: tuple[float, ...] = ()
    folders: tuple[str, ...] = ()
    own_start_ns: int = 0
    """Of its latest recording, by the instrument's clock."""

    def resolved(self, config: Config) -> ResolvedStation:
        return resolve_station(config, self.settings_key, self.folders, self.own_start_ns)

    def allowed_silence(self, label: str, config: Config) -> float | None:
        """None while there is nothing to go by, or if the alert is switched off."""
        sections = filter(None, (config.stations.get(label), self.resolved(config).settings))
        configured = next(
            (s.silent_after_seconds for s in sections if s.silent_after_seconds is not None), None
        )
        if configured is not None:
            return configured or None
        # Hourly files may come once a day. The second longest pause is a habit; the longest
        # may have been an outage.
        habit = sorted(self.pauses)[-2:-1]
        spacing = sorted(self.spacing_by_rate.values())[:1]
        if not (cadence := max(habit + spacing, default=None)):
            return None
        return max(config.health.silent_min_seconds, config.health.silent_factor * cadence)


class Stations:
    def __init__(self, ledger: Ledger, alerts: Alerts, clock: ServerClock) -> None:
        self._clock = clock
        self.arrivals = LedgerTable(ledger, "stations", Arrivals)
        self._alerts = alerts

    def arrived(self, success: Success, config: Config) -> None:
        series, metadata, now = success.stored.series, success.stored.metadata, self._clock.steady()
        assert metadata
        dates = self._clock.plausible_dates()
        is_plausible = dates.start_ns <= metadata.own_start_ns <= dates.end_ns
        own_start_ns = metadata.own_start_ns * is_plausible
        key, folders = metadata.instrument, success.placement.folders or ()
        self._drop_expectations(success.placement.station.sections, series.label, now)
        if not self._is_current_name(series.label, key, folders, own_start_ns, config):
            return
        known = self.arrivals.get(series.label) or Arrivals(series.survey, series.station, key, now)
        pause = now - known.last_arrival
        self._resume(series.label, pause)
        spacings = dict(known.spacing_by_rate)
        review = success.review
        if isinstance(review, Review) and review.spacing_seconds and review.is_latest:
            spacings[series.rate] = review.spacing_seconds
        pauses = known.pauses
        is_new_upload = pause > min(_SAME_UPLOAD_SECONDS, config.health.silent_min_seconds)
        if known.has_delivered and is_new_upload:
            pauses = (*pauses, round(pause, 3))[-_PAUSES_KEPT:]
        self.arrivals[series.label] = Arrivals(
            series.survey,
            series.station,
            key,
            now,
            True,
            spacings,
            pauses,
            folders,
            max(known.own_start_ns, own_start_ns),
        )

    def _is_current_name(
        self,
        label: str,
        instrument: str,
        folders: tuple[str, ...],
        own_start_ns: int,
        config: Config,
    ) -> bool:
        """A receiver that has moved on to another name has not fallen silent under the old one."""
        folder = named_folders(config, folders)
        for other, known in self.arrivals.items():
            is_same = (known.settings_key, named_folders(config, known.folders)) == (
                instrument,
                folder,
            )
            if is_same and known.has_delivered and other != label:
                if known.own_start_ns > own_start_ns:
                    return False
                self.forget(other)
        return True

    def forget(self, label: str) -> None:
        self.arrivals.pop(label, None)
        self._alerts.clear("station.silent", label)

    def _drop_expectations(self, keys: tuple[str, ...], label: str, now: float) -> None:
        """A station that was only known from the settings may turn up under another label."""
        for other, known in list(self.arrivals.items()):
            if not known.has_delivered and known.settings_key in keys and other != label:
                self._resume(other, now - self.arrivals.pop(other).last_arrival)

    def _resume(self, label: str, silence: float) -> None:
        if self._alerts.clear("station.silent", label, log=False):
            emit("station.resumed", station=label, silent_seconds=round(silence, 1))

    def _follow_renames(self, config: Config) -> None:
        """A station that the settings have renamed has not fallen silent under its old name."""
        for label, known in list(self.arrivals.items()):
            station = known.resolved(config).settings
            survey, name = station.survey or known.survey, station.name or known.station
            if (new := Series(survey, name, "").label) != label:
                self.forget(label)
                self.arrivals.setdefault(new, replace(known, survey=survey, station=name))

    def check(self, config: Config) -> None:
        now = self._clock.steady()
        self._follow_renames(config)
        keys = {key for each in self.arrivals.values() for key in each.resolved(config).sections}
        for key, station in config.stations.items():
            if station.silent_after_seconds and key not in keys:
                survey, name = station.survey or config.archive.survey, station.name or key
                label = Series(survey, name, "").label
                if label not in self.arrivals:
                    self.arrivals[label] = Arrivals(survey, name, key, now, has_delivered=False)
        for label, known in self.arrivals.items():
            allowed, silence = known.allowed_silence(label, config), now - known.last_arrival
            if allowed is None or silence <= allowed:
                self._alerts.clear("station.silent", label)
                continue
            arrival = iso(int(self._clock.to_wall(known.last_arrival)) * SECOND)
            self._alerts.raise_(
                "station.silent",
                label,
                station=label,
                last_arrival=arrival if known.has_delivered else None,
                silent_seconds=round(silence, 1),
                reason=f"no new data for {silence:.0f} s; they were due within {allowed:.0f} s",
            )
