"""Kills a busy daemon, its helper and the commands at random: `python -m tests.soak`.

Whatever runs next meets what the kill has left. In the end, the archive and its copy must say what
one says that was never interrupted.
"""

import argparse
import multiprocessing
import os
import random
import signal
import sqlite3
import sys
import tempfile
import time
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

import numpy as np

from ingestd.__main__ import main
from tests.faults.sitecustomize import kill_at_step
from tests.harness import Log, Site, command, parse_event, until
from tests.monitored import station
from tests.samples import block, document, joined, matrix, write_phoenix, write_spam

_KILLS_IN_A_SEASON = 125
_FORKING = multiprocessing.get_context("forkserver")
"""Each victim is a process of its own, but need not import everything again."""
_FORKING.set_forkserver_preload(
    [
        "tests.harness",
        "tests.monitored",
        "ingestd.service",
        "ingestd.cli.terminal",
        "ingestd.cli.correct",
    ]
)
# On a busy machine, a set that is slow to be examined may be overtaken by a later one.
_EXPECTED = {
    "qc.gap",
    "settings.differ",
    "settings.unused",
    "archive.reconciled",
    "sounding.skipped",
}
_COMMANDS = {
    "amend": (),
    "withdraw": ("--station", "0414", "--reason", "soak"),
    "reinstate": ("--station", "0414"),
    "revert": ("--station", "0415"),
    "merge": (),
    "repair": (),
}


def _run(arguments, log, last_step):
    if last_step:
        kill_at_step(f"{log.parent}/", last_step)
    for descriptor in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = ["ingestd", *map(str, arguments)]
    main()


def children_of(pid):
    found = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with suppress(OSError):
            found += map(int, path.read_text().split())
    return found


class Victim(Log):
    def __init__(self, log, *arguments, last_step=0):
        """With a `last_step`, it is killed at that write or sync, which chance seldom hits."""
        log.write_text("")
        self._log, self.process = (
            log,
            _FORKING.Process(target=_run, args=(arguments, log, last_step)),
        )
        self.process.start()

    @property
    def events(self):
        lines = self._log.read_text().split("\n")[:-1]
        assert not any(line.startswith("Traceback") for line in lines), lines
        return [parse_event(line) for line in lines if line.startswith("{")]

    def wait(self, text):
        until(lambda: text in self._log.read_text() or not self.process.is_alive(), self._log)

    def kill_after(self, seconds):
        """False if it had ended by itself."""
        self.process.join(seconds)
        self.process.kill()
        self.process.join()
        return self.process.exitcode == -signal.SIGKILL


