"""Gaps and overlaps among spans of samples. A burst schedule's pauses are not gaps."""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple, TypeAlias

from ingestd.clock import SECOND

Bursts: TypeAlias = Literal["never", "sometimes", "always"]
"""Whether an instrument records in bursts, at some rate."""
_LONGEST_BURST_NS = 300 * SECOND
_NEIGHBOURS = 8


class Span(NamedTuple):
    """From a first sample to the instant at which the sample after the last would lie."""

    start_ns: int
    end_ns: int

    @property
    def seconds(self) -> float:
        return (self.end_ns - self.start_ns) / SECOND

    def meets(self, other: "Span") -> bool:
        return self.start_ns < other.end_ns and other.start_ns < self.end_ns


ALL_TIME = Span(0, (1 << 63) - 1)


def tolerance_ns(rate: float) -> int:
    """Spans closer than half a sample are continuous."""
    return int(SECOND / rate / 2)


def merge_spans(spans: Iterable[Span], rate: float) -> list[Span]:
    runs: list[Span] = []
    tolerance = tolerance_ns(rate)
    for span in sorted(spans):
        if runs and span.start_ns <= runs[-1].end_ns + tolerance:
            runs[-1] = Span(runs[-1].start_ns, max(runs[-1].end_ns, span.end_ns))
        else:
            runs.append(span)
    return runs


def find_overlaps(spans: Iterable[Span], rate: float) -> list[Span]:
    overlaps = []
    covered, tolerance = None, tolerance_ns(rate)
    for span in sorted(spans):
        if covered is not None and span.start_ns < covered - tolerance:
            overlaps.append(Span(span.start_ns, min(covered, span.end_ns)))
        covered = max(covered or span.end_ns, span.end_ns)
    return merge_spans(overlaps, rate)


def find_gaps(spans: Iterable[Span], rate: float, bursts: Bursts) -> list[Span]:
    """Where samples are missing. Among bursts, a gap runs from the first missed one to the next."""
    runs = merge_spans(spans, rate)
    gaps = []
    for index, (run, following) in enumerate(pairwise(runs)):
        due_ns = run.end_ns
        if bursts != "never" and _is_burst(run):
            due_ns = max(due_ns, run.start_ns + _cadence_ns(runs, index, bursts))
        if following.start_ns > due_ns + tolerance_ns(rate):
            gaps.append(Span(due_ns, following.start_ns))
    return gaps


def _is_burst(run: Span) -> bool:
    return run.end_ns - run.start_ns <= _LONGEST_BURST_NS


def _cadence_ns(runs: Sequence[Span], index: int, bursts: Bursts) -> int:
    """The time from burst to burst around `runs[index]`; 0 if these are no bursts.

    Judging by neighbours lets the schedule change in the course of a series.
    """
    near = runs[max(0, index - _NEIGHBOURS) : index + _NEIGHBOURS + 2]
    steps = [after.start_ns - run.start_ns for run, after in pairwise(near) if _is_burst(run)]
    own = runs[index + 1].start_ns - runs[index].start_ns
    counts = Counter(steps)
    usual = min(counts, key=lambda step: (-counts[step], step))
    is_mostly_pause = 2 * (runs[index].end_ns - runs[index].start_ns) <= usual
    if bursts == "sometimes" and not (is_mostly_pause and counts[usual] >= 3):
        return 0
    # One schedule has ended and another begun, if no shorter step follows this one.
    later = [after.start_ns - run.start_ns for run, after in pairwise(near) if run >= runs[index]]
    earlier = steps[: len(steps) - len(later) + 1]
    if any(len(side) > _NEIGHBOURS // 2 and set(side) == {own} for side in (earlier, later)):
        return own
    return min(step for step in counts if step == usual or usual % step == 0)
