"""The work between sets: recovery, the audit, late calibrations, housekeeping, retention."""

from ingestd.service.upkeep.maintenance import Maintenance, apply_retention
from ingestd.service.upkeep.settings_check import SettingsCheck
from ingestd.service.upkeep.stale_alerts import drop_stale_alerts, review_again

__all__ = ["Maintenance", "SettingsCheck", "apply_retention", "drop_stale_alerts", "review_again"]
