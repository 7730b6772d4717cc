"""What a delivery becomes, one event after another."""

import itertools
import os
import shutil

import numpy as np
import pytest

from tests.harness import pasted
from tests.samples import (
    STAMP,
    START,
    at,
    block,
    document,
    edit,
    joined,
    matrix,
    put,
    with_gain,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)


def part_of(whole, first, stop):
    """Whole seconds of a recording of one block at 150 Hz, exported by themselves."""
    (samples,) = whole["data"]
    cut = {k: v[first * 150 : stop * 150] for k, v in samples.items() if k != "time_stamp"}
    return document([{**cut, "time_stamp": STAMP + first}], recording_id=whole["recording_id"])


def dipoles(site, station="0412"):
    return [each.channels[2].dipole_m for each in site.metadata(station)]


def coil_of(site):
    uses = (use for each in site.metadata("10431") for use in each.calibrations)
    return [use.id[:12] for use in uses if use.key == "coil:53880"]


@pytest.mark.parametrize("order", list(itertools.permutations([(0, 4), (0, 1), (2, 3)])))
def test_the_whole_recording_counts_in_any_order_of_its_excerpts(site, order):
    whole = document([block(count=600)])
    for number, seconds in enumerate([*order, *order]):
        write_phoenix(site.inbox, part_of(whole, *seconds))
        site.once()
        if number >= order.index((0, 4)):
            assert np.array_equal(site.read("10431").channels["E1"], joined(whole, "E1"))
            assert site.timesteps() == 1
    assert site.run("status", "--json").json()["alerts"] == []
    site.assert_intact()


def test_of_two_crews_at_one_site_number_the_warning_brings_the_first_back(site):
    first = write_spam(site.inbox / "first")
    site.once()
    second = write_spam(site.inbox / "second", seed=1)
    site.once().one("set.revised")
    shutil.rmtree(second.raw.parent)
    write_spam(site.inbox / "mended", seed=1, site="0413")
    write_spam(site.inbox / "first again")
    assert pasted(site.once().one("set.warning")["remedy"]).code == 0
    site.delete_ledger()
    assert not site.once().of("set.revised")
    assert np.array_equal(matrix(site.read("0412")), first.samples)
    assert np.array_equal(matrix(site.read("0413")), second.samples)


@pytest.mark.parametrize("forgetful", [False, True])
def test_a_header_changed_back_in_place_counts_again(site, forgetful):
    made = write_spam(site.inbox)
    site.once()
    for old, new in ("58.7", "5.87"), ("5.87", "58.7"), ("58.7", "5.87"):
        edit(made.header, old, new)
        if forgetful:
            shutil.rmtree(site.archive / ".ingestd")
        site.once().one("set.revised")
        assert dipoles(site) == [float(new)]
    actions = [row["action"] for row in site.run("history", "--json").json()]
    assert actions == ["stored", "revised", "restored", "restored"]


def test_a_header_corrected_after_a_rename_revises_the_one_timestep(site):
    made = write_spam(site.inbox)
    site.once()
    site.configure(stations={"0412": {"name": "ridge"}})
    edit(made.header, "58.7", "61.0")
    site.once().one("set.revised", station="0412")
    assert (site.open().stations(), dipoles(site)) == (["0412"], [61])


def test_a_file_that_was_damaged_and_is_restored_leaves_each_timestep_once(site):
    made = [write_spam(site.inbox, 2 * n) for n in range(3)]
    site.once()
    ((path, sound),) = site.contents().items()
    path.write_bytes(sound[:1] + b"X" + sound[2:])
    assert len(site.run("once", "--settle", 0).of("set.ingested")) == 3
    path.write_bytes(sound)
    assert len(site.once().of("archive.reconciled")) == 3
    for each in made:
        edit(each.header, "58.7", "61.0")
    site.once()
    assert (dipoles(site), site.files()) == ([61] * 3, [path])
    assert site.run("verify").code == 0


def test_a_stamp_that_comes_again_after_the_clock_was_set_is_another_recording(site):
    site.configure(stations={"0412": {"time_offset": -600}})
    fast = write_spam(site.inbox, 600)
    site.once()
    site.configure(stations={"0412": {}})
    mended = write_spam(site.inbox, 600, seed=1)
    result = site.once()
    assert "the same stamp" in result.one("set.warning")["reason"]
    assert "--keep-times" in pasted(result.one("settings.differ")["remedy"]).out
    site.delete_ledger()
    site.once().one("set.duplicate")
    series = site.read("0412")
    assert np.array_equal(matrix(series), np.concatenate([fast.samples, mended.samples]))
    assert (series.times[0], series.times[500]) == (at(0), at(600))


@pytest.mark.parametrize("folders", ["ab", "ba"])
@pytest.mark.parametrize("lost", [[".ingestd"], [".ingestd", ".calibrations"]])
def test_a_corrected_calibration_outlives_the_state_and_the_mtimes(site, folders, lost):
    _, wrong = write_calibrations(site.inbox / folders[0])
    write_phoenix(site.inbox)
    site.once()
    right = put(site.inbox / folders[1] / wrong.name, with_gain(wrong.read_text(), 2))
    corrected = site.once().one("calibration.stored")["id"]
    for name in lost:
        shutil.rmtree(site.archive / name)
    os.utime(right, (0, 0))
    os.utime(wrong)
    write_phoenix(site.inbox, document([block(2)]))
    site.once()
    assert coil_of(site) == [corrected] * 2


