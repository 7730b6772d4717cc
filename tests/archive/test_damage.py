"""An error of our own, or of a library, is never reported as damage."""

import subprocess

import h5py
import pytest

from tests.harness import INGESTD, Result, with_faults
from tests.samples import write_spam


def with_broken_h5py(site, fault, *arguments, **variables):
    env = with_faults(BREAK_H5PY=fault, **variables)
    call = [*INGESTD, *arguments, "--config", site.config]
    done = subprocess.run(call, env=env, capture_output=True, text=True)
    return Result(done.returncode, done.stdout, done.stderr)


@pytest.fixture
def stored(site):
    write_spam(site.inbox, 0)
    site.once()
    return site


@pytest.mark.parametrize(
    "fault",
    ["Group.create_group twice", "Group.create_group TypeError", "Dataset.__getitem__ OSError"],
)
def test_a_failed_append_is_tried_again_in_the_same_file(stored, fault):
    before = stored.contents()
    write_spam(stored.inbox, 2)
    result = with_broken_h5py(stored, fault, "once")
    assert (result.code, set(result.warnings) - {"task.failed"}) == (1, {"set.retry"})
    assert stored.contents() == before
    assert stored.once().one("set.ingested")["file"] == str(*before)


@pytest.mark.parametrize("fault", ["OSError", "MemoryError", "absent", "SIGKILL"])
def test_a_check_that_fails_says_so_and_blames_no_file(stored, fault):
    result = with_broken_h5py(stored, f"Dataset.__getitem__ {fault}", "verify", "--log")
    assert (result.code, result.warnings) == (1, ["task.failed"])
    result.one("archive.verified", files=0, findings=0)


def test_a_crash_is_damage_only_if_it_comes_again(stored):
    crash = "Dataset.__getitem__ SIGSEGV"
    assert with_broken_h5py(stored, crash, "verify", BREAK_ONCE=stored.folder / "seen").code == 0
    assert "cannot get past the damage" in with_broken_h5py(stored, crash, "verify").out


def test_housekeeping_keeps_a_source_that_it_could_not_check(stored):
    stored.configure(housekeeping={"sources": "delete"})
    result = with_broken_h5py(stored, "Dataset.__iter__ RuntimeError", "once")
    assert (result.code, result.warnings, len(list(stored.inbox.iterdir()))) == (
        1,
        ["task.failed"],
        2,
    )


def test_a_stranger_in_the_place_of_the_next_timestep_is_damage(stored):
    with h5py.File(stored.files()[0], "r+") as file:
        file.copy("ERT_DATA/0", "ERT_DATA/1")
    write_spam(stored.inbox, 2)
    result = stored.once(code=1)
    assert "manifest lists" in result.one("archive.damaged")["reason"]
    assert result.one("set.ingested")["file"].endswith("_part2.h5")
