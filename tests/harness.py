"""An inbox and an archive, and ways to run ingestd on them."""

import contextlib
import json
import os
import pty
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import pytest
from click.testing import CliRunner

import ingestd
from ingestd.archive.integrity.checks import Checker
from ingestd.archive.transaction import snapshot
from ingestd.cli import cli
from ingestd.model import no_tick
from ingestd.service.state.events import EVENTS

PROJECT = Path(__file__).parent.parent
SHARED = PROJECT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public data are not at ../shared/data"
)
INGESTD = [sys.executable, "-m", "ingestd"]
PATIENCE_SECONDS = 60
AS_PLAIN_USER = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not installed")


def parse_event(line):
    """Every event that any test sees is held against events.toml."""
    event = json.loads(line)
    listed = EVENTS[event["event"]]
    assert event["level"] == listed.level
    always = {"timestamp", "level", "event"}
    if listed.level != "info":
        assert event["reason"]
        assert event["remedy"]
        always |= {"reason", "remedy", "reminder"}
    assert event.keys() - always <= set(listed.fields), event
    if event["event"] not in ("alert.cleared", "archive.damaged"):
        assert event.keys() >= set(listed.fields), event
    return event


class Log:
    events: list

    def of(self, name, **fields):
        return [e for e in self.events if e["event"] == name and fields.items() <= e.items()]

    def one(self, name, **fields):
        (event,) = self.of(name, **fields) or [None]
        assert event, f"no {name} {fields} in {self.events}"
        return event

    @property
    def warnings(self):
        return [event["event"] for event in self.events if event["level"] != "info"]


class Result(Log):
    def __init__(self, code, out, err):
        self.code, self.out, self.err = code, out, err
        self.events = [parse_event(line) for line in err.splitlines() if line.startswith("{")]

    def json(self):
        return json.loads(self.out)


def command(*arguments):
    """In this process, which is quicker."""
    done = CliRunner().invoke(
        cli, [str(argument) for argument in arguments], catch_exceptions=False
    )
    return Result(done.exit_code, done.stdout, done.stderr)


def pasted(remedy):
    """Run the command that a remedy names."""
    return command(*shlex.split(re.search(r"`ingestd ([^`]+)`", remedy)[1]))


def on_terminal(*arguments, until_shown=None, **options):
    """The lines that stay on the screen, and all that was written to it."""
    ours, theirs = pty.openpty()
    env, shown = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}, ""
    with (
        subprocess.Popen(
            [*INGESTD, *map(str, arguments)], stdout=theirs, stderr=theirs, env=env, **options
        ) as process,
        open(ours, "rb", 0) as screen,
        contextlib.suppress(OSError),
    ):
        os.close(theirs)
        while more := screen.read(4096):
            shown += more.decode(errors="replace")
            if until_shown and until_shown in shown:
                process.terminate()
                until_shown = None
    lines = (line.rpartition("\x1b[2K")[2] for line in shown.split("\r\n"))
    plain = (re.sub(r"\x1b\[[\d;?]*\w|\r", "", line) for line in lines)
    return [line for line in plain if line and "\u2501" not in line], shown


def until(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return found


def with_faults(**variables):
    return {
        "PYTHONPATH": str(PROJECT / "tests" / "faults"),
        **{k: str(v) for k, v in variables.items()},
    }


def with_clock(file):
    """The process's wall clock is off by what the file says, such as +3d, at each moment."""
    library = next(Path("/usr/lib").glob("**/faketime/libfaketimeMT.so.1"))
    flags = ("FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT")
    return {
        "LD_PRELOAD": str(library),
        "FAKETIME_TIMESTAMP_FILE": str(file),
        **dict.fromkeys(flags, "1"),
    }


class Daemon(Log):
    def __init__(self, arguments, env=None):
        self.process = subprocess.Popen(
            arguments, stderr=subprocess.PIPE, env={**os.environ, **(env or {})}, cwd=PROJECT
        )
        self._lines, self._events = [], []
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self):
        with self.process.stderr as lines:
            for line in lines:
                self._lines.append(line)

    @property
    def events(self):
        self._events += map(parse_event, self._lines[len(self._events) :])
        return self._events

    def wait(self, name, count=1, **fields):
        def seen():
            ended = not self._listener.is_alive()
            found = self.of(name, **fields)
            assert len(found) >= count or not ended, f"ended before {name}: {self.events}"
            return found[count - 1 : count]

        return until(seen, (name, fields, self._events))[0]

    def rounds(self, count=3):
        """Let the daemon scan a few more times, to show that something does not happen."""
        self.wait("daemon.heartbeat", len(self.of("daemon.heartbeat")) + count)

    def end(self, number=None):
        if number:
            self.process.send_signal(number)
        code = self.process.wait(PATIENCE_SECONDS)
        self._listener.join()
        return code

    def stop(self):
        assert self.end(signal.SIGTERM) == 0
        assert self.events[-1]["event"] == "daemon.stopped"


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(str(value) if isinstance(value, Path) else value)