def test_beside_the_daemon_all_timesteps_follow_a_calibration_there_and_back(site):
    _, coil = write_calibrations(site.inbox)
    write_recmeta(site.inbox)
    write_phoenix(site.inbox)
    daemon, original = site.start(), coil.read_text()
    daemon.wait("set.ingested")
    before = site.read("10431", units="calibrated").channels["H1"]
    for number, (text, gain) in enumerate(
        [(with_gain(coil.read_text(), 2), 2), (original, 1)], start=1
    ):
        put(coil, text)
        daemon.wait("calibration.attached", number)
        assert np.allclose(site.read("10431", units="calibrated").channels["H1"] * gain, before)


def test_calibrations_in_use_are_known_from_the_h5_files_alone(site):
    receiver, coil = write_calibrations(site.inbox)
    correction = with_gain(coil.read_text(), 2)
    write_phoenix(site.inbox)
    first = site.once().one("calibration.stored", calibration="coil:53880")["id"]
    for path in (receiver, coil):
        path.unlink()
    for name in (".ingestd", ".calibrations"):
        shutil.rmtree(site.archive / name)
    write_phoenix(site.inbox, document([block(2)]))
    site.once().one("set.ingested", calibrations_missing=[])
    assert coil_of(site) == [first] * 2
    put(coil, correction)
    result = site.once()
    assert coil_of(site) == [result.one("calibration.stored")["id"]] * 2
    assert pasted(result.one("set.warning")["remedy"]).code == 0
    assert coil_of(site) == [first] * 2


def test_a_corrected_recmeta_counts_and_can_be_changed_back(site):
    notes = write_recmeta(site.inbox)
    write_phoenix(site.inbox)
    site.once()
    for old, new in (10_000, 100), (100, 10_000):
        edit(notes, f'"lp": {old}\n', f'"lp": {new}\n')
        site.once()
        site.delete_ledger()
        site.once()
        assert site.metadata("10431")[0].channels[0].lowpass_hz == new


def test_an_xtr_that_contradicts_its_xtrx_is_reported_and_kept(site):
    site.configure(housekeeping={"sources": "delete"})
    plain = write_spam(site.inbox)
    write_spam(site.inbox, xml=True)
    edit(plain.header, "58.7", "61.0")
    warning = site.once().one("set.warning")
    assert all(word in warning["reason"] for word in ("61", "58.7", "XTRX"))
    assert "ingestd amend" in warning["remedy"]
    assert (dipoles(site), plain.header.exists()) == ([58.7], True)


def test_a_salvaged_level_has_its_own_start_and_gives_way_to_the_whole(site):
    whole = document([block(1)], start_time=STAMP, decimation_levels_start={"150": STAMP + 1})
    path = write_phoenix(site.inbox, whole)
    text = path.read_text()
    put(path, text[: text.index('"H1": [') + 2000])
    site.run("salvage", path).one("set.ingested", partial=True)
    assert site.read("10431").times[0] == np.datetime64(START + 1, "s")
    put(path, text)
    site.once().one("set.revised")
    assert np.array_equal(site.read("10431").channels["H1"], joined(whole, "H1"))
    assert [each.partial for each in site.metadata("10431")] == [False]


@pytest.mark.parametrize("first", [0, 1])
def test_a_longer_export_says_which_decisions_it_overrides(site, first):
    whole = document([block(count=600)])
    epoch = {"from": "2024-05-17T12:00:03Z", "name": "south"}
    site.configure(stations={"10431": {"epochs": [epoch]}})
    for second in range(first, 4):
        write_phoenix(site.inbox, part_of(whole, second, second + 1), f"{second}.ts.json")
    site.once()
    third = ["--start", "2024-05-17T12:00:02", "--end", "2024-05-17T12:00:03"]
    site.run("withdraw", "--station", "10431", *third, "--reason", "bench")
    before = site.meaning()
    write_phoenix(site.inbox, whole)
    overriding, within = site.once().of("set.warning")
    assert overriding["reason"].endswith("withdrawn samples are back, name south -> 10431")
    assert "an epoch begins or ends within it" in within["reason"]
    assert "south" not in site.run("status").out
    assert pasted(overriding["remedy"]).code == 0
    if first:
        site.run("reinstate", "--start", "2024-05-17T12:00:01", "--end", third[1])
        site.run("reinstate", "--station", "south")
    assert site.meaning() == before


def test_an_excerpt_of_a_withdrawn_recording_is_reported_and_kept(site):
    site.configure(housekeeping={"sources": "delete"})
    write_phoenix(site.inbox, whole := document([block(count=600)]))
    site.once()
    site.run("withdraw", "--station", "10431", "--reason", "bench")
    excerpt = write_phoenix(site.inbox, part_of(whole, 1, 4))
    assert "ingestd reinstate" in site.once().one("set.warning")["remedy"]
    assert excerpt.exists()
