"""`merge` as a backup, as a restore, and between two servers."""

import shutil

import h5py
import numpy as np
import pytest

from tests.archive.integrity.test_verify import damage_chunk
from tests.archive.test_released_formats import FIXTURES
from tests.harness import Site, command
from tests.samples import (
    edit,
    matrix,
    put,
    with_gain,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)

pytestmark = pytest.mark.slow
FIRST = ["--station", "0412", "--end", "2024-05-17T12:00:01"]


@pytest.fixture
def copy(site):
    made = Site(site.folder / "copy")
    yield made
    made.close()


def merged(source, target, *flags, code=0):
    result = command("merge", source.archive, target.archive, *flags)
    assert result.code == code, result.out + result.err
    return result.out


def assert_follows(site, copy):
    before = site.contents()
    merged(site, copy)
    assert (copy.meaning(), site.contents()) == (site.meaning(), before)
    copy.assert_intact()
    held = copy.contents()
    assert (merged(site, copy)[:19], copy.contents()) == ("0 timesteps changed", held)


def test_a_backup_follows_every_kind_of_change(site, copy):
    site.configure(versions={"v": {"steps": [{"filter": "units", "to": "field"}]}})
    made = [write_spam(site.inbox, offset) for offset in (0, 2)]
    write_phoenix(site.inbox)
    site.once()
    assert_follows(site, copy)
    _, coil = write_calibrations(site.inbox)
    write_recmeta(site.inbox)
    write_spam(site.inbox, seed=1)
    edit(made[1].header, "58.7", "61.0")
    site.once()
    assert_follows(site, copy)
    put(coil, with_gain(coil.read_text(), 2))
    site.once()
    site.run("revert", *FIRST)
    site.run("withdraw", *FIRST, "--reason", "bench")
    assert_follows(site, copy)
    for own in (
        {"name": "ridge", "time_offset": 2},
        {"time_offset": 4, "channels": {"Ex": {"dipole_m": 9}}},
    ):
        site.configure(stations={"0412": own})
        site.run("amend")
        site.run("reinstate")
        assert_follows(site, copy)
    before = site.meaning()
    assert (merged(copy, site) and site.meaning()) == before
    shutil.rmtree(site.archive)
    assert_follows(copy, site)
    assert not site.once().of("set.revised")
    assert site.meaning() == before


def test_a_file_restored_after_a_rename_is_not_in_the_way(site, copy):
    write_spam(site.inbox)
    site.once()
    merged(site, copy)
    old = copy.contents()
    for own in {}, {"channels": {"Ex": {"dipole_m": 9}}}:
        merged(site, copy)
        site.configure(stations={"0412": {"name": "ridge", **own}})
        site.run("amend")
    for path, data in old.items():
        put(path, data)
    assert_follows(site, copy)


@pytest.mark.parametrize("name", ["format_1", "format_1_folders", "format_2"])
def test_a_released_archive_is_copied_whole_and_left_untouched(site, copy, name):
    shutil.copytree(FIXTURES / name, site.archive)
    names = sorted(site.archive.rglob("*"))
    merged(site, copy)
    assert sorted(site.archive.rglob("*")) == names
    site.once()
    assert copy.meaning() == site.meaning()


def test_chunks_are_copied_as_they_are_and_only_news_are_read(site, copy):
    def chunk(each):
        with h5py.File(*each.files()) as file:
            return file["ERT_DATA/0/base/block0_values"].id.read_direct_chunk((0, 0))

    write_spam(site.inbox, seconds=60)
    site.once()
    merged(site, copy)
    assert chunk(site) == chunk(copy)
    damage_chunk(*site.files(), key=0)  # which a second reading would find
    write_spam(site.inbox, 60)
    site.once()
    assert "1 timestep changed, 1 unchanged" in merged(site, copy)


def test_damage_is_not_spread_and_the_rest_is_copied(site, copy):
    for offset in (0, 2, 4):
        write_spam(site.inbox, offset)
    site.once()
    damage_chunk(*site.files(), key=1)
    put(site.archive / "0413" / "0413_1Hz_2024.h5", "torn")
    said = merged(site, copy, code=1)
    assert ("12:00:02Z: NOT DONE" in said, "Left out" in said, copy.timesteps()) == (True, True, 2)
    copy.assert_intact()


def test_two_servers_are_joined_with_each_recording_once(site, copy):
    for each, parts in (site, [(0, 2), (2, 1), (6, 2)]), (copy, [(0, 2), (2, 2), (4, 2)]):
        for offset, seconds in parts:
            whole = write_spam(site.folder / "whole", offset).samples
            write_spam(each.inbox, offset, samples=whole[: 250 * seconds])
        each.once()
    merged(site, copy), merged(copy, site)
    assert (site.meaning(), len(site.read("0412"))) == (copy.meaning(), 2000)


@pytest.mark.parametrize("prefer", ["source", "archive"])
@pytest.mark.parametrize("about", ["samples", "settings"])
def test_a_true_conflict_waits_for_a_choice(site, copy, about, prefer):
    write_spam(site.inbox)
    write_spam(copy.inbox, seed=int(about == "samples"))
    if about == "settings":
        copy.configure(stations={"0412": {"name": "ridge"}})
    site.once(), copy.once()
    meanings = {"source": site.meaning(), "archive": copy.meaning()}
    for _ in range(2):
        assert "CONFLICT" in merged(site, copy, code=1)
        assert copy.meaning() == meanings["archive"]
    merged(site, copy, "--prefer", prefer)
    assert (merged(site, copy)[:1], copy.meaning()) == ("0", meanings[prefer])
    if about == "samples":
        other = matrix(copy.read("0412", version=f"superseded_{1 if prefer == 'source' else 2}"))
        assert not np.array_equal(other, matrix(copy.read("0412")))
        merged(copy, site)
        copy.run("revert", *FIRST, "--revision", 1 if prefer == "source" else 2)
        merged(copy, site)
        assert site.meaning() == copy.meaning() != meanings[prefer]


def test_rival_calibrations_are_reported_and_the_archives_own_stays(site, copy):
    for each, gain in (site, 1), (copy, 2):
        _, coil = write_calibrations(each.inbox)
        put(coil, with_gain(coil.read_text(), gain))
        write_recmeta(each.inbox)
        write_phoenix(each.inbox)
        each.once()
    before = copy.meaning()
    assert "--calibration" in merged(site, copy, code=1)
    assert copy.meaning() == before


def test_beside_a_busy_daemon_on_either_side(site, copy):
    for number in range(20):
        write_spam(site.inbox, 2 * number)
        write_spam(copy.inbox, 2 * number + 20)
    daemons = site.start(), copy.start()
    daemons[0].wait("set.ingested")
    while not all(
        len(each.of("set.ingested") + each.of("set.duplicate")) == 20 for each in daemons
    ):
        merged(site, copy)
    merged(site, copy)
    assert (copy.timesteps(), len(copy.read("0412"))) == (30, 15_000)
    assert not {"archive.missing", "archive.damaged", "set.retry"} & {
        *daemons[0].warnings,
        *daemons[1].warnings,
    }
    copy.assert_intact()


def test_a_source_that_is_no_other_archive_is_refused(site, copy):
    write_spam(site.inbox)
    site.once()
    for source in site.archive, site.archive / "0412", copy.inbox, site.folder / "absent":
        assert command("merge", source, site.archive).code == 2
    assert command("merge", site.archive, site.folder / "unmounted" / "archive").code == 2