def findings_in(path):
    with snapshot(path) as tsert:
        checker = Checker(tsert, str(path), no_tick)
        checker.check_file()
        for entry in tsert.manifest.timesteps():
            checker.check_timestep(entry, quick=False)
    return checker.findings


class Site:
    def __init__(self, folder):
        self.folder, self.inbox, self.archive = folder, folder / "inbox", folder / "archive"
        self.inbox.mkdir(parents=True)
        self.config = folder / "config.toml"
        self.daemons = []
        self._settings = {}
        self.configure(
            inbox={"paths": [self.inbox], "settle_seconds": 0.05, "scan_seconds": 0.1},
            archive={"path": self.archive, "reader_wait_seconds": 0.1},
            calibration={"policy": "ignore"},
            health={"heartbeat_seconds": 0.15, "disk_low": 0},
            daemon={"retry_seconds": 0.05, "retry_max_seconds": 0.3},
        )

    def configure(self, **sections):
        for name, values in sections.items():
            self._settings[name] = {**self._settings.get(name, {}), **values}
        self.config.write_text("".join(f"{k} = {_toml(v)}\n" for k, v in self._settings.items()))

    def run(self, name, *arguments):
        return command(name, "--config", self.config, *arguments)

    def once(self, code=0):
        result = self.run("once", "--settle", 0)
        assert result.code == code, result.err
        return result

    def start(self, env=None, prefix=(), name="run", ready=True, program=INGESTD):
        self.daemons.append(
            daemon := Daemon([*prefix, *program, name, "--config", self.config], env)
        )
        if ready:
            daemon.wait("daemon.ready")
        return daemon

    def close(self):
        for daemon in self.daemons:
            daemon.end(signal.SIGKILL)

    def open(self):
        return ingestd.open_archive(self.archive)

    def read(self, station, *arguments, **options):
        return self.open().read(station, *arguments, **options)

    def metadata(self, station, rate=None):
        archive = self.open()
        return [archive.metadata(timestep) for timestep in archive.timesteps(station, rate)]

    def meaning(self, with_files=True):
        """All that readers are told, but for provenance; in a form that == compares."""
        archive, told = self.open(), {}
        for series in archive.series():
            own = {"station": series.station, "rate": series.rate, "survey": series.survey}
            described = [archive.metadata(each) for each in archive.timesteps(**own)]
            told[tuple(own.values())] = facts = {
                "described": [(m.start, m.channels, m.position, m.settings) for m in described]
            }
            ways = [{"units": units} for units in ("volts", "mV", "field", "calibrated")]
            for way in ways + [{"version": name} for name in described[0].versions]:
                with contextlib.suppress(ingestd.CalibrationError):
                    read = archive.read(**own, **way)
                    arrays = (read.times, *read.channels.values())
                    facts[str(way)] = [hash(array.tobytes()) for array in arrays]
        for path in self.files() if with_files else ():
            with h5py.File(path) as file:
                if starts := sorted(file["INDEX/index/block0_values"][()].ravel().tolist()):
                    places = ("ELECTRODES/ELECTRODE_POSITIONS", "TOPOGRAPHY/topography")
                    points = [file[f"{each}/block0_values"][()].tolist() for each in places]
                    told[str(path.relative_to(self.archive))] = starts, points
        return told

    def files(self):
        return sorted(self.archive.rglob("*.h5"))

    def contents(self):
        return {path: path.read_bytes() for path in self.files()}

    def alerts(self):
        return sorted({each["event"] for each in self.run("status", "--json").json()["alerts"]})

    def empty_inbox(self):
        shutil.rmtree(self.inbox)
        self.inbox.mkdir()

    def timesteps(self):
        return sum(series.timesteps for series in self.open().series())

    def assert_intact(self):
        assert self.files()
        assert [finding for path in self.files() for finding in findings_in(path)] == []

    def delete_ledger(self):
        paths = list((self.archive / ".ingestd").glob("ledger.sqlite*"))
        assert paths
        for path in paths:
            path.unlink()
