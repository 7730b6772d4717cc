"""The work between sets: recovery, the audit, late calibrations, housekeeping, retention."""

from ingestd.service.upkeep.maintenance import Maintenance, apply_retention

__all__ = ["Maintenance", "apply_retention"]
