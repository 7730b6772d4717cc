import time

import numpy as np
import pytest

from tests.samples import INPUTS, at, block, document, noise, write_phoenix, write_spam


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("wild", [[1e200], [1e308, -1e308, 1e308, 1e308]])
def test_wild_values_are_stored_and_not_taken_for_flat(site, wild):
    content = document()
    content["data"][0]["E1"][: len(wild)] = wild
    write_phoenix(site.inbox, content)
    assert site.once().warnings == []
    assert site.metadata("10431")[0].qc["E1"].std is None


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

    def let_pass(days):
        monkeypatch.setattr(time, "time", lambda: wall + days * 86400)
        monkeypatch.setattr(time, "clock_gettime", lambda _clock: uptime + days * 86400)

    wall, uptime = time.time(), time.clock_gettime(time.CLOCK_BOOTTIME)
    let_pass(2)
    site.once().one("qc.flat", reminder=True)
    let_pass(8)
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
