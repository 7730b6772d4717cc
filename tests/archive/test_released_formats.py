"""Whatever a release stored opens whole."""

import shutil

import numpy as np

import ingestd
from tests.harness import PROJECT, command
from tests.samples import at, matrix, write_spam


def test_format_1_opens_whole_and_can_be_appended_to(site):
    shutil.copytree(PROJECT / "tests" / "fixtures" / "format_1", site.archive)
    assert command("verify", site.archive).out == "2 files, 3 timesteps: no damage found\n"
    archive, ramp = ingestd.open_archive(site.archive), np.arange(1, 101) / 1024
    phoenix = archive.read("10431", 2400)
    assert np.array_equal(phoenix.channels["E2"], np.tile(-2 * ramp, 2))
    assert (phoenix.times[1], phoenix.times[100]) == (at(0.000416667), at(30))
    assert np.array_equal(
        archive.read("10431", version="superseded_1").channels["E2"], np.tile(-ramp, 2)
    )
    assert np.allclose(
        archive.read("10431", version="v1").channels["E1"], np.tile(2 * ramp, 2) * 20_000
    )
    assert np.isfinite(matrix(archive.read("10431", units="calibrated"))).all()
    assert np.array_equal(archive.read("0412").channels["Ex"], np.tile(3 * ramp, 2))
    assert archive.gaps("0412") == [(at(0.4), at(60))]
    assert [each.key for each in archive.calibrations("10431")] == ["coil:53880", "receiver:10431"]
    write_spam(site.inbox, 60, samples=ramp[:, None] * [1, 2, 3, 4])
    write_spam(site.inbox, 60.4)
    result = site.once()
    result.one("set.ingested", key=2)
    assert not result.of("set.revised")
    site.assert_intact()
