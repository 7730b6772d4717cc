"""The text file that node-exporter's textfile collector reads."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from prometheus_client import CollectorRegistry, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from prometheus_client.registry import Collector

from ingestd.service.state import DaemonState
from ingestd.text import printable

_OUTCOMES = ("ingested", "duplicate", "revised", "rejected", "retried")


class _StateCollector(Collector):
    def __init__(self, state: DaemonState, archive: Path) -> None:
        self._state, self._archive = state, printable(archive)

    def _gauge(
        self, name: str, text: str, values: dict[tuple[str, ...], float | None], *labels: str
    ) -> Metric:
        # The archive tells apart the files of several instances on one server.
        gauge = GaugeMetricFamily(f"ingestd_{name}", text, labels=["archive", *labels])
        for label_values, value in values.items():
            if value is not None:
                gauge.add_metric([self._archive, *map(printable, label_values)], value)
        return gauge

    def collect(self) -> Iterator[Metric]:
        now = self._state
        oldest = max(0, now.written - now.oldest_waiting.since) if now.oldest_waiting else 0
        for name, text, value in (
            ("heartbeat_timestamp_seconds", "When this file was written.", now.written),
            ("last_success_timestamp_seconds", "When a set was last stored.", now.last_success),
            ("backlog_sets", "Sets that are not yet stored or rejected.", now.backlog),
            ("oldest_waiting_seconds", "How long the oldest of them has waited.", oldest),
            ("scan_duration_seconds", "How long the last full scans took.", now.scan_seconds),
            ("free_bytes", "Free space on the archive's disk.", now.free_bytes),
        ):
            yield self._gauge(name, text, {(): value})
        sets = CounterMetricFamily(
            "ingestd_sets", "Sets by outcome since the start.", labels=["archive", "outcome"]
        )
        for outcome in _OUTCOMES:
            sets.add_metric([self._archive, outcome], now.counts.get(outcome, 0))
        yield sets
        yield self._gauge(
            "station_last_arrival_timestamp_seconds",
            "When a station's latest set was stored.",
            {(station,): clock.last_arrival for station, clock in now.stations.items()},
            "station",
        )
        yield from self._instruments()
        alerts = Counter(
            (a.event, a.level, a.fields.get("station", ""), a.fields.get("channel", ""))
            for a in now.alerts
        )
        labels = ("event", "level", "station", "channel")
        yield self._gauge("alerts", "Open alerts.", dict(alerts.items()), *labels)

    def _instruments(self) -> Iterator[Metric]:
        readings = self._state.readings.items()
        for name, text, field in (
            ("battery_volts", "The instrument's battery.", "battery_v"),
            ("satellites", "GPS satellites in view.", "satellites"),
            ("temperature_celsius", "Inside the instrument.", "temperature_c"),
        ):
            values = {(station,): getattr(each.health, field) for station, each in readings}
            yield self._gauge(f"station_{name}", text, dict(values.items()), "station")
        yield self._gauge(
            "station_saturated_frames",
            "In the minute that the instrument last counted.",
            {(s, c): n for s, each in readings for c, n in each.health.saturated_frames.items()},
            "station",
            "channel",
        )
        yield self._gauge(
            "station_health_timestamp_seconds",
            "When the instrument measured these four.",
            {(station,): each.recorded for station, each in readings},
            "station",
        )


def write_metrics(path: Path, state: DaemonState, archive: Path) -> None:
    registry = CollectorRegistry()
    registry.register(_StateCollector(state, archive))
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with temporary.open("wb") as file:
            os.fchmod(file.fileno(), 0o644)  # whatever the umask: node-exporter is another user
            file.write(generate_latest(registry))
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
