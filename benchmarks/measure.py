"""Timing whole processes, and watching a running daemon from outside."""

import json
import os
import queue
import random
import shutil
import statistics
import subprocess
import sys
import threading
import time
from pathlib import Path
from typing import NamedTuple

INGESTD = [sys.executable, "-m", "ingestd"]
# A child's peak memory starts from its parent's, so a bare interpreter does the launching.
_LAUNCHER = """
import glob, os, sys, threading, time
started, together = time.perf_counter(), 0
quiet = [(os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0)]
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)

def peaks(pid):
    own = int(open(f"/proc/{pid}/status").read().partition("VmHWM:")[2].split()[0])
    lists = glob.glob(f"/proc/{pid}/task/*/children")
    return own + sum(peaks(each) for path in lists for each in open(path).read().split())

def watch():
    global together
    while not time.sleep(0.1):
        try:
            together = max(together, peaks(child))
        except (OSError, IndexError):
            pass

threading.Thread(target=watch, daemon=True).start()
_, status, usage = os.wait4(child, 0)
peak = max(together, usage.ru_maxrss) * 1024 / 1e6
print(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak)
sys.exit(os.waitstatus_to_exitcode(status))
"""


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    """The sum of the peaks of all processes that ran at one time."""

    def __str__(self):
        cores = self.cpu_seconds / self.seconds
        return f"{self.seconds:.2f} s, {cores:.2f} cores, {self.megabytes:.0f} MB"


def timed(*command):
    os.sync()  # or this run would pay for the writes of the last
    done = subprocess.run(
        [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-3000:]}")
    return Usage(*map(float, done.stdout.split()))


def typical(usages):
    """Median times, and the highest peak."""
    seconds, cpu_seconds, megabytes = zip(*usages, strict=True)
    return Usage(statistics.median(seconds), statistics.median(cpu_seconds), max(megabytes))


def peer(bench, name, inbox, python=None):
    output = emptied(bench.work / name) / "out.h5"
    return timed(
        python or bench.peers_python, Path(__file__).with_name("peers.py"), name, inbox, output
    )


def in_turns(bench, contenders):
    """Shuffled rounds, so that a slow spell, or the wake of a large peer, strikes all alike."""
    shuffler = random.Random(0)
    orders = (shuffler.sample(list(contenders), len(contenders)) for _ in range(bench.rounds))
    rounds = [{name: contenders[name]() for name in order} for order in orders]
    usages = {name: typical([each[name] for each in rounds]) for name in contenders}
    for name, usage in usages.items():
        bench.note(name, usage)
    return usages


def emptied(path):
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir(parents=True)
    return path


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*.h5"))


def ingest(inbox, archive, *flags, program=INGESTD):
    return timed(
        *program, "once", "--inbox", inbox, "--archive", emptied(archive), "--settle", 0, *flags
    )


def warm(folder):
    """Read the inputs into the page cache, where a file just uploaded would be."""
    for path in filter(Path.is_file, folder.rglob("*")):
        with path.open("rb") as file:
            while file.read(1 << 24):
                pass
    return folder


class Daemon:
    def __init__(self, inbox, archive, settle):
        self.started = time.perf_counter()
        flags = ["--inbox", str(inbox), "--archive", str(archive), "--settle", str(settle)]
        config = archive.with_suffix(".toml")
        config.write_text('[calibration]\npolicy = "ignore"\n')
        self._process = subprocess.Popen(
            [*INGESTD, "run", "--config", config, *flags], stderr=subprocess.PIPE
        )
        self._proc = Path(f"/proc/{self._process.pid}")
        self._events = queue.Queue()
        self.seen = []
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self):
        for line in self._process.stderr:
            self._events.put({**json.loads(line), "heard": time.perf_counter()})

    def __enter__(self):
        return self

    def __exit__(self, *_error):
        self._process.terminate()
        self._process.wait()

    def next(self, name, **fields):
        while True:
            self.seen.append(event := self._events.get(timeout=600))
            if event["event"] == name and fields.items() <= event.items():
                return event

    def _figure(self, file, key):
        line = next(x for x in (self._proc / file).read_text().splitlines() if x.startswith(key))
        return int(line.split()[1])

    def megabytes(self):
        return self._figure("status", "VmRSS:") * 1024 / 1e6

    def bytes_written(self):
        return self._figure("io", "wchar:")

    def bytes_read(self):
        return self._figure("io", "rchar:")

    def open_files(self):
        return len(os.listdir(self._proc / "fd"))

    def cpu_seconds(self):
        fields = (self._proc / "stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
