"""The Python API for reading an archive. docs/science.md has examples."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from ingestd.archive.layout import Target, TimestepMetadata
from ingestd.archive.read import (
    Interval,
    Segment,
    SeriesFinder,
    SeriesReader,
    SeriesSummary,
    TimeSeries,
    Timestep,
    When,
    read_blocks,
    read_calibrations,
    summarise,
    to_span,
    to_time,
)
from ingestd.archive.soundings import estimate_from, stored_windows
from ingestd.archive.transaction import snapshot
from ingestd.errors import QueryError
from ingestd.estimator import MAINS_HZ, Sounding
from ingestd.model import Calibration, Polarity, Units
from ingestd.text import printable


def open_archive(path: str | os.PathLike[str]) -> "Archive":
    """An archive folder, any folder inside it, or one archive file."""
    return Archive(Path(path))


class Archive:
    """Safe beside a running daemon: files are open only during a call, each as of one commit.

    `rate` and `survey` may be left out wherever the station has only one. Ranges include `start`
    and exclude `end`.
    """

    def __init__(self, path: Path) -> None:
        if not path.exists():
            raise QueryError("there is no such archive", "Check the path.", path=printable(path))
        self.path = path
        self._finder = SeriesFinder(path)

    def __enter__(self) -> "Archive":
        return self

    def __exit__(self, *_error: object) -> None:
        """Nothing is held open between calls, so there is nothing to close."""

    def stations(self) -> list[str]:
        return sorted({series.station for series in self._finder.matching(None, None, None)})

    def series(self, station: str | None = None) -> list[SeriesSummary]:
        """Each station and rate, with its extent and coverage."""
        return [summarise(*item) for item in self._finder.matching(station, None, None).items()]

    def timesteps(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        *,
        survey: str | None = None,
    ) -> list[Timestep]:
        reader = self._reader(station, rate, survey)
        return [
            Timestep(path, e.key, e.revision, to_time(e.start_ns), to_time(e.end_ns), e.samples)
            for path, e in reader.timesteps(to_span(start, end))
        ]

    def metadata(self, timestep: Timestep) -> TimestepMetadata:
        with snapshot(timestep.path) as tsert:
            return tsert.frame(timestep.key, timestep.revision, "base")[0]

    def calibrations(
        self, station: str, rate: float | None = None, *, survey: str | None = None
    ) -> list[Calibration]:
        """Every calibration that the station's timesteps use."""
        return read_calibrations(self._finder.matching(station, rate, survey).values())

    def segments(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        *,
        survey: str | None = None,
    ) -> list[Segment]:
        """The bursts, blocks or events, in time order and without overlaps."""
        reader = self._reader(station, rate, survey)
        with reader.fetcher:
            row_ranges = list(reader.row_ranges(to_span(start, end)))
        return [
            Segment(to_time(p.span.start_ns), to_time(p.span.end_ns), p.samples, p.stored.metadata)
            for p in row_ranges
        ]

    def gaps(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        *,
        survey: str | None = None,
    ) -> list[Interval]:
        """Where samples are missing between others. A burst schedule's pauses are not gaps."""
        reader = self._reader(station, rate, survey)
        with reader.fetcher:
            _, gaps = reader.spans()
        wanted = to_span(start, end)
        return [Interval(*map(to_time, gap)) for gap in gaps if gap.meets(wanted)]

    def read(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        channels: str | Sequence[str] | None = None,
        units: Units | None = None,
        version: str = "base",
        *,
        survey: str | None = None,
        samples: tuple[int, int | None] | None = None,
        remove_mean: bool = False,
        polarity: Polarity | None = None,
        lowpass_hz: float | None = None,
    ) -> TimeSeries:
        """Samples across timesteps and files, each instant once.

        `channels` are recorded names or components (Ex, Ey, Hx, Hy, Hz). `units` default to the
        version's own, which for `base` is volts. `samples` is (first, stop), counted from 0 within
        the range of time. `polarity` and `lowpass_hz` override what the archive recorded.
        """
        reader = self._reader(station, rate, survey, version, units, polarity, lowpass_hz)
        (series,) = read_blocks(reader, to_span(start, end), channels, samples, None)
        if remove_mean:
            for name, values in series.channels.items():
                finite = values[np.isfinite(values)]
                series.channels[name] = values - (finite.mean(dtype=float) if len(finite) else 0)
        return series

    def iter_read(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        channels: str | Sequence[str] | None = None,
        units: Units | None = None,
        version: str = "base",
        *,
        survey: str | None = None,
        samples: tuple[int, int | None] | None = None,
        block_samples: int = 1 << 20,
        polarity: Polarity | None = None,
        lowpass_hz: float | None = None,
    ) -> Iterator[TimeSeries]:
        """What `read` gives, in blocks of at most `block_samples`. No block contains a gap."""
        if block_samples < 1:
            raise QueryError(f"block_samples is {block_samples}", "Give 1 or more.")
        reader = self._reader(station, rate, survey, version, units, polarity, lowpass_hz)
        return read_blocks(reader, to_span(start, end), channels, samples, block_samples)

    def estimate(
        self,
        station: str,
        rate: float | None = None,
        start: When = None,
        end: When = None,
        remote: str | None = None,
        *,
        survey: str | None = None,
        mains_hz: Sequence[float] = MAINS_HZ,
    ) -> Sounding:
        """The transfer function over a range; with no `rate`, from all of the station's rates.

        `remote` is a station's name or its serial. Multiples of `mains_hz` are left out.
        """
        return estimate_from(
            self._finder, str(station), rate, survey, to_span(start, end), remote, tuple(mains_hz)
        )

    def soundings(
        self, station: str, start: When = None, end: When = None, *, survey: str | None = None
    ) -> list[Sounding]:
        """The stored windows, in order. One whose data have changed is absent until made again."""
        windows = stored_windows(self.path, str(station), survey, to_span(start, end))
        return [each.sounding() for each in windows if each.values]

    def _reader(
        self,
        station: str,
        rate: float | None,
        survey: str | None,
        version: str = "base",
        units: Units | None = None,
        polarity: Polarity | None = None,
        lowpass_hz: float | None = None,
    ) -> SeriesReader:
        for name, value, kind in (("units", units, Units), ("polarity", polarity, Polarity)):
            if value is not None and value not in get_args(kind):
                raise QueryError(
                    f"{name} is {value!r}", f"Choose from {', '.join(get_args(kind))}."
                )
        _, files = self._finder.one(station, rate, survey)
        return SeriesReader(files, version, Target(units, polarity, lowpass_hz))
