"""Whatever a release stored opens whole."""

import shutil
import time
from contextlib import closing

import numpy as np
import pytest

import ingestd
from ingestd.service.state import Ledger
from tests.harness import PROJECT, command
from tests.samples import at, matrix, put, with_gain, write_calibrations, write_spam

FIXTURES = PROJECT / "tests" / "fixtures"
RAMP = np.arange(1, 101) / 1024


@pytest.fixture(autouse=True)
def patient(site):
    """The stations in a fixture's ledger last delivered long ago."""
    site.configure(health={"silent_min_seconds": 1e9})


def test_format_1_opens_whole_and_can_be_appended_to(site):
    shutil.copytree(FIXTURES / "format_1", site.archive)
    assert command("verify", site.archive).out == "2 files, 3 timesteps: no damage found\n"
    archive = ingestd.open_archive(site.archive)
    phoenix = archive.read("10431", 2400)
    assert np.array_equal(phoenix.channels["E2"], np.tile(-2 * RAMP, 2))
    assert (phoenix.times[1], phoenix.times[100]) == (at(0.000416667), at(30))
    assert np.array_equal(
        archive.read("10431", version="superseded_1").channels["E2"], np.tile(-RAMP, 2)
    )
    assert np.allclose(
        archive.read("10431", version="v1").channels["E1"], np.tile(2 * RAMP, 2) * 20_000
    )
    assert np.isfinite(matrix(archive.read("10431", units="calibrated"))).all()
    assert np.array_equal(archive.read("0412").channels["Ex"], np.tile(3 * RAMP, 2))
    assert archive.gaps("0412") == [(at(0.4), at(60))]
    assert [each.key for each in archive.calibrations("10431")] == ["coil:53880", "receiver:10431"]
    write_spam(site.inbox, 60, samples=RAMP[:, None] * [1, 2, 3, 4])
    write_spam(site.inbox, 60.4)
    result = site.once()
    result.one("set.ingested", key=2)
    assert not result.of("set.revised")
    site.assert_intact()


def test_format_1_takes_every_correction_and_gives_each_back(site):
    shutil.copytree(FIXTURES / "format_1", site.archive)
    site.configure(metadata={"project": "format 1"})
    before, field = site.meaning(), site.read("10431", version="v1").channels["E1"]
    assert "amend" not in site.run("check-config").out
    line = {"E1": {"dipole_m": 100, "reversed": True}}
    site.configure(stations={"10431": {"name": "north", "time_offset": 60, "channels": line}})
    assert site.run("amend").code == site.run("revert", "--station", "north").code == 0
    reverted = site.read("north", version="v1")
    assert reverted.times[0] == at(60)
    assert np.allclose(reverted.channels["E1"], field / -4)
    assert site.run("withdraw", "--station", "0412", "--reason", "bench").code == 0
    assert site.open().stations() == ["north"]
    site.configure(stations={"10431": {}})
    for call in ["amend"], ["reinstate"], ["revert", "--station", "10431", "--revision", 2]:
        assert site.run(*call).code == 0
    assert site.meaning() == before
    assert site.run("verify").code == 0


@pytest.mark.parametrize("first", ["once", "amend"])
def test_what_the_faults_of_format_1_left_is_mended(site, first):
    """Site 0412 is there as `ridge` too, 0413 is in two parts, and an excerpt hides 10431."""
    shutil.copytree(FIXTURES / "format_1_troubled", site.archive)
    assert (site.timesteps(), len(site.read("10431"))) == (5, 50)
    coil = site.open().calibrations("10431")[0]
    site.configure(stations={"0412": {"name": "ridge"}})
    for name in dict.fromkeys([first, "once"]):
        assert site.run(name).code == 0
    assert (site.open().stations(), site.timesteps()) == (["0413", "10431", "ridge"], 3)
    assert np.array_equal(site.read("10431").channels["E1"], RAMP)
    assert site.open().calibrations("10431")[0].content_id() == coil.content_id()
    assert site.metadata("ridge")[0].channels[2].dipole_m == 61
    site.run("revert", "--station", "ridge")
    assert site.metadata("ridge")[0].channels[2].dipole_m == 58.7
    site.configure(stations={"10431": {"channels": {"H1": {"sensor": "53999"}}}})
    site.run("amend")
    assert site.metadata("10431")[0].missing_calibrations() == []  # it was in .ingestd alone
    assert site.run("verify").code == site.run("status").code == 0


