"""GPS stamps, counted from 1970, to UTC."""

import bisect
import functools
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from ingestd.clock import SECOND

SYSTEM_LIST = Path("/usr/share/zoneinfo/leap-seconds.list")
_NTP_TO_UNIX = 2_208_988_800
_TAI_MINUS_GPS = 19
# The months at whose start GPS moved one more second ahead of UTC.
_STEPS = (
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7),
    (1993, 7), (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7),
    (2015, 7), (2017, 1),
)  # fmt: skip


class LeapTable(NamedTuple):
    gps_seconds: list[int]
    offsets: list[int]

    def to_utc_ns(self, stamp_ns: int) -> int:
        passed = bisect.bisect_right(self.gps_seconds, stamp_ns // SECOND)
        return stamp_ns - (self.offsets[passed - 1] if passed else 0) * SECOND


def load_table(system_list: Path = SYSTEM_LIST) -> LeapTable:
    """The built-in steps, and any later ones in the system's list, expired or not."""
    steps = [
        (int(datetime(year, month, 1, tzinfo=UTC).timestamp()), offset)
        for offset, (year, month) in enumerate(_STEPS, start=1)
    ]
    try:
        lines = system_list.read_text(encoding="latin-1").splitlines()
    except OSError:
        lines = []
    for line in lines:
        try:
            ntp_second, tai_offset = map(int, line.partition("#")[0].split())
        except ValueError:
            continue
        utc_second, offset = ntp_second - _NTP_TO_UNIX, tai_offset - _TAI_MINUS_GPS
        if utc_second > steps[-1][0] and abs(offset - steps[-1][1]) == 1:
            steps.append((utc_second, offset))
    return LeapTable([utc + offset for utc, offset in steps], [offset for _, offset in steps])


@functools.lru_cache(maxsize=1)
def _table_of_day(_day: int) -> LeapTable:
    return load_table()


def current_table() -> LeapTable:
    """Read anew each day, so that a daemon that runs for years sees tzdata's updates."""
    return _table_of_day(int(time.time() // 86400))