class Season:
    def __init__(self, folder, chance, tally):
        self.chance, self.tally, self.log = chance, tally, folder / "log"
        self.site, self.copy, self.calm = (Site(folder / name) for name in ("site", "copy", "calm"))
        self.receiver = station(self.site.inbox / "card", instrument="phoenix-binary")
        self.spam, self.phoenix, self.announced, self.durations = (
            {"0412": [], "0416": []},
            [],
            [],
            {},
        )
        self.intervals, self.held, self.flipped = 0, set(), None
        for site in (self.site, self.calm):
            site.configure(
                inbox={"paths": [self.site.inbox], "settle_seconds": 0},
                archive={"max_file_size": "1 MiB"},
                soundings={"window_seconds": 200},
                health={"heartbeat_seconds": 5},
            )
        list(self.receiver.write_calibrations())
        for seed in (0, 1):
            for number in range(3):
                for name in ("0413", "0414", "0415") if not seed else ("0415",):
                    write_spam(self.site.inbox / name, 2 * number, site=name, seed=seed)
            self.site.once(), self.calm.once()

    def stored(self):
        archive = self.site.open()
        found = [
            (name, each.start) for name in archive.stations() for each in archive.timesteps(name)
        ]
        assert len(found) == len(set(found))
        return set(found)

    def deliver(self, ahead):
        held = Counter(name for name, _ in self.held)
        for name, sent in self.spam.items():
            while len(sent) < held[name] + ahead:
                sent.append(write_spam(self.site.inbox / name, 2 * len(sent), site=name).samples)
        while len(self.phoenix) < held["20431"] + ahead:
            self.phoenix.append(document([block(2 * len(self.phoenix))], serial="20431"))
            write_phoenix(self.site.inbox / "exports", self.phoenix[-1])
        if self.intervals <= held["10431"] and self.chance.random() < 0.2:
            list(self.receiver.write_interval(self.intervals))
            self.intervals += 1

    def kill_the_daemon(self):
        phase = self.chance.choices(
            ["starting", "storing", "step", "deep", "helper"], [25, 25, 45, 3, 2]
        )[0]
        self.deliver(32 if phase in ("deep", "helper") else 3)
        if self.chance.random() < 0.9:  # or nearly every set would be a suspect, and go alone
            with (
                closing(sqlite3.connect(self.site.archive / ".ingestd/ledger.sqlite")) as ledger,
                ledger,
            ):
                ledger.execute("DELETE FROM notes WHERE topic = 'interruptions'")
        step = self.chance.randint(1, 45) * (phase == "step")
        daemon = Victim(self.log, "run", "--config", self.site.config, last_step=step)
        if phase != "starting":
            daemon.wait('"set.ingested"')
        if phase == "helper":
            time.sleep(self.chance.uniform(0, 0.3))
            for child in children_of(daemon.process.pid):
                with suppress(ProcessLookupError):
                    os.kill(child, signal.SIGKILL)
                    self.tally["children killed"] += 1
        longest = {"starting": 0.2, "storing": 0.08, "step": 0.08}.get(phase, 0.5)
        assert daemon.kill_after(self.chance.uniform(0, longest)), daemon.events
        self.note(daemon, _EXPECTED | ({"set.warning"} if phase == "helper" else set()))
        return True

    def note(self, log, expected):
        odd = [e for e in log.events if e["level"] != "info" and e["event"] not in expected]
        found = [e for e in odd if (e["event"], e.get("file")) == ("archive.damaged", self.flipped)]
        assert odd == found, (odd, self.flipped)
        self.tally.update(f"flip found: {e['reason']}" for e in found)
        self.tally.update(e["event"] for e in log.events if e["event"].startswith("qc.gap"))
        self.announced += [(e["station"], e["start"]) for e in log.of("set.ingested")]
        assert len(self.announced) == len(set(self.announced))
        self.tally.update(e["action"] for e in log.of("archive.recovered"))

    def arguments(self, name):
        if name == "merge":
            return name, self.site.archive, self.copy.archive
        copy = ("--from", self.copy.archive) if name == "repair" else ()
        return name, self.site.archive, *_COMMANDS[name], *copy

    def finish(self, name):
        started = time.monotonic()
        assert (result := command(*self.arguments(name))).code == 0, (name, result.out, result.err)
        self.durations[name] = time.monotonic() - started

    def kill_a_command(self, name):
        arguments = self.arguments(name)
        if name == "amend":
            line = {"dipole_m": self.chance.choice([50, 80])}
            own = {"name": self.chance.choice(["0413", "north"]), "channels": {"Ex": line}}
            self.site.configure(stations={"0413": own})
            arguments = name, "--config", self.site.config
        step, usual = (
            self.chance.choice([0, self.chance.randint(1, 30)]),
            self.durations.get(name, 0.3),
        )
        victim = Victim(self.log, *arguments, last_step=step)
        was_killed = victim.kill_after(usual if step else self.chance.uniform(0, usual))
        assert was_killed or victim.process.exitcode in (0, 1), self.log.read_text()
        self.note(victim, _EXPECTED)
        self.durations[name] = usual * (1.05 if was_killed else 0.8)
        return was_killed

    def kill_repairs(self, times):
        self.finish("merge")
        data = bytearray((path := self.chance.choice(self.site.files())).read_bytes())
        data[self.chance.randrange(len(data))] ^= 1
        path.write_bytes(data)
        self.flipped = str(path)
        self.durations["repair"] = 1 + len(self.announced) / 200
        kills = sum(self.kill_a_command("repair") for _ in range(times))
        self.finish("repair")
        self.flipped = None
        return kills

    def live(self, kills):
        while kills > 0:
            (name,) = self.chance.choices(["run", *_COMMANDS], [60, 14, 6, 6, 6, 7, 1])
            if name == "repair":
                done = self.kill_repairs(min(3, kills))
            else:
                done = self.kill_the_daemon() if name == "run" else self.kill_a_command(name)
            self.tally[f"kills of {name}"] += done
            kills -= done
            self.held = self.stored()  # before anything has recovered the archive
            assert {(n, np.datetime64(at[:-1], "ns")) for n, at in self.announced} <= self.held

    def check(self):
        site, calm = self.site, self.calm
        self.note(site.once(), _EXPECTED)
        for each in (site, calm):
            each.configure(
                stations={"0413": {"name": "north", "channels": {"Ex": {"dipole_m": 7}}}}
            )
            assert each.run("amend").code == 0
        site.run("reinstate", "--station", "0414")
        site.run("revert", "--station", "0415", "--revision", 2)
        self.note(site.once(), _EXPECTED), calm.once(), self.finish("merge")
        for name, sent in self.spam.items():
            assert not sent or np.array_equal(matrix(site.read(name)), np.concatenate(sent))
        if sent := [joined(each, "E1") for each in self.phoenix]:
            assert np.array_equal(site.read("20431").channels["E1"], np.concatenate(sent))
        expected = _told(calm)
        assert _told(site) == expected
        assert _told(self.copy) == expected
        assert (command("verify", site.archive).code, "qc.gap" in site.alerts()) == (0, False)
        self.tally.update(timesteps=site.timesteps(), soundings=len(expected[1]))


def _told(site):
    archive = site.open()
    windows = archive.soundings("10431") if "10431" in archive.stations() else []
    reads = (archive.read(name, units="field") for name in archive.stations())
    samples = [hash(each.times.tobytes() + matrix(each).tobytes()) for each in reads]
    return (archive.stations(), samples), [(w.start, w.impedance.tobytes()) for w in windows]


def soak(folder, kills, seed=0):
    tally = Counter()
    for done in range(0, kills, _KILLS_IN_A_SEASON):
        with tempfile.TemporaryDirectory(dir=folder) as own:
            season = Season(Path(own), random.Random(f"{seed} {done}"), tally)
            season.live(min(_KILLS_IN_A_SEASON, kills - done))
            season.check()
        print(dict(sorted(tally.items())), flush=True)
    return tally


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    soak(None, **vars(parser.parse_args()))
