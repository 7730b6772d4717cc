"""Whatever a release stored opens whole."""

import shutil

import numpy as np
import pytest

import ingestd
from tests.harness import PROJECT, command
from tests.samples import at, matrix, write_spam

FIXTURES = PROJECT / "tests" / "fixtures"
RAMP = np.arange(1, 101) / 1024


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
    for name in dict.fromkeys([first, "amend", "once"]):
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
