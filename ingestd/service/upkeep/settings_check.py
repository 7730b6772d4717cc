"""Saying, once, where the configuration and the stored data disagree."""

from typing import Any

from ingestd.archive import FileDrift, find_drift, settings_digest
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import LedgerTable


class SettingsCheck:
    """Its alerts lapse, since stored data may rightly keep settings that no longer hold."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._known = LedgerTable(context.ledger, "drift", FileDrift)
        self._said = LedgerTable(context.ledger, "drift said", str)
        """By event and subject, the settings that it was said of."""

    def say_again(self) -> None:
        self._said.clear()

    def run(self, tick: Tick) -> None:
        context, config = self._context, self._context.config
        drift = find_drift(
            context.pipeline.catalogue, config, self._known, tick, context.just_stored
        )
        context.just_stored.clear()
        found: dict[tuple[str, str], dict[str, Any]] = {
            ("settings.differ", station.label): {
                "station": station.label,
                "timesteps": ways.total(),
                "reason": drift.reason(station),
                "remedy": f"To apply the settings to them, run {context.commands.amend(station)}. "
                "If they are meant for later data only, put them in an epoch; "
                "for a clock that was set, add --keep-times.",
            }
            for station, ways in drift.stations.items()
        }
        found |= {
            ("settings.unused", key): {"key": key, "reason": f"{key} matches no stored data"}
            for key in drift.unmatched
        }
        for alert in context.alerts.open("settings.differ", "settings.unused"):
            if (alert.event, alert.subject[0]) not in found:
                context.alerts.clear(alert.event, *alert.subject)
        for name in self._said.keys() - set(map(" ".join, found)):
            del self._said[name]
        digest = settings_digest(config)
        has_stored_all = context.is_caught_up and context.backlog.is_idle()
        for (event, subject), fields in found.items():
            may_yet_match = event == "settings.unused" and not has_stored_all
            if self._said.get(f"{event} {subject}") != digest and not may_yet_match:
                context.alerts.raise_(event, subject, log=True, passing=True, **fields)
                self._said[f"{event} {subject}"] = digest
