"""Header values as numbers, rates and times, whether they were written bare or quoted."""

import math
import re
from decimal import Decimal
from fractions import Fraction

from ingestd.clock import SECOND
from ingestd.errors import BadDataError, LimitError
from ingestd.formats.parsing import limits
from ingestd.text import quoted

MEND = "Correct that value, or fetch the file from the instrument again."
_NUMBER = re.compile(r"[+-]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})([eE][+-]?\d{1,3})?", re.ASCII)


def decimal(value: object, what: str) -> Decimal:
    if value is None:
        raise BadDataError(f"{what} is missing", MEND)
    text = str(value).strip()
    if not _NUMBER.fullmatch(text) or not math.isfinite(float(text)):
        raise BadDataError(f"{what} is {quoted(value)}, not a number with a decimal point", MEND)
    return Decimal(text)


def number(value: object, what: str) -> float:
    return float(decimal(value, what))


def optional_number(value: object, what: str) -> float | None:
    return None if value is None or value == "" else number(value, what)


def integer(value: object, what: str) -> int:
    if isinstance(value, str) and len(value) < 19 and value.isascii() and value.isdigit():
        return int(value)  # nearly all of them, and ten times as quick
    exact = decimal(value, what)
    if exact != exact.to_integral_value() or abs(exact) >= 1 << 63:
        raise BadDataError(f"{what} is {quoted(value)}, not a whole number in range", MEND)
    return int(exact)


def instant_ns(seconds: object, what: str) -> int:
    return checked_instant(round(Fraction(decimal(seconds, what)) * SECOND), what)


def checked_instant(nanoseconds: int, what: str) -> int:
    if not 0 <= nanoseconds < limits.LATEST_SECOND * SECOND:
        raise BadDataError(f"{what} lies outside the years 1970 to 2199", MEND)
    return nanoseconds


def sample_rate(value: object, what: str, *, is_period: bool = False) -> Fraction:
    exact = Fraction(decimal(value, what))
    if exact <= 0:
        raise BadDataError(f"{what} is {quoted(value)}, which is no sample rate", MEND)
    rate = 1 / exact if is_period else exact
    if not limits.LOWEST_RATE_HZ <= rate <= limits.HIGHEST_RATE_HZ:
        raise LimitError(f"{what} is {quoted(value)}, outside the rates accepted", limits.REMEDY)
    # Twelve digits are more than any clock holds, and keep the time arithmetic inside 64 bits.
    return rate.limit_denominator(max(1, int(10**12 / max(float(rate), 1))))


def serial(value: object) -> str:
    """A serial number, the same however it was padded or typed. Empty for none, or for 0."""
    text = "" if value is None else str(value).strip()
    whole = re.fullmatch(r"(\d+)(\.0*)?", text, re.ASCII)
    return whole[1].lstrip("0") if whole else text


def require_volts(unit: object, what: str) -> None:
    if str(unit).strip().lower() not in ("v", "volt", "volts"):
        raise BadDataError(
            f"{what} is {'missing' if unit is None else quoted(unit)}; only volts are accepted",
            "Export the recording again, in volts.",
        )


def coordinate(value: object, what: str, bound: float) -> float:
    """Decimal degrees, from decimal degrees or `deg:min:sec`."""
    parts = str(value).strip().split(":")
    size = sum(abs(number(part, what)) / 60**place for place, part in enumerate(parts[:3]))
    if len(parts) > 3 or size > bound:
        raise BadDataError(f"{what} is {quoted(value)}, which is no coordinate", MEND)
    return -size if parts[0].startswith("-") else size


def unknown_version(value: object, *, newest: int) -> str | None:
    """A warning, if a file's stated version is none that its reader was written for."""
    major = re.match(r"v?(\d{1,6})(\.|$)", str(value).strip(), re.ASCII)
    if value in (None, "") or (major and int(major[1]) <= newest):
        return None
    return f"file_version is {quoted(value)}, and the newest known is {newest}; it is read as that"


def miscount(stated: object, channels: int) -> str | None:
    """A warning, if a file has another number of channels than it states."""
    if stated in (None, "") or serial(stated) == str(channels):
        return None
    return f"num_channels is {quoted(stated)}, and the file has {channels}"
