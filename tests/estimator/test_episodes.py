"""Seasons of simulated windows. `python -m tests.estimator.test_episodes` measures the rates."""

import functools
from collections import Counter

import numpy as np
import pytest
from msgspec.structs import replace

from ingestd.estimator.episodes import find_episodes
from ingestd.simulate.earth import Earth, Layers, Sky
from tests.estimator.records import LAYERED, ROTATED, estimate, record

SAMPLES = 20_000


class Changed:
    """Resistivity higher by some per cent, over three bands or at all periods."""

    def __init__(self, earth, percent, band=None):
        self.earth, self.percent, self.band, self.tipper = earth, percent, band, earth.tipper

    def impedance(self, frequencies):
        off = 0 if self.band is None else np.abs(-8 * np.log10(frequencies) - self.band)
        share = np.clip((1.6 - off) / 0.2, 0, 1) * np.ones(len(frequencies))
        return (
            self.earth.impedance(frequencies)
            * np.sqrt(1 + self.percent / 100 * share)[:, None, None]
        )


@functools.lru_cache(maxsize=40)
def fields_of(earth, number, seed=0):
    sky = Sky(seed, 0.05, has_bursts=True, weather_seconds=SAMPLES / 2)
    return record(earth, sky, 1, SAMPLES, number * SAMPLES)


@functools.cache
def window(earth, number, remote=True, seed=0):
    return estimate(fields_of(earth, number, seed)[: 7 if remote else 5])


def quiet(count, earth=LAYERED, remote=True):
    return [window(earth, number, remote) for number in range(count)]


@pytest.mark.parametrize("remote", [True, False])
def test_five_per_cent_over_three_bands_is_caught_and_located(remote):
    changed = Changed(LAYERED, 5, 8)
    windows = quiet(10, remote=remote) + [window(changed, n, remote) for n in (10, 11, 12)]
    (episode,) = find_episodes(windows, 2)
    assert (episode.first, episode.is_open, episode.faults) == (10, True, [])
    assert episode.change[2:4] == pytest.approx((7.5, 13.3), 0.01)
    assert episode.change.resistivity_percent == pytest.approx(5, abs=1.2)
    assert find_episodes(quiet(16, remote=remote), 2) == []
    assert not find_episodes(windows + quiet(16, remote=remote)[13:], 2)[0].is_open


def test_one_wild_window_is_no_change_and_a_large_change_begins_where_it_does():
    lower = Earth(Layers((100, 7, 1000), LAYERED.along.metres))
    for first in (12, 13, 14):
        assert find_episodes([*quiet(first), window(lower, first), window(LAYERED, 15)], 2) == []
        later = [window(lower, number) for number in range(first, first + 5)]
        assert [each.first for each in find_episodes(quiet(first) + later, 2)] == [first]


def test_a_lasting_change_becomes_the_baseline_unless_that_is_fixed():
    lower = Earth(Layers((80, 8, 800), LAYERED.along.metres))
    windows = quiet(10) + [window(lower, n) for n in range(10, 22)]
    assert [(e.first, e.is_open) for e in find_episodes(windows, 2)] == [(10, False)]
    assert [(e.first, e.is_open) for e in find_episodes(windows, 2, range(10))] == [(10, True)]


def test_only_a_fixed_baseline_catches_a_slow_drift():
    base = quiet(16)
    windows = [
        replace(base[n % 16], impedance=base[n % 16].impedance * (1 + 0.0002 * n))
        for n in range(120)
    ]
    assert find_episodes(windows, 2) == []
    assert find_episodes(windows, 2, range(10))[-1].change.resistivity_percent > 2


def test_single_site_windows_are_never_set_against_remote_reference_ones():
    later = [replace(each, impedance=each.impedance * 0.9) for each in quiet(14, remote=False)[10:]]
    assert find_episodes(quiet(10) + later, 2) == []


