"""A series in one line: its extent, size and coverage."""

import bisect
import time
from collections import defaultdict
from itertools import pairwise
from statistics import median

from ingestd.archive.layout import ORIGINAL, Series, Target
from ingestd.archive.read.finder import Files
from ingestd.archive.read.results import SeriesSummary
from ingestd.archive.read.series import SeriesReader
from ingestd.clock import SECOND, WILD_NS, iso, plausible_dates
from ingestd.errors import DamagedFileError
from ingestd.signal import Span, merge_spans
from ingestd.text import printable

_RECENT_TIMESTEPS = 4


def plausible_timesteps(files: Files, now: float) -> list[tuple[Span, int]]:
    """Each one's extent and samples, but for those with a wild date."""
    lowest_ns, highest_ns = plausible_dates()[0], plausible_dates(now)[1]
    found = [each for each in _timesteps(files) if lowest_ns <= each[0].start_ns <= highest_ns]
    latest_ns = max((span.start_ns for span, _ in found), default=0)
    return [each for each in found if latest_ns - each[0].start_ns < WILD_NS]


def _timesteps(files: Files) -> list[tuple[Span, int]]:
    rows = [
        (Span(first_ns, end_ns), samples, instrument)
        for manifest in files.values()
        for first_ns, end_ns, samples, instrument in zip(
            *(
                manifest.column(n)[manifest.live].tolist()
                for n in ("first_ns", "end_ns", "samples", "instrument")
            ),
            strict=True,
        )
    ]
    originals: dict[int, list[tuple[int, int]]] = defaultdict(list)
    for span, samples, instrument in rows:
        originals[instrument ^ ORIGINAL] += [(span.start_ns, samples)] * (instrument >= ORIGINAL)
    for each in originals.values():
        each.sort()
    return [(span, _beyond(originals[mark], span, samples)) for span, samples, mark in rows]


def _beyond(originals: list[tuple[int, int]], span: Span, samples: int) -> int:
    """How many of an export's samples the instrument's own files do not have, going by counts."""
    first, stop = (bisect.bisect(originals, (instant_ns,)) for instant_ns in span)
    return max(0, samples - sum(count for _, count in originals[first:stop]))


def summarise(series: Series, files: Files, now: float | None = None) -> SeriesSummary:
    every = _timesteps(files)
    counted = plausible_timesteps(files, now or time.time()) or every
    spans = [span for span, samples in counted if samples] or [span for span, _ in counted]
    samples = sum(count for _, count in counted)
    runs = merge_spans(spans, float(series.rate))
    whole = Span(runs[0].start_ns, runs[-1].end_ns)
    recorded = min(samples / float(series.rate), sum(run.seconds for run in runs))
    recent = Span(sorted(spans)[-_RECENT_TIMESTEPS:][0].start_ns, whole.end_ns)
    burst, pause = _schedule(files, recent) or (1, 0)
    expected = (whole.seconds + pause) * burst / (burst + pause)
    return SeriesSummary(
        survey=series.survey,
        station=series.station,
        rate=float(series.rate),
        timesteps=len(every),
        samples=sum(count for _, count in every),
        start=iso(min(span.start_ns for span, _ in every)),
        end=iso(max(span.end_ns for span, _ in every)),
        coverage=round(min(1, recorded / expected), 6),
        files=[printable(path) for path in files],
        size=sum(path.stat().st_size for path in files),
    )


def _schedule(files: Files, recent: Span) -> tuple[float, float] | None:
    """The seconds of a burst and of the pause after it, if that is how the data now come."""
    reader = SeriesReader(files, "base", Target(None))
    try:
        with reader.fetcher:
            runs, gaps = reader.spans(recent, neighbours=False)
    except DamagedFileError:
        return None
    resumptions = {gap.end_ns for gap in gaps}
    pauses = [b.start_ns - a.end_ns for a, b in pairwise(runs) if b.start_ns not in resumptions]
    return (median(run.seconds for run in runs), median(pauses) / SECOND) if pauses else None
