"""Ranges of time, as callers write them."""

import re
from datetime import date, datetime
from typing import TypeAlias

import numpy as np

from ingestd.clock import from_datetime
from ingestd.errors import QueryError
from ingestd.signal.continuity import Span

ALL_TIME = Span(0, (1 << 63) - 1)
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