@pytest.mark.parametrize("left_out", [[], [".ingestd", ".calibrations"]])
def test_format_2_opens_whole_and_its_corrections_can_be_undone(site, left_out):
    shutil.copytree(FIXTURES / "format_2", site.archive, ignore=lambda *_: left_out)
    before = site.meaning()
    site.once()
    assert (site.meaning(), site.run("verify").code) == (before, 0)
    assert np.array_equal(site.read("10431").channels["E1"], RAMP)
    assert np.array_equal(site.read("10431", version="superseded_2").channels["E1"], 3 * RAMP)
    moved = site.read("south", version="v")
    assert (moved.times[0], np.allclose(moved.channels["E1"], -10_000 * RAMP)) == (at(80), True)
    states = {
        row["start"][17:19]: row["state"]
        for row in site.run(
            "history", "--station", "10431", "--end", "2024-05-17T12:01", "--json"
        ).json()
    }
    assert states == {"00": "live", "01": "covered", "10": "withdrawn"}
    corrected = site.read("south", units="calibrated").channels["H1"]
    for call in (
        ["amend"],
        ["reinstate"],
        ["withdraw", "--calibration", "fix.scal.json", "--reason", "x"],
    ):
        assert site.run(*call).code == 0
    assert np.allclose(site.read("10431", units="field").channels["E1"], np.tile(RAMP, 3) * 20_000)
    original = site.read("10431", start=at(20), units="calibrated", lowpass_hz=100)
    assert np.allclose(original.channels["H1"], 2 * corrected)


@pytest.fixture
def by_folders(site):
    """Folders a and b gave `north`; a's Ey was changed to 5.64 m and back; p has two coil files."""
    shutil.copytree(FIXTURES / "format_1_folders", site.archive)
    site.configure(inbox={"folder_levels": ["station"]})
    name_folders(site, "north")
    return site


def name_folders(site, name):
    lengths = {"a": 80, "b": 20}
    site.configure(
        stations={
            k: {"name": name, "channels": {"Ex": {"dipole_m": m}}} for k, m in lengths.items()
        }
    )


def lengths_at(site, station):
    return [each.channels[2].dipole_m for each in site.metadata(station)]


@pytest.mark.parametrize("has_ledger", [True, False])
def test_format_1_keeps_its_folders_settings_through_a_rename(by_folders, has_ledger):
    site = by_folders
    if not has_ledger:
        site.delete_ledger()
    assert "amend" not in site.run("check-config").out
    assert site.once().warnings == []
    name_folders(site, "ridge")
    assert site.run("amend").code == 0
    assert lengths_at(site, "ridge") == [80, 20]


def test_amend_asks_for_a_folder_that_it_cannot_know(by_folders):
    site = by_folders
    name_folders(site, "ridge")
    result = site.run("amend")
    assert (result.code, "--folder" in result.out, lengths_at(site, "north")) == (1, True, [80, 20])
    site.run("amend", "--station", "north", "--folder", "a", "--end", "2024-05-17T12:00:00.2")
    site.run("amend", "--station", "north", "--folder", "b")
    assert lengths_at(site, "ridge") == [80, 20]


def test_a_corrected_calibration_that_format_1_skipped_is_attached(by_folders):
    def coils():
        return [use.id for each in by_folders.metadata("p") for use in each.calibrations[1:]]

    skipped, corrected = coils()
    by_folders.once()
    assert coils() == [corrected] * 2 != [skipped] * 2


def test_a_correction_in_use_outlives_a_state_lost_at_the_upgrade(site):
    shutil.copytree(FIXTURES / "format_1_troubled" / "10431", site.archive / "10431")
    in_use = site.metadata("10431")[0].calibrations
    _, wrong = write_calibrations(site.inbox / "z")
    time.sleep(0.02)  # for a later ctime
    put(site.inbox / "a" / wrong.name, with_gain(wrong.read_text(), 2))
    site.once()
    assert [use.id for use in site.metadata("10431")[0].calibrations] == [use.id for use in in_use]


def test_a_file_that_format_1_passed_over_is_to_be_read_again(by_folders):
    def sources():
        with closing(Ledger(by_folders.archive)) as ledger:
            return [len(ledger.done_for("north/north_250Hz_2024-05.h5", key)) for key in (0, 1)]

    assert sources() == [2, 2]
    by_folders.once()
    assert sources() == [0, 2]


def test_a_receivers_files_and_their_sounding_open_whole(site):
    shutil.copytree(FIXTURES / "format_2_receiver", site.archive)
    assert site.run("verify").out == "1 files, 1 timesteps, 1 soundings: no damage found\n"
    (metadata,), (stored,) = site.metadata("10431"), site.open().soundings("10431")
    assert (metadata.base.rows, metadata.health.battery_v) == (99 * 30, 12.6)
    assert np.allclose(stored.resistivity[:5, [0, 1], [1, 0]], 100, rtol=0.05)
    assert np.allclose(
        site.open().estimate("10431").impedance[:5], stored.impedance[:5], rtol=0.05, atol=1
    )
