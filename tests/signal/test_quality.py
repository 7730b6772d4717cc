"""Quality figures and gaps, from arrays alone."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd.signal.continuity import Span, find_gaps
from ingestd.signal.quality import QualityMeter
from tests.samples import noise


@given(
    st.lists(
        st.tuples(st.sampled_from([0.0, -2.0, 1.5, 0.25, np.nan, np.inf]), st.integers(1, 6)),
        min_size=1,
        max_size=25,
    ),
    st.integers(1, 12),
)
def test_figures_match_a_plain_count_wherever_the_chunks_are_cut(pattern, chunk):
    values = np.concatenate([[value] * count for value, count in pattern])
    meter = QualityMeter()
    for first in range(0, len(values), chunk):
        meter.add(values[first : first + chunk])
    quality, finite = meter.finish(), values[np.isfinite(values)]
    runs = [(v, len(list(run))) for v, run in itertools.groupby(values.tolist()) if np.isfinite(v)]
    zeros = [count for value, count in runs if value == 0 and count > 1]
    bad = [len(list(run)) for good, run in itertools.groupby(np.isfinite(values)) if not good]
    assert (quality.nonfinite, quality.longest_nonfinite_run) == (sum(bad), max(bad, default=0))
    assert (quality.zero_runs, quality.longest_zero_run) == (len(zeros), max(zeros, default=0))
    assert quality.longest_constant_run == max((count for _, count in runs), default=0)
    if len(finite):
        ends = {finite.min(), finite.max()}
        assert quality.clipped == sum(n for v, n in runs if v in ends and v and n > 2) * (
            len(ends) - 1
        )
        expected = (
            finite.min(),
            finite.max(),
            finite.mean(),
            np.sqrt(np.mean(finite**2)),
            finite.std(),
        )
        figures = quality.minimum, quality.maximum, quality.mean, quality.rms, quality.std
        assert figures == pytest.approx(expected, abs=1e-7)


def test_a_large_offset_costs_no_digits():
    values = 1e4 + noise(1000) / 1000
    meter = QualityMeter()
    meter.add(values)
    assert meter.finish().std == pytest.approx(values.std(), rel=1e-6)


@pytest.mark.parametrize(
    ("starts", "length", "rate", "gaps"),
    [
        ([0, 30], 2, 24000, []),
        ([0, 30, 90, 120], 2, 24000, [(60, 90)]),
        ([0, 60, 120, 150, 180, 240], 2, 24000, [(30, 60), (90, 120), (210, 240)]),
        ([*range(0, 600, 30), *range(600, 1800, 60)], 2, 24000, []),
        ([*range(0, 1200, 60), *range(1200, 1800, 30)], 2, 24000, []),
        ([0, 30, 60, 97, 127], 2, 24000, [(90, 97)]),
        ([0, 4000], 3600, 2400, [(3600, 4000)]),
        ([0, 100], 60, 150, [(60, 100)]),
        ([0, 300, 600, 900], 270, 150, [(270, 300), (570, 600), (870, 900)]),
    ],
)
def test_pauses_are_told_from_gaps(starts, length, rate, gaps):
    spans = [Span(start * 10**9, (start + length) * 10**9) for start in starts]
    found = find_gaps(spans, rate, "always" if rate > 150 else "sometimes")
    assert [(a // 10**9, b // 10**9) for a, b in found] == gaps
