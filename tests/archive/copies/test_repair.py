"""`repair`. FLIPS=200, as in `make soak`, gives the full number of random flips."""

import os
import random
import shutil
import warnings
from contextlib import suppress

import h5py
import numpy as np
import pytest

from ingestd import IngestdError
from tests.archive.integrity.test_verify import damage_chunk, overwrite
from tests.harness import Site
from tests.samples import (
    at,
    block,
    document,
    matrix,
    write_calibrations,
    write_phoenix,
    write_spam,
)

pytestmark = pytest.mark.slow
OFFSETS = (0, 10, 20, 30)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """One file with bursts, a revision, a withdrawn timestep, a version and calibrations."""
    site = Site(tmp_path_factory.mktemp("original"))
    site.configure(
        versions={"v": {"steps": [{"filter": "units", "to": "field"}]}},
        stations={"10431": {"lowpass_hz": 100}},
    )
    write_calibrations(site.inbox)
    write_phoenix(site.inbox, document([block(0, seed=1)]))
    site.once()
    for offset in OFFSETS:
        write_phoenix(site.inbox, document([block(offset), block(offset + 5)]))
    site.once()
    site.run("withdraw", "--station", "10431", "--start", "2024-05-17T12:00:30", "--reason", "x")
    site.once()
    return site


@pytest.fixture
def path(site, original):
    site.configure(stations={"10431": {"lowpass_hz": 100}})
    shutil.copytree(original.archive, site.archive)
    return site.files()[0]


def samples_of(site):
    """By start, of each timestep that can be read."""
    found = {}
    for offset in OFFSETS:
        with warnings.catch_warnings(action="ignore"), suppress(IngestdError):
            if len(series := site.read("10431", start=at(offset), end=at(offset + 10))):
                found[offset] = matrix(series).tobytes(), series.times.tobytes()
    return found


@pytest.mark.parametrize("number", range(int(os.environ.get("FLIPS", "3"))))
def test_one_flipped_bit_anywhere(site, original, path, number):
    chance, data = random.Random(number), bytearray(path.read_bytes())
    data[chance.randrange(len(data))] ^= 1 << chance.randrange(8)
    path.write_bytes(data)
    alone, whole = Site(site.folder / "alone"), samples_of(original)
    shutil.copytree(site.archive, alone.archive)
    result = site.run("repair", "--from", original.archive)
    assert (result.code, site.meaning()) == (0, original.meaning()), result.out
    site.assert_intact()
    if "Rebuilt" in result.out:
        assert next(path.parent.glob("*.damaged")).read_bytes() == data
        readable, said = samples_of(alone), alone.run("repair").out
        kept = samples_of(alone)
        assert readable.items() <= kept.items() <= whole.items()
        assert all(
            f"LOST: the timestep at 2024-05-17T12:00:{n:02}Z" in said
            for n in whole.keys() - kept.keys()
        )
        if kept:
            alone.assert_intact()


@pytest.mark.parametrize(
    "part",
    [
        "superblock",
        "MANIFEST",
        "DETAILS/1/metadata_1",
        "DETAILS/1/segments_1",
        "ERT_DATA/1/base/axis1",
        "ERT_DATA/1/v/block0_values",
    ],
)
def test_damage_beside_the_samples_costs_nothing(site, original, path, part):
    offset = 30
    if part != "superblock":
        with h5py.File(path) as file:
            own = file[part].id
            offset += own.get_offset() or own.get_chunk_info(0).byte_offset
    overwrite(path, offset, bytes([path.read_bytes()[offset] ^ 4]))
    assert site.run("repair", "--dry-run").code == 1
    assert (site.run("repair").code, site.meaning()) == (0, original.meaning())
    assert (site.run("verify").code, site.once().of("archive.missing")) == (0, [])


def test_damaged_samples_name_their_time_and_are_listed_as_lost(site, original, path):
    damage_chunk(path, key=1)
    export = site.run(
        "export", "--station", "10431", "--format", "csv", "-o", site.folder / "a.csv"
    )
    assert all(words in export.err for words in ("2024-05-17T12:00:10Z", "ingestd repair"))
    result = site.run("repair")
    assert (result.code, "LOST: the timestep at 2024-05-17T12:00:10Z" in result.out) == (1, True)
    assert (list(samples_of(site)), site.run("status").code) == ([0, 20], 2)
    assert site.run("repair", "--from", original.archive).code == site.run("status").code == 0
    assert site.meaning() == original.meaning()


