import itertools
import random
import shutil
import signal
from contextlib import ExitStack

import h5py
import numpy as np
import pytest

from ingestd.archive.catalogue import read_manifest
from ingestd.archive.recovery import recover_folder
from tests.harness import findings_in, with_faults
from tests.power_loss import Disk
from tests.samples import matrix, put, write_spam
from tests.soak import soak

pytestmark = pytest.mark.slow
NAME = "0412_250Hz_2024-05.h5"


def lay_out(folder, files):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, data in files.items():
        (folder / name).write_bytes(data)


def state(folder):
    return read_manifest(folder / NAME).checksum() if (folder / NAME).exists() else None


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("change", ["create", "append", "revise", "append beside a reader"])
def test_a_power_cut_at_any_step_leaves_the_old_file_or_the_new(site, change):
    folder, scratch, chance = site.archive / "0412", site.folder / "scratch", random.Random(1)
    folder.mkdir(parents=True)
    if change != "create":
        write_spam(site.inbox, 0)
        site.once()
    write_spam(site.inbox, 0 if change == "revise" else 2, seed=1)
    old, old_state, disk = files_in(folder), state(folder), Disk(folder)
    with ExitStack() as stack, disk.recording():
        if "reader" in change:
            stack.enter_context(h5py.File(folder / NAME))
        site.once()
    new, outcomes = files_in(folder), []
    assert findings_in(folder / NAME) == []
    for steps, survival in itertools.product(disk.turning_points(), (0, 0.5, 0.5, 0.9, 1)):
        lay_out(scratch, disk.after_power_cut(steps, chance, survival))
        seen_before_recovery = state(scratch)
        list(recover_folder(scratch))
        outcomes.append(files_in(scratch))
        assert outcomes[-1] in ([new] if steps == len(disk.steps) else [old, new]), (
            steps,
            survival,
        )
        assert seen_before_recovery == (old_state if outcomes[-1] == old else state(folder))
    assert old in outcomes


def test_a_power_cut_at_any_step_of_recovery_is_recovered_from(site):
    folder, scratch, chance = site.archive / "0412", site.folder / "scratch", random.Random(2)
    write_spam(site.inbox, 0)
    site.once()
    write_spam(site.inbox, 2)
    old, commit = files_in(folder), Disk(folder)
    with commit.recording():
        site.once()
    last_write = max(n for n, step in enumerate(commit.steps) if step[0] == "write")
    for survival in (0.5, 1):
        lay_out(folder, commit.after_power_cut(last_write + 1, chance, survival))
        recovery = Disk(folder)
        with recovery.recording():
            assert [action for _, action in recover_folder(folder)] == [
                "rolled back",
                "uncommitted tail cut",
            ]
        for steps, again in itertools.product(range(len(recovery.steps) + 1), (0, 0.5, 1)):
            lay_out(scratch, recovery.after_power_cut(steps, chance, again))
            list(recover_folder(scratch))
            assert files_in(scratch) == old


def killed_at(site, step):
    faults = with_faults(KILL_IN=site.archive / "0412", KILL_AT_STEP=step)
    return site.start(faults, name="once", ready=False).end() == -signal.SIGKILL


@pytest.mark.parametrize("existing", [0, 1])
def test_kill_at_every_step_of_a_commit(site, existing):
    made = [write_spam(site.inbox, 2 * n) for n in range(existing)]
    site.once()
    before = shutil.copytree(site.archive, site.folder / "before")
    made.append(write_spam(site.inbox, 2 * existing))
    actions = set()
    for step in itertools.count(1):
        shutil.rmtree(site.archive)
        shutil.copytree(before, site.archive)
        if not killed_at(site, step):
            break
        actions |= {event["action"] for event in site.once().of("archive.recovered")}
        assert np.array_equal(matrix(site.read("0412")), np.concatenate([m.samples for m in made]))
        assert (site.timesteps(), list(files_in(site.archive / "0412"))) == (len(made), [NAME])
        site.assert_intact()
    appending = {"uncommitted tail cut", "journal dropped", "rolled back"}
    assert actions == (appending if existing else {"unfinished file removed"})


def test_kill_at_every_step_of_recovery(site):
    write_spam(site.inbox, 0)
    site.once()
    folder = site.archive / "0412"
    late, old, commit = write_spam(site.inbox, 2), files_in(folder), Disk(folder)
    with commit.recording():
        site.once()
    late.raw.unlink()
    torn = commit.after_power_cut(len(commit.steps) - 5, random.Random(), 1)
    for step in itertools.count(1):
        lay_out(folder, torn)
        if not killed_at(site, step):
            break
        list(recover_folder(folder))
        assert files_in(folder) == old
    assert step > 5


def test_a_kill_between_commit_and_log_loses_no_quality_alert(site):
    write_spam(site.inbox, samples=np.ones((500, 4)))
    for step in itertools.count(1):
        shutil.rmtree(site.archive, ignore_errors=True)
        assert killed_at(site, step)
        if site.files():
            break
    result = site.once()
    assert (len(result.of("set.duplicate")), result.warnings) == (1, ["qc.flat"] * 4)


def test_a_journal_is_not_applied_to_a_file_restored_over_its_own(site):
    write_spam(site.inbox, 0)
    site.once()
    folder = site.archive / "0412"
    write_spam(site.inbox, 2)
    commit = Disk(folder)
    with commit.recording():
        site.once()
    torn = commit.after_power_cut(len(commit.steps) - 2, random.Random(), 1)
    shutil.rmtree(site.archive)
    write_spam(site.inbox, 2, seed=9)
    site.once()
    other = files_in(folder)
    put(folder / f".{NAME}.journal", torn[f".{NAME}.journal"])
    site.once().one("archive.recovered", action="journal dropped")
    assert files_in(folder) == other


def test_random_kills(tmp_path):
    assert soak(tmp_path, kills=12)["timesteps"] > 9


def test_a_deadly_set_is_rejected_and_can_be_retried(site):
    poison = write_spam(site.inbox / "a", site="0001").raw
    write_spam(site.inbox / "b", site="0002")
    site.configure(daemon={"workers": 1})
    faults = with_faults(CRASH_ON=poison.name)
    for _ in range(2):
        assert site.start(faults, ready=False).end() == -signal.SIGKILL
    daemon = site.start(faults)
    assert "set aside" in daemon.wait("set.rejected", set=str(poison))["reason"]
    daemon.wait("set.ingested", station="0002")
    daemon.stop()
    site.once(code=1).one("set.rejected")
    site.run("retry", poison).one("set.ingested", station="0001")


def test_a_set_that_was_only_in_progress_during_kills_is_stored(site):
    innocent = write_spam(site.inbox).raw
    for _ in range(5):
        daemon = site.start(with_faults(HANG_ON=innocent.name))
        daemon.wait("daemon.heartbeat", backlog=1)
        daemon.end(signal.SIGKILL)
    daemon = site.start()
    daemon.wait("set.ingested")
    assert daemon.warnings == []
