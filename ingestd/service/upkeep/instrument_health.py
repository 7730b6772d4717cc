"""Alerts on each station's battery, GPS fix and channels, from its latest timesteps."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from ingestd.archive import Entry, Manifest, TimestepMetadata, health_timesteps, to_span
from ingestd.clock import DAY, SECOND
from ingestd.errors import DamagedFileError
from ingestd.model import Tick
from ingestd.service.ingest import Context, announce_gps, station_of
from ingestd.service.state import Reading
from ingestd.signal import fall_in_volts_a_day

_EVENTS = (
    "station.battery_low",
    "station.battery_falling",
    "station.gps_lost",
    "qc.channel_missing",
)
_RECOVERY_V = 0.3


class InstrumentHealth:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._read: dict[str, TimestepMetadata] = {}
        """By document, the timesteps of the last run."""

    def run(self, tick: Tick) -> None:
        context, stations = self._context, defaultdict[str, dict[Path, Manifest]](dict)
        for file in context.pipeline.catalogue.everything(tick):
            if file.series:
                stations[file.series.label][file.path] = file.manifest
        before, self._read, watched, latest = self._read, {}, set(), {}
        for label, files in stations.items():
            tick(0)
            chosen = health_timesteps(files, context.clock.plausible_dates())
            found = [each for item in chosen if (each := self._metadata(*item, before))]
            if found and (health := found[-1].health):
                latest[label] = Reading(found[-1].start_ns / SECOND, health)
                settings = station_of(found[-1], context.config).settings
                own = context.config.stations.get(label, settings)
                if 0 not in (settings.silent_after_seconds, own.silent_after_seconds):  # taken down
                    watched.add(label)
                    self._judge(found, settings.battery_low_volts)
        for alert in context.alerts.open(*_EVENTS):
            if alert.subject[0] not in watched:
                context.alerts.clear(alert.event, *alert.subject)
        context.readings = latest

    def _metadata(
        self, path: Path, entry: Entry, before: dict[str, TimestepMetadata]
    ) -> TimestepMetadata | None:
        if entry.document in before:
            self._read[entry.document] = before[entry.document]
        else:
            with (
                suppress(DamagedFileError, OSError),
                self._context.pipeline.catalogue.reading(path) as tsert,
            ):
                self._read[entry.document] = tsert.metadata(entry)
        return self._read.get(entry.document)

    def _judge_channels(self, now: TimestepMetadata) -> None:
        alerts, label = self._context.alerts, now.series.label
        due = now.recording_info.inputs.values() if now.recording_info else ()
        absent = set(due) - now.qc.keys() if len(due) > len(now.qc) else set()
        for alert in alerts.open("qc.channel_missing"):
            if alert.subject[0] == label and alert.subject[1] not in absent:
                alerts.clear(alert.event, *alert.subject)
        for channel in absent:
            alerts.raise_(
                "qc.channel_missing",
                label,
                channel,
                log=False,  # the set's own warning has said so
                set=now.sources[0].name,
                station=label,
                rate=now.sample_rate,
                start=now.start,
                channel=channel,
                reason="the channel is on, and its latest file has not come",
            )

    def _judge(self, timesteps: list[TimestepMetadata], low_v: float | None) -> None:
        context, now = self._context, timesteps[-1]
        alerts, label = context.alerts, now.series.label
        if not announce_gps(now, context):
            alerts.clear("station.gps_lost", label)
        self._judge_channels(now)
        low_v = context.config.health.battery_low_volts if low_v is None else low_v
        readings = {
            each.start_ns / SECOND: each.health.battery_v
            for each in timesteps
            if each.health and each.health.battery_v and each.instrument == now.instrument
        }
        if not (volts := readings.get(now.start_ns / SECOND)):
            return
        fields: dict[str, Any] = {"station": label, "start": now.start, "battery_v": volts}
        if volts < low_v:
            reason = f"the battery is at {volts:.2f} V, below {low_v:g} V"
            alerts.raise_("station.battery_low", label, **fields, reason=reason)
        elif volts >= low_v + _RECOVERY_V:
            alerts.clear("station.battery_low", label)
        is_low = any(each.subject == (label,) for each in alerts.open("station.battery_low"))
        if low_v and not is_low and (fall := fall_in_volts_a_day(readings, low_v)):
            hours = 24 * (volts - low_v) / fall
            reason = f"the battery is at {volts:.2f} V, and at this rate low in {hours:.0f} h"
            fields |= {"volts_per_day": round(fall, 2), "reason": reason}
            alerts.raise_("station.battery_falling", label, **fields)
        for alert in alerts.open("station.battery_falling"):
            since_ns = now.start_ns - to_span(alert.fields["start"], None).start_ns
            is_over = volts >= alert.fields["battery_v"] + _RECOVERY_V or since_ns > DAY * SECOND
            if alert.subject == (label,) and (is_over or is_low or not low_v):
                alerts.clear(alert.event, label)
