"""When each station last delivered, and whether it is overdue."""

from msgspec import Struct
from msgspec.structs import replace

from ingestd.archive import Series
from ingestd.clock import SECOND, iso
from ingestd.config import Config
from ingestd.service.ingest.pipeline import Success
from ingestd.service.ingest.review import Review
from ingestd.service.state import Alerts, Ledger, LedgerTable, emit

_PAUSES_KEPT = 100
_SAME_UPLOAD_SECONDS = 10


class Arrivals(Struct, frozen=True):
    """Times are wall-clock seconds, since they have to outlast a restart."""

    survey: str | None
    station: str
    settings_key: str
    last_arrival: float
    has_delivered: bool = True
    spacing_by_rate: dict[str, float] = {}
    pauses: tuple[float, ...] = ()

    def allowed_silence(self, label: str, config: Config) -> float | None:
        """None while there is nothing to go by, or if the alert is switched off."""
        configured = config.station(label, self.settings_key).silent_after_seconds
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
    def __init__(self, ledger: Ledger, alerts: Alerts) -> None:
        self.arrivals = LedgerTable(ledger, "stations", Arrivals)
        self._alerts = alerts

    def arrived(self, success: Success, config: Config, now: float) -> None:
        series, key = success.placement.series, success.placement.settings_key
        self._drop_expectation(key, series.label, now)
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
            series.survey, series.station, key, now, True, spacings, pauses
        )

    def _drop_expectation(self, key: str, label: str, now: float) -> None:
        """A station that was only known from the settings may turn up under another label."""
        for other, known in list(self.arrivals.items()):
            if not known.has_delivered and known.settings_key == key and other != label:
                self._resume(other, now - self.arrivals.pop(other).last_arrival)

    def _resume(self, label: str, silence: float) -> None:
        if self._alerts.clear("station.silent", label, log=False):
            emit("station.resumed", station=label, silent_seconds=round(silence, 1))

    def _follow_renames(self, config: Config) -> None:
        """A station that the settings have renamed has not fallen silent under its old name."""
        for label, known in list(self.arrivals.items()):
            station = config.station(known.settings_key)
            survey, name = station.survey or known.survey, station.name or known.station
            if (new := Series(survey, name, "").label) != label:
                del self.arrivals[label]
                self.arrivals.setdefault(new, replace(known, survey=survey, station=name))
                self._alerts.clear("station.silent", label)

    def check(self, config: Config, now: float) -> None:
        self._follow_renames(config)
        keys = {each.settings_key for each in self.arrivals.values()}
        for key, station in config.stations.items():
            if station.silent_after_seconds and key not in keys:
                survey, name = station.survey or config.archive.survey, station.name or key
                label = Series(survey, name, "").label
                known = self.arrivals.get(label) or Arrivals(
                    survey, name, key, now, has_delivered=False
                )
                self.arrivals[label] = replace(known, settings_key=key)
        for label, known in self.arrivals.items():
            allowed, silence = known.allowed_silence(label, config), now - known.last_arrival
            if allowed is None or silence <= allowed:
                self._alerts.clear("station.silent", label)
                continue
            arrival = iso(int(known.last_arrival) * SECOND)
            self._alerts.raise_(
                "station.silent",
                label,
                station=label,
                last_arrival=arrival if known.has_delivered else None,
                silent_seconds=round(silence, 1),
                reason=f"no new data for {silence:.0f} s; they were due within {allowed:.0f} s",
            )
