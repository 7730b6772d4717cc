"""From a station and a span of time to samples in the units asked for."""

from ingestd.archive.read.assemble import channel_units, read_blocks
from ingestd.archive.read.finder import DamagedFileWarning, Files, SeriesFinder, read_calibrations
from ingestd.archive.read.health import battery_history, health_timesteps, latest_health
from ingestd.archive.read.results import (
    Interval,
    Segment,
    SeriesSummary,
    TimeSeries,
    Timestep,
    to_time,
)
from ingestd.archive.read.row_ranges import RowRange, StoredFrame
from ingestd.archive.read.selection import Selection, When, to_span
from ingestd.archive.read.series import SeriesReader
from ingestd.archive.read.summary import plausible_timesteps, summarise

__all__ = [
    "DamagedFileWarning",
    "Files",
    "Interval",
    "RowRange",
    "Segment",
    "Selection",
    "SeriesFinder",
    "SeriesReader",
    "SeriesSummary",
    "StoredFrame",
    "TimeSeries",
    "Timestep",
    "When",
    "battery_history",
    "channel_units",
    "health_timesteps",
    "latest_health",
    "plausible_timesteps",
    "read_blocks",
    "read_calibrations",
    "summarise",
    "to_span",
    "to_time",
]
