"""What a station's instrument has lately said of itself."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout import ORIGINAL, Entry, TimestepMetadata
from ingestd.archive.read.finder import Files
from ingestd.archive.read.row_ranges import Fetcher
from ingestd.clock import SECOND
from ingestd.signal import Span

_HOUR_NS = 3600 * SECOND
_LATEST = 8
_MOST_POINTS = 60
_HOURS_BACK = (1, 2, 3, 12, 24, 36)


def _recent(files: Files, dates: Span, reach_ns: int) -> list[tuple[int, Path, int]]:
    """The start, file and key of the originals within reach of the latest, in order."""
    found: list[tuple[Path, NDArray[np.intp], NDArray[np.int64]]] = []
    for path, manifest in files.items():
        keys, starts = manifest.live, manifest.column("start_ns")[manifest.live]
        wanted = (manifest.column("instrument")[keys] >= ORIGINAL) & (starts <= dates.end_ns)
        found += [(path, keys[wanted], starts[wanted])] if wanted.any() else []
    latest_ns = max((int(starts.max()) for _, _, starts in found), default=0)
    return sorted(
        (int(starts[at]), path, int(keys[at]))
        for path, keys, starts in found
        for at in np.flatnonzero(starts >= latest_ns - reach_ns)
    )


def health_timesteps(files: Files, dates: Span) -> list[tuple[Path, Entry]]:
    """The latest original within `dates` comes last; before it, enough others to show a trend."""
    if not (recent := _recent(files, dates, (_HOURS_BACK[-1] + 1) * _HOUR_NS)):
        return []
    past = (recent[-1][0] - hours * _HOUR_NS for hours in _HOURS_BACK)
    chosen = {*recent[-_LATEST:], *(min(recent, key=lambda e: abs(e[0] - ns)) for ns in past)}
    return [(path, files[path].timestep(key)) for _, path, key in sorted(chosen)]


def _metadata(files: Files, chosen: list[tuple[int, Path, int]]) -> list[TimestepMetadata]:
    with Fetcher(files) as fetcher:
        return [fetcher.frame(p, files[p].timestep(key), "base").metadata for _, p, key in chosen]


def battery_history(files: Files, dates: Span) -> dict[int, float]:
    """Volts by instant, at some points of the last week."""
    recent = _recent(files, dates, 7 * 24 * _HOUR_NS)
    found = _metadata(files, recent[:: -(1 + len(recent) // _MOST_POINTS)][::-1])
    return {m.start_ns: m.health.battery_v for m in found if m.health and m.health.battery_v}


def latest_health(files: Files, dates: Span) -> TimestepMetadata | None:
    return next(iter(_metadata(files, _recent(files, dates, 0)[-1:])), None)