def test_a_chunk_that_the_index_has_lost_is_not_read_as_zeros(site, path):
    with h5py.File(path, "r+") as file:
        values = file["ERT_DATA/1/base/block0_values"]
        for columns in (2, 3):
            values.resize(columns, axis=1)
    assert list(samples_of(site)) == [0, 20]


@pytest.mark.parametrize("donor", ["an older copy", "the inbox"])
def test_samples_come_from_elsewhere_and_later_corrections_stay(site, original, path, donor):
    site.configure(stations={"10431": {"time_offset": 7, "channels": {"E1": {"dipole_m": 9}}}})
    site.run("amend")
    before = site.meaning()
    site.configure(stations={"10431": {}})
    for key in (1, 3):
        damage_chunk(path, key)
    if donor == "the inbox":
        shutil.copytree(original.inbox, site.inbox, dirs_exist_ok=True)
    flags = ["--from", original.archive] * (donor != "the inbox")
    assert (site.run("repair", *flags).code, site.meaning()) == (0, before)
    site.assert_intact()


@pytest.mark.parametrize("fate", ["zeroed", "removed"])
def test_a_file_that_is_gone_whole_comes_back_from_the_copy(site, original, path, fate):
    if fate == "removed":
        path.unlink()
    else:
        overwrite(path, 0, bytes(2000))
        assert site.run("repair").out.count("LOST: the timestep") == 4
    assert site.run("repair", "--from", original.archive).code == site.run("status").code == 0
    assert site.meaning() == original.meaning()


@pytest.mark.parametrize("sources", ["keep", "move"])
def test_a_file_that_does_not_open_comes_back_from_its_sources_at_once(site, sources):
    site.configure(housekeeping={"sources": sources, "move_to": site.folder / "moved"})
    made = [write_spam(site.inbox, offset).samples for offset in (0, 2)]
    site.once()
    overwrite(site.files()[0], 0, bytes(500))
    result = site.run("repair")
    assert (result.code, "LOST" in result.out, site.run("status").code) == (0, False, 0)
    assert np.array_equal(matrix(site.read("0412")), np.concatenate(made))


def test_beside_the_daemon_that_has_gone_on_in_a_new_part(site):
    made = [write_spam(site.inbox, offset).samples for offset in (0, 2)]
    site.once()
    overwrite(site.files()[0], 0, b"X")
    daemon = site.start()
    daemon.wait("set.ingested", 2)
    assert site.run("repair").code == 0
    daemon.wait("alert.cleared", alert="archive.damaged")
    assert (site.timesteps(), len(site.files()), site.run("status").code) == (2, 1, 0)
    assert np.array_equal(matrix(site.read("0412")), np.concatenate(made))


def test_a_file_of_a_later_release_is_left_alone(site, path):
    with h5py.File(path, "r+") as file:
        file.attrs["ingestd_format"] = 99
    before = path.read_bytes()
    assert (site.run("repair").code, path.read_bytes()) == (1, before)


@pytest.mark.parametrize("since", ["refilled from the inbox", "renamed", "forgotten"])
def test_a_lost_file_comes_back_with_its_corrections_whatever_happened_since(
    site, original, path, since
):
    if since == "renamed":
        site.configure(stations={"10431": {"name": "north"}})
        site.run("amend")
    site.files()[0].unlink()
    if since == "forgotten":
        write_phoenix(site.inbox, document([block()], rate=30))
        site.delete_ledger()
    elif since != "renamed":
        shutil.copytree(original.inbox, site.inbox, dirs_exist_ok=True)
    site.once()
    assert site.run("status").code == 2 * (since != "forgotten")
    assert site.run("repair", "--from", original.archive).code == 0
    assert (
        all(site.meaning()[k] == v for k, v in original.meaning().items()),
        "archive.missing" in site.alerts(),
    ) == (True, False)


def test_a_lost_file_comes_from_moved_sources_and_a_lost_withdrawal_is_said(site):
    site.configure(housekeeping={"sources": "move", "move_to": site.folder / "done"})
    write_spam(site.inbox)
    site.once()
    site.run("withdraw", "--station", "0412", "--reason", "bench")
    site.files()[0].unlink()
    result = site.run("repair")
    assert (result.code, "LOST: the withdrawal of" in result.out, site.timesteps()) == (1, True, 1)
    site.run("withdraw", "--station", "0412", "--reason", "bench")
    assert site.run("status").code == 0
