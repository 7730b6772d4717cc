"""The work between sets: recovery, the audit, late calibrations, housekeeping, retention."""

from ingestd.service.upkeep.audit import follow_operator
from ingestd.service.upkeep.instrument_health import InstrumentHealth
from ingestd.service.upkeep.maintenance import Maintenance
from ingestd.service.upkeep.retention import apply_retention
from ingestd.service.upkeep.settings_check import SettingsCheck
from ingestd.service.upkeep.stale_alerts import drop_stale_alerts, review_again
from ingestd.service.upkeep.standing_alerts import MissingCalibrations, raise_noted_damage

__all__ = [
    "InstrumentHealth",
    "Maintenance",
    "MissingCalibrations",
    "SettingsCheck",
    "apply_retention",
    "drop_stale_alerts",
    "follow_operator",
    "raise_noted_damage",
    "review_again",
]
