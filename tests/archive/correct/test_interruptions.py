"""A kill or a power cut in a command: each timestep is there once, changed or not.

A sample of the steps is tried; with EVERY_STEP=1, as in `make soak`, all of them.
"""

import itertools
import os
import random
import shutil
import signal
import subprocess
import sys

import pytest

from ingestd.archive import Verifier, repair_file
from ingestd.model import no_tick
from tests.archive.integrity.test_verify import damage_chunk
from tests.harness import PROJECT, command, with_faults
from tests.power_loss import Disk
from tests.samples import put, with_gain, write_calibrations, write_phoenix, write_spam

pytestmark = pytest.mark.slow
STRIDE = 1 if os.environ.get("EVERY_STEP") else 17
FIRST = ["--station", "0412", "--end", "2024-05-17T12:00:01"]
CORRECTIONS = {
    "amend a dipole": ({"channels": {"Ex": {"dipole_m": 70}}}, ["amend"]),
    "amend a time": ({"time_offset": 60}, ["amend"]),
    "move to a new file": ({"name": "ridge"}, ["amend"]),
    "move to a file in use": ({"name": "0413"}, ["amend", *FIRST]),
    "withdraw": ({}, ["withdraw", *FIRST, "--reason", "bench"]),
    "reinstate": ({}, ["reinstate"]),
    "revert": ({}, ["revert", *FIRST, "--revision", 1]),
    "revert a calibration": ({}, ["revert", "--calibration", "first.scal.json"]),
    "merge a timestep": ({}, ["merge", "OTHER"]),
    "merge a rename": ({"name": "ridge"}, ["merge", "OTHER"]),
}
# Starting Python for each of a hundred kills would take too long, so one process forks them all.
KILLER = """
import os, sys
import sitecustomize
from ingestd.cli import cli
cli.get_command(None, sys.argv[2])
for step in sys.stdin:
    if not (child := os.fork()):
        os.dup2(2, 1)
        sitecustomize.kill_at_step(sys.argv[1], int(step))
        cli(sys.argv[2:])
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""


class Trial:
    """An archive with no sources, and what it means before and after one correction."""

    def __init__(self, site, name):
        self.site, (settings, self.call) = site, CORRECTIONS[name]
        if "calibration" in name:
            site.configure(stations={"10431": {"lowpass_hz": 100}})
            first = write_calibrations(site.inbox)[1].rename(site.inbox / "first.scal.json")
            write_phoenix(site.inbox)
            site.once()
            put(site.inbox / "second.scal.json", with_gain(first.read_text(), 2))
        else:
            for number, offset in ("0412", 0), ("0412", 2), ("0413", 4):
                write_spam(site.inbox, offset, site=number)
            site.once()
            write_spam(site.inbox, seed=1)
        site.once()
        if name == "reinstate":
            site.run("withdraw", *FIRST, "--reason", "bench")
        shutil.rmtree(site.inbox)
        site.inbox.mkdir()
        site.once()
        if settings:
            site.configure(stations={"0412": settings})
        if "merge" in name:
            other = shutil.copytree(site.archive, site.folder / "other")
            write_spam(site.folder / "card", 4)
            call = (
                ["amend"] if settings else ["once", "--inbox", site.folder / "card", "--settle", 0]
            )
            assert site.run(*call, "--archive", other).code == 0
            self.call = ["merge", other]
        self._copy = shutil.copytree(site.archive, site.folder / "before")
        self.before = site.meaning()
        self.disk = Disk(site.archive, *self.folders())
        with self.disk.recording():
            assert site.run(*self.call).code == 0
        self.after = site.meaning()
        assert self.before != self.after

    def folders(self):
        return "0412", "0413", "ridge", "10431", ".calibrations/devices"

    def reset(self):
        shutil.rmtree(self.site.archive)
        shutil.copytree(self._copy, self.site.archive)

    def check(self, *, restarts):
        """Returns whether the correction had been made."""
        site = self.site
        seen = site.meaning(with_files=False)
        assert seen in (self.reads(self.before), self.reads(self.after))
        if restarts:
            assert not site.once().of("archive.missing")
            assert site.meaning() in (self.before, self.after)
        assert site.run(*self.call).code in (0, 2)  # 2: what it selects has all moved
        assert site.meaning() == self.after
        site.assert_intact()
        return seen == self.reads(self.after)

    @staticmethod
    def reads(meaning):
        return {key: value for key, value in meaning.items() if isinstance(key, tuple)}


def kills(site, call, reset, stride=STRIDE):
    """Yields after each run that was killed, each at a later step, until one gets through."""
    arguments = [site.archive, *call, "--config", site.config]
    with subprocess.Popen(
        [sys.executable, "-c", KILLER, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=with_faults(OPENBLAS_NUM_THREADS=1),
        cwd=PROJECT,
        text=True,
    ) as killer:
        for step in itertools.count(1, stride):
            reset()
            print(step, file=killer.stdin, flush=True)
            if (code := int(killer.stdout.readline())) != -signal.SIGKILL:
                break
            yield step
    assert (code, step > 1) == (0, True)


@pytest.mark.parametrize("name", CORRECTIONS)
def test_a_kill_at_any_step(site, name):
    trial = Trial(site, name)
    outcomes = {trial.check(restarts=step % 2) for step in kills(site, trial.call, trial.reset)}
    assert outcomes == {False, True} or (STRIDE > 1 and False in outcomes)


def test_a_kill_at_any_step_of_a_repair(site):
    def reset():
        shutil.rmtree(site.archive)
        shutil.copytree(copy, site.archive)
        damage_chunk(path, key=1)

    for offset in (0, 2):
        write_spam(site.inbox, offset)
    site.once()
    site.empty_inbox()
    (path,), whole = site.files(), site.meaning()
    copy = shutil.copytree(site.archive, site.folder / "copy")
    reset()
    damaged = path.read_bytes()
    for _ in kills(site, ["repair", "--from", copy], reset):
        assert path.read_bytes() == damaged or site.meaning() == whole
        assert (site.run("repair", "--from", copy).code, site.meaning()) == (0, whole)
        assert [each.read_bytes() for each in path.parent.iterdir() if each != path] == [damaged]


def killed_in_mid_move(site):
    """The timesteps are in their new file, and still in the old one."""
    trial = Trial(site, "move to a new file")
    next(_ for _ in kills(site, trial.call, trial.reset, stride=4) if len(site.files()) == 3)
    return trial


@pytest.mark.parametrize("damaged", [None, "0412", "ridge"])
def test_a_repair_finishes_a_move_that_was_killed(site, damaged):
    trial, copy = killed_in_mid_move(site), site.folder / "copy"
    # A second kill, while the two are joined, makes the copy's history differ from both.
    for _ in kills(site, trial.call, reset=lambda: None, stride=2):
        if "joined" in site.run("history", "--station", "ridge").out:
            break
    assert len(site.files()) == 3
    for source in site.folder / "before", site.archive:
        assert command("merge", source, copy).code == 0
    for path in (path for path in site.files() if path.parent.name == damaged):
        damage_chunk(path, key=1)
    result = site.run("repair", "--from", copy)
    assert (result.code, site.meaning()) == (0, trial.after), result.out
    site.assert_intact()


def test_a_file_rebuilt_in_the_middle_of_a_move_is_not_read_twice(site):
    trial = killed_in_mid_move(site)
    damage_chunk(path := site.files()[0], key=1)
    with Verifier() as verifier:  # as far as a repair gets that is killed after this file
        repair_file(site.archive, path, [site.folder / "before"], lambda _: [], verifier, no_tick)
    assert site.meaning(with_files=False) == trial.reads(trial.after)


@pytest.mark.parametrize("name", CORRECTIONS)
def test_a_power_cut_at_any_step(site, name):
    trial, chance, outcomes = Trial(site, name), random.Random(name), []
    for steps in reversed(trial.disk.turning_points(every=40)[::-STRIDE]):
        trial.reset()
        for folder in trial.folders():
            shutil.rmtree(site.archive / folder, ignore_errors=True)
        survival = chance.choice((0, 0.5, 1)) if steps < len(trial.disk.steps) else 0
        for path, data in trial.disk.after_power_cut(steps, chance, survival).items():
            put(site.archive / path, data)
        outcomes.append(trial.check(restarts=chance.random() < 0.5))
    assert outcomes[-1]
