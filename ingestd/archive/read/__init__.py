"""From a station and a span of time to samples in the units asked for."""

from ingestd.archive.read.api import Archive, open_archive
from ingestd.archive.read.assemble import channel_units, read_blocks
from ingestd.archive.read.finder import DamagedFileWarning, Files, SeriesFinder, read_calibrations
from ingestd.archive.read.health import health_timesteps, latest_health
from ingestd.archive.read.results import Interval, Segment, SeriesSummary, TimeSeries, Timestep
from ingestd.archive.read.row_ranges import RowRange, StoredFrame
from ingestd.archive.read.selection import Selection, to_span
from ingestd.archive.read.series import SeriesReader
from ingestd.archive.read.summary import plausible_timesteps, summarise

__all__ = [
    "Archive",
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
    "channel_units",
    "health_timesteps",
    "latest_health",
    "open_archive",
    "plausible_timesteps",
    "read_blocks",
    "read_calibrations",
    "summarise",
    "to_span",
]
