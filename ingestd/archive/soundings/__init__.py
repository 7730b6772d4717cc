"""Transfer functions from the archive's samples: on request, and stored window by window."""

from ingestd.archive.soundings.estimating import estimate_from
from ingestd.archive.soundings.making import Calendar, SoundingMaker, settings_of
from ingestd.archive.soundings.standing import Standing, StationData, stored_windows, valid_windows

__all__ = [
    "Calendar",
    "SoundingMaker",
    "Standing",
    "StationData",
    "estimate_from",
    "settings_of",
    "stored_windows",
    "valid_windows",
]
