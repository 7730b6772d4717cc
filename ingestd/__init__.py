"""Magnetotelluric recordings in a checksummed TSERT archive. docs/science.md has examples."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "1.1.0"

if TYPE_CHECKING:
    from ingestd.archive import (
        Archive,
        DamagedFileWarning,
        Interval,
        Segment,
        SeriesSummary,
        TimeSeries,
        Timestep,
        TimestepMetadata,
        open_archive,
    )
    from ingestd.errors import (
        BadDataError,
        CalibrationError,
        DamagedFileError,
        IncompleteError,
        IngestdError,
        QueryError,
        TooLittleDataError,
    )
    from ingestd.estimator import Sounding
    from ingestd.formats import open_recording, read_calibration, read_recording
    from ingestd.model import Calibration

__all__ = [
    "Archive",
    "BadDataError",
    "Calibration",
    "CalibrationError",
    "DamagedFileError",
    "DamagedFileWarning",
    "IncompleteError",
    "IngestdError",
    "Interval",
    "QueryError",
    "Segment",
    "SeriesSummary",
    "Sounding",
    "TimeSeries",
    "Timestep",
    "TimestepMetadata",
    "TooLittleDataError",
    "open_archive",
    "open_recording",
    "read_calibration",
    "read_recording",
]
_HOMES = ("errors", "model", "estimator", "formats", "archive")


def __getattr__(name: str) -> Any:
    # Importing on first use lets the command line set up numpy's environment beforehand.
    for home in _HOMES if name in __all__ else ():
        if found := getattr(importlib.import_module(f"{__name__}.{home}"), name, None):
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
