import itertools
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd.signal.continuity import Span, find_gaps
from ingestd.signal.quality import QualityMeter
from ingestd.simulate.station import FAULTS, Station
from tests.harness import command
from tests.samples import INPUTS, START, at, block, document, noise, write_phoenix, write_spam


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


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("wild", [[1e200], [1e308, -1e308, 1e308, 1e308]])
def test_wild_values_are_stored_and_not_taken_for_flat(site, wild):
    content = document()
    content["data"][0]["E1"][: len(wild)] = wild
    write_phoenix(site.inbox, content)
    assert site.once().warnings == []
    assert site.metadata("10431")[0].qc["E1"].std is None


def test_a_healthy_week_raises_no_warning(site):
    site.configure(calibration={"policy": "require"})
    rates = {"phoenix_rate": 0.05, "burst_rate": 0, "spam_rate": 0.1}
    Station(site.inbox, START, intervals=28, seconds=6 * 3600, **rates).write_all()
    for day in range(7):
        bursts = [block(day * 86400 + 600 * n, 240) for n in range(144)]
        write_phoenix(site.inbox, document(bursts, 2400, sensor_serials={}))
    result = site.once()
    assert (len(result.of("set.ingested")), result.warnings) == (63, [])


@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_each_fault_of_the_simulator_raises_its_own_event_and_no_other(site, fault):
    site.configure(calibration={"policy": "wait"})
    small = ("--seconds", 40, "--phoenix-rate", 30, "--spam-rate", 25, "--burst-rate", 240)
    assert command("simulate", site.inbox, *small, *(["--fault", fault] if fault else [])).code == 0
    result = site.once(code=int(fault in ("truncated", "corrupt")))
    assert set(result.warnings) == ({FAULTS[fault]} if fault else set())
    if fault in ("flat", "clipped", "nonfinite", "level_shift"):
        struck = {(e["station"], e["rate"], e["channel"]) for e in result.of(FAULTS[fault])}
        assert struck == {("10431", 30, "E1"), ("10431", 240, "E1"), ("0412", 25, "Ex")}


def faulty(column, change, seed=0):
    samples = noise((500, 4), seed)
    samples[:, column] = change(samples[:, column])
    return samples


def test_a_cut_cable_is_logged_when_it_starts_and_when_it_clears(site):
    logged = []
    for number, is_cut in enumerate([False, True, True, False]):
        cut = faulty(2, lambda values: np.where(np.arange(500) < 100, values, 0.004), number)
        write_spam(site.inbox, 2 * number, samples=cut if is_cut else None)
        logged.append([(e["event"], e["channel"]) for e in site.once().events if "channel" in e])
    assert logged == [[], [("qc.flat", "Ex")], [], [("alert.cleared", "Ex")]]


def test_the_alert_of_a_station_that_was_taken_down_ends_after_a_week(site, monkeypatch):
    write_spam(site.inbox, samples=faulty(2, np.zeros_like))
    site.once().one("qc.flat")
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 2 * 86400)
    site.once().one("qc.flat", reminder=True)
    monkeypatch.setattr(time, "time", lambda: now + 8 * 86400)
    site.once().one("alert.cleared", alert="qc.flat")


def test_a_jump_of_the_mean_is_a_level_shift_and_a_slow_drift_is_not(site):
    for number in range(15):
        write_spam(
            site.inbox, 2 * number, samples=faulty(3, lambda v, n=number: v + 0.03 * n, number)
        )
    assert site.once().warnings == []
    write_spam(site.inbox, 30, samples=faulty(3, lambda values: values + 3))
    assert "the mean is" in site.once().one("qc.level_shift", channel="Ey")["reason"]


def test_a_declared_change_of_gain_is_no_shift_and_a_lost_channel_is_reported(site):
    for number in range(3):
        write_spam(site.inbox, 2 * number)
    louder = [*INPUTS[:2], INPUTS[2]._replace(electric_scaling=0.0001)]
    write_spam(site.inbox, 6, samples=faulty(2, lambda values: 10 * values)[:, :3], inputs=louder)
    result = site.once()
    assert result.warnings == ["qc.channel_missing"]
    result.one("qc.channel_missing", channel="Ey")


def test_one_file_from_the_future_blinds_no_later_alert(site):
    write_spam(site.inbox, 0, samples=faulty(2, np.zeros_like))
    write_spam(site.inbox, 100 * 365 * 86400, samples=faulty(2, np.zeros_like))
    site.once().one("time.in_future")
    write_spam(site.inbox, 60)
    result = site.once()
    assert (result.one("qc.gap")["seconds"], result.of("qc.gap_filled")) == (58, [])
    result.one("alert.cleared", alert="qc.flat")


def test_thresholds_are_settings(site):
    channels = {"Bx": {"clip_volts": 0.02}, "By": {"monitor": False}}
    site.configure(qc={"gap_seconds": 5}, stations={"0412": {"channels": channels}})
    for offset in (0, 4):
        write_spam(site.inbox, offset, samples=faulty(1, np.zeros_like))
    result = site.once()
    assert result.warnings == ["qc.clipped"]
    result.one("qc.clipped", channel="Bx")


def test_a_gap_that_late_files_fill_is_cleared(site):
    def open_gaps():
        return [
            (each["start"][-3:], each["end"][-3:])
            for each in site.run("status", "--json").json()["alerts"]
        ]

    for offset in (0, 6):
        write_spam(site.inbox, offset)
    site.once().one("qc.gap", seconds=4)
    write_spam(site.inbox, 2)
    result = site.once()
    assert (result.one("qc.gap_filled")["remaining"], result.warnings, open_gaps()) == (
        1,
        [],
        [("04Z", "06Z")],
    )
    write_spam(site.inbox, 4)
    site.once().one("qc.gap_filled", remaining=0)
    assert (open_gaps(), site.open().gaps("0412"), site.run("status").code) == ([], [], 0)


def test_a_burst_missed_between_two_files_is_a_gap(site):
    for starts in ((0, 30, 60), (90, 120), (180,)):
        write_phoenix(site.inbox, document([block(start) for start in starts], 2400))
    assert site.once().one("qc.gap")["start"] == "2024-05-17T12:02:30Z"
    assert site.open().gaps("10431") == [(at(150), at(180))]
    assert site.open().series()[0].coverage == pytest.approx(6 / 7)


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
    assert [(a // 10**9, b // 10**9) for a, b in find_gaps(spans, rate, may_burst=True)] == gaps
