"""What a caller asks for: a station, a span of time, channels and units."""

import re
from datetime import date, datetime
from typing import TypeAlias

import numpy as np
from msgspec import Struct

from ingestd.archive.layout import Series, Target
from ingestd.archive.read.finder import SeriesFinder
from ingestd.archive.read.series import SeriesReader
from ingestd.clock import from_datetime
from ingestd.errors import QueryError
from ingestd.signal import ALL_TIME, Span

When: TypeAlias = str | date | datetime | np.datetime64 | None
"""UTC, unless the text or the datetime names another zone."""


def to_span(start: When, end: When) -> Span:
    first = ALL_TIME.start_ns if start is None else _to_ns(start)
    stop = ALL_TIME.end_ns if end is None else _to_ns(end)
    if stop < first:
        raise QueryError(f"the end, {end}, lies before the start, {start}", "Swap them.")
    return Span(first, stop)


def _to_ns(when: When) -> int:
    try:
        if isinstance(when, str):
            instant = _parse(when.strip())
        elif isinstance(when, datetime):
            instant = from_datetime(when) + getattr(when, "nanosecond", 0)  # pandas has these
        elif isinstance(when, date | np.datetime64) and not np.isnat(np.datetime64(when)):
            coarse = np.datetime64(when).astype(
                "datetime64[us]"
            )  # nanoseconds would wrap round after 2262
            rest = (np.datetime64(when) - coarse).astype("timedelta64[ns]").astype(np.int64)
            instant = int(coarse.astype(np.int64)) * 1000 + int(rest)
        else:
            raise ValueError
    except (ValueError, TypeError) as error:
        remedy = "Write it as 2024-05-17T12:00:00, or give a datetime."
        raise QueryError(f"{when!r} is not a time", remedy) from error
    return min(max(instant, ALL_TIME.start_ns), ALL_TIME.end_ns)


def _parse(text: str) -> int:
    nanoseconds = re.search(r"[.,]\d{6}(\d{1,3})", text)
    return from_datetime(datetime.fromisoformat(text)) + (
        int(nanoseconds[1].ljust(3, "0")) if nanoseconds else 0
    )


class Selection(Struct, frozen=True, kw_only=True):
    finder: SeriesFinder
    station: str | None
    rate: float | None
    survey: str | None
    span: Span
    channels: tuple[str, ...] | None
    version: str
    target: Target

    def readers(self) -> dict[Series, SeriesReader]:
        """Each matching series that has data in the span, by station and rising rate."""
        found = {
            series: SeriesReader(files, self.version, self.target)
            for series, files in self.finder.matching(self.station, self.rate, self.survey).items()
        }
        if self.station and len({series.survey for series in found}) > 1:
            raise QueryError(f"several surveys have station {self.station!r}", "Give the survey.")
        if not (found := {s: reader for s, reader in found.items() if self._has_data(reader)}):
            raise QueryError("there are no data in this range", "`ingestd ls` shows what there is.")
        return found

    def _has_data(self, reader: SeriesReader) -> bool:
        with reader.fetcher:
            return any(reader.row_ranges(self.span))

    def samples_estimate(self, reader: SeriesReader) -> int:
        return reader.samples_estimate(self.span)