TURN = [[np.cos(0.2), np.sin(0.2)], [-np.sin(0.2), np.cos(0.2)]]
# The rows of Ex, Ey, Hz, Hx and Hy that are struck, what is done to them, and the verdict.
FAULTS = [
    ([0], [[-1]], ("reversed", ("Ex",))),
    ([4], [[-1]], ("reversed", ("Hy",))),
    ([2], [[-1]], ("reversed", ("Hz",))),
    ([0, 1], -np.eye(2), ("reversed", ("Ex", "Ey"))),
    ([3, 4], -np.eye(2), ("reversed", ("Hx", "Hy"))),
    ([0, 1], np.eye(2)[::-1], ("swapped", ("Ex", "Ey"))),
    ([3, 4], np.eye(2)[::-1], ("swapped", ("Hx", "Hy"))),
    ([1], [[1.1]], ("gain", ("Ey",))),
    ([4], [[0.8]], ("gain", ("Hy",))),
    ([3, 4], 1.2 * np.eye(2), ("gain", ("Hx", "Hy"))),
    ([3, 4], TURN, ("turned", ("Hx", "Hy"))),
]


def miswired(earth, number, rows, matrix, first=0, remote=True, seed=0):
    fields = fields_of(earth, number, seed)[: 7 if remote else 5].copy()
    fields[rows, first:] = np.array(matrix) @ fields[rows, first:]
    return estimate(fields)


@pytest.mark.parametrize(("rows", "matrix", "verdict"), FAULTS)
@pytest.mark.parametrize("earth", [LAYERED, ROTATED], ids=["layered", "rotated"])
def test_a_wiring_fault_is_named_and_is_no_change_of_the_ground(earth, rows, matrix, verdict):
    faulty = [
        miswired(earth, n, rows, matrix, first) for n, first in ((10, 8000), (11, 0), (12, 0))
    ]
    episodes = find_episodes(quiet(10, earth) + faulty + quiet(16, earth)[13:], 2)
    assert [(e.change, e.faults[0][:2], e.last, e.is_open) for e in episodes] == [
        (None, verdict, 12, False)
    ]


@pytest.mark.parametrize("place", [0, 1, 5, 6])
def test_a_fault_from_the_first_day_shows_and_its_mending_is_no_news(place):
    rows, matrix, verdict = FAULTS[place]
    faulty = [miswired(ROTATED, number, rows, matrix) for number in (0, 1, 2)] * 4
    assert [(e.faults[0][:2], e.is_open) for e in find_episodes(faulty[:1], 2)] == [(verdict, True)]
    assert [(e.first, e.last) for e in find_episodes(faulty + quiet(5, ROTATED), 2)] == [(0, 11)]
    assert [e.is_open for e in find_episodes(faulty, 2, range(10))] == []


def test_a_standing_fault_never_becomes_the_baseline():
    lower = Earth(Layers((80, 8, 800), LAYERED.along.metres))
    before = quiet(10) + [window(lower, number) for number in range(10, 14)]
    faulty, mended = (
        [miswired(lower, 14, [1], [[-1]])] * 12,
        [window(lower, n) for n in range(14, 22)],
    )
    assert [(e.first, e.is_open) for e in find_episodes(before + faulty, 2)] == [
        (10, True),
        (14, True),
    ]
    assert [(e.first, e.is_open) for e in find_episodes(before + faulty + mended, 2)] == [
        (10, False),
        (14, False),
    ]


def measure(remote):
    years = [window(ROTATED, number, remote, seed=11) for number in range(740)]
    print(f"{remote=}: {len(find_episodes(years, 2))} false alarms in {len(years) - 10} windows")
    delays, named = Counter(), Counter()
    for trial, first in enumerate(range(20, 740, 22)):
        before = years[first - 12 : first]
        changed = Changed(ROTATED, 5 * (-1) ** trial, band=6 + trial % 7)
        after = [window(changed, first + n, remote, seed=11) for n in range(3)]
        found = (any(e.change for e in find_episodes(before + after[:n], 2)) for n in (1, 2, 3))
        delays[next((n for n, is_so in enumerate(found, 1) if is_so), None)] += 1
        rows, matrix, verdict = FAULTS[trial % len(FAULTS)]
        faulty = [miswired(ROTATED, first + n, rows, matrix, 0, remote, 11) for n in range(3)]
        said = [
            e.faults[0][:2] if e.faults else "ground" for e in find_episodes(before + faulty, 2)
        ]
        named["right" if said == [verdict] else f"{verdict} as {said}"] += 1
    print(f"  windows until 5 % over three bands was caught: {dict(delays)}")
    print(f"  wiring faults named: {dict(named)}")


if __name__ == "__main__":
    measure(remote=True), measure(remote=False)
