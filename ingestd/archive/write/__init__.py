"""Every change to the archive: new timesteps, calibrations, versions and retention."""

from ingestd.archive.write.amend import CalibrationAttacher, derive_timestep
from ingestd.archive.write.append import Appender, Stored, with_details
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.describe import Placement
from ingestd.archive.write.retention import drop_file, find_expired, is_too_old

__all__ = [
    "Appender",
    "CalibrationAttacher",
    "CalibrationStore",
    "Placement",
    "Stored",
    "derive_timestep",
    "drop_file",
    "find_expired",
    "is_too_old",
    "with_details",
]
