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
_HOURS_BACK = (1, 2, 3, 12, 24, 36)


def health_timesteps(files: Files, dates: Span, *, with_past: bool) -> list[tuple[Path, Entry]]:
    """The latest original within `dates` comes last; before it, enough others to show a trend."""
    found: list[tuple[Path, NDArray[np.intp], NDArray[np.int64]]] = []
    for path, manifest in files.items():
        keys, starts = manifest.live, manifest.column("start_ns")[manifest.live]
        wanted = (manifest.column("instrument")[keys] >= ORIGINAL) & (starts <= dates.end_ns)
        found += [(path, keys[wanted], starts[wanted])] if wanted.any() else []
    if not found:
        return []
    latest_ns = max(int(starts.max()) for _, _, starts in found)
    earliest_ns = latest_ns - (_HOURS_BACK[-1] + 1) * _HOUR_NS
    recent = sorted(
        (int(starts[at]), path, int(keys[at]))
        for path, keys, starts in found
        for at in np.flatnonzero(starts >= (earliest_ns if with_past else latest_ns))
    )
    past = (latest_ns - hours * _HOUR_NS for hours in _HOURS_BACK)
    chosen = {*recent[-_LATEST:], *(min(recent, key=lambda e: abs(e[0] - ns)) for ns in past)}
    return [(path, files[path].timestep(key)) for _, path, key in sorted(chosen)]


def latest_health(files: Files, dates: Span) -> TimestepMetadata | None:
    with Fetcher(files) as fetcher:
        for path, entry in health_timesteps(files, dates, with_past=False)[-1:]:
            return fetcher.frame(path, entry, "base").metadata
    return None
