"""Instants as integer nanoseconds since 1970, and sample rates as exact fractions."""

import functools
import time
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np

from ingestd.model import Nanoseconds

SECOND = 1_000_000_000
_TIMES_AT_ONCE = 1 << 20  # with a rate of twelve digits, more would overflow
DAY = 86400
_YEAR = 365 * DAY
EARLIEST_READING = 1_577_836_800  # 2020: a server's clock that shows less was never set
_EARLIEST_RECORDING_NS = 631_152_000 * SECOND  # 1990, well after the epochs of Unix and GPS
WILD_NS = 15 * _YEAR * SECOND  # longer than any upload takes, and less than a GPS rollover
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def offset_ns(sample: int, rate: Fraction) -> int:
    """How long after its segment's start a sample lies, rounded half up."""
    return (2 * sample * SECOND * rate.denominator + rate.numerator) // (2 * rate.numerator)


def sample_times(start_ns: int, rate: Fraction, first: int, count: int) -> Nanoseconds:
    """`start_ns + offset_ns(n)` for `count` samples from `first` on."""
    if count > _TIMES_AT_ONCE:
        times = np.empty(count, np.int64)
        for start in range(first, first + count, _TIMES_AT_ONCE):
            part = times[start - first :][:_TIMES_AT_ONCE]
            part[:] = sample_times(start_ns, rate, start, len(part))
        return times
    period = SECOND / rate
    whole, rest = divmod(period.numerator, period.denominator)
    # Splitting off the whole nanoseconds keeps every product inside 64 bits.
    base, carried = divmod(
        2 * first * period.numerator + period.denominator, 2 * period.denominator
    )
    return _ramp(count, whole, rest, carried, period.denominator) + (start_ns + base)


@functools.lru_cache(maxsize=2)  # bursts, and the chunks at most rates, all have the same
def _ramp(count: int, whole: int, rest: int, carried: int, denominator: int) -> Nanoseconds:
    steps = np.arange(count, dtype=np.int64)
    times = steps * whole
    if rest:
        steps *= 2 * rest
        steps += carried
        steps //= 2 * denominator
        times += steps
    return times


def samples_before(instant_ns: int, start_ns: int, rate: Fraction) -> int:
    """How many samples of an endless segment lie strictly before an instant."""
    numerator = (2 * (instant_ns - start_ns) - 1) * rate.numerator
    return max(0, -(-numerator // (2 * SECOND * rate.denominator)))


def rate_label(rate: Fraction | float) -> str:
    """`250` or `0.2`: a rate as file names and messages spell it."""
    return np.format_float_positional(float(rate), precision=9, fractional=False, trim="-")


def to_datetime(instant_ns: int) -> datetime:
    return EPOCH + timedelta(microseconds=instant_ns // 1000)


def from_datetime(moment: datetime) -> int:
    """A moment without a time zone is taken as UTC."""
    aware = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    return (aware - EPOCH) // timedelta(microseconds=1) * 1000


def plausible_dates(*readings: float) -> tuple[int, int]:
    """The first and last instant that a recording can have, by any of these clock readings."""
    sane = [round(each * SECOND) for each in readings if each >= EARLIEST_READING]
    if not sane:
        return _EARLIEST_RECORDING_NS, (EARLIEST_READING + 50 * _YEAR) * SECOND
    return max(_EARLIEST_RECORDING_NS, min(sane) - WILD_NS), max(sane) + DAY * SECOND


def now_iso() -> str:
    return iso(time.time_ns() // 1000 * 1000)


def iso(instant_ns: int) -> str:
    fraction = f".{instant_ns % SECOND:09d}".rstrip("0").rstrip(".")
    return f"{to_datetime(instant_ns):%Y-%m-%dT%H:%M:%S}{fraction}Z"
