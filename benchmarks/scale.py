"""Large archives and large inboxes: what must not grow with them."""

import os
import shutil
import statistics
import time
from collections import Counter
from functools import partial

import numpy as np

import ingestd
from benchmarks import inputs
from benchmarks.measure import INGESTD, Daemon, emptied, ingest, size_of, timed

_SETTLE = 1.0
_IDLE_SECONDS = 600  # long enough to include a full scan


def append(bench):
    """A full file and a new one get a set in turns, so that a slow spell strikes both alike."""
    full = _archive_of(bench, "5000", partial(inputs.small_sets, bench.work, 1, 4990))
    inbox, archive = emptied(bench.work / "inbox"), emptied(bench.work / "archive-append")
    shutil.copytree(full / "0001", archive / "0001")
    os.sync()
    costs = {"1 to 20": [], "4,991 to 5,010": []}
    with Daemon(inbox, archive, 0.1) as daemon:
        daemon.next("daemon.ready")
        for number in range(20):
            for each, site, first in zip(costs.values(), (2, 1), (0, 4990), strict=True):
                time.sleep(0.2)
                before = daemon.bytes_written()
                inputs.write_spam(inbox, site, first + number, 50, 10)
                each.append(
                    (daemon.next("set.ingested")["seconds"], daemon.bytes_written() - before)
                )
    early, late = np.median(list(costs.values()), axis=1)
    for name, (seconds, written) in zip(costs, (early, late), strict=True):
        bench.note(f"timesteps {name}", f"{seconds * 1e3:.1f} ms, {written / 1e3:.0f} kB written")
    bench.at_most("time at 5,000 against 10", late[0] / early[0], 1.5)
    bench.at_most("bytes written at 5,000 against 10", late[1] / early[1], 1.5)


def network(bench):
    inbox, archive = (
        inputs.small_sets(bench.work, 50, 10_000),
        emptied(bench.work / "archive-network"),
    )
    levels = {}
    with Daemon(inbox, archive, 0) as daemon:
        for count in range(1, 10_001):
            last = daemon.next("set.ingested")
            if count % 2000 == 0:
                levels[count] = daemon.megabytes(), daemon.open_files()
    bench.note("10,000 sets", f"{last['heard'] - daemon.started:.0f} s")
    for count, (megabytes, files) in levels.items():
        bench.note(f"after {count}", f"{megabytes:.0f} MB, {files} open files")
    stored = Counter(event["set"] for event in daemon.seen if event["event"] == "set.ingested")
    timesteps = sum(series.timesteps for series in ingestd.open_archive(archive).series())
    bench.at_most(
        "sets missing or stored twice", abs(len(stored) - 10_000) + abs(timesteps - 10_000), 0
    )
    bench.at_most("memory at 10,000 against 2,000", levels[10_000][0] / levels[2000][0], 1.1)


def restart(bench):
    inbox = inputs.small_sets(bench.work, 50, 50_000)
    archive = _archive_of(bench, "restart", lambda: inbox)
    with Daemon(inbox, archive, _SETTLE) as daemon:
        ready = daemon.next("daemon.ready")["heard"] - daemon.started
        heartbeat = daemon.next("daemon.heartbeat")
        time.sleep(10)  # the first scans are not idleness
        before = daemon.cpu_seconds()
        time.sleep(_IDLE_SECONDS)
        share, megabytes = (daemon.cpu_seconds() - before) / _IDLE_SECONDS, daemon.megabytes()
    bench.note(
        "100,000 files",
        f"ready after {ready:.2f} s, a scan takes {heartbeat['scan_seconds']:.2f} s",
    )
    bench.at_most(
        "sets read again",
        sum(e["event"].startswith("set.") for e in daemon.seen) + heartbeat["backlog"],
        0,
    )
    bench.at_most("idle, per cent of a core", 100 * share, 1)
    bench.at_most("idle MB", megabytes, 150)


def latency(bench):
    large = next(inputs.phoenix_file(bench.work, "bursts", 10).iterdir())
    inbox, archive = emptied(bench.work / "inbox"), emptied(bench.work / "archive-large")
    numbers = iter(range(1000))

    def beyond_settle(daemon):
        raw = inputs.write_spam(inbox, 412, next(numbers), 250, 60)
        written = time.perf_counter()
        return daemon.next("set.ingested", set=str(raw))["heard"] - written - _SETTLE

    with Daemon(inbox, archive, _SETTLE) as daemon:
        daemon.next("daemon.ready")
        alone = [beyond_settle(daemon) for _ in range(10)]
        os.link(large, inbox / large.name)
        beside = []
        while not any(event.get("station") == "10431" for event in daemon.seen):
            beside.append(beyond_settle(daemon))
    emptied(inbox), emptied(archive)
    bench.at_most(f"seconds beyond the settle time, worst of {len(alone)}", max(alone), 1)
    bench.at_most(f"the same beside a 4 GB file, worst of {len(beside)}", max(beside), 1)


def _archive_of(bench, name, make_inbox):
    return inputs.made_once(bench.work / f"archive-{name}", lambda to: ingest(make_inbox(), to))


def reading(bench):
    """At 125 Hz, a month of hourly files fills three archive files; 5,000 short ones fill one."""

    def one_minute(archive, second):
        start = np.datetime64(inputs.START + second, "s")
        began = time.perf_counter()
        path = archive / "0412" / "0412_125Hz_2024-05.h5"
        assert len(ingestd.open_archive(path).read("0412", 125, start, start + 60)) == 60 * 125
        return time.perf_counter() - began

    for seconds, files in ((180, 5200), (3600, 720)):
        small, full = (
            _archive_of(
                bench, f"{n}x{seconds}s", partial(inputs.spam_files, bench.work, n, seconds, 125)
            )
            for n in (1, files)
        )
        places = (seconds * (files * n // 150) + 60 for n in range(50))
        pairs = [(one_minute(small, 60), one_minute(full, second)) for second in places]
        taken = [statistics.median(column) for column in zip(*pairs, strict=True)]
        size = (full / "0412" / "0412_125Hz_2024-05.h5").stat().st_size / 2**30
        bench.note(
            f"timesteps of {seconds} s",
            f"{taken[0] * 1e3:.1f} ms alone, {taken[1] * 1e3:.1f} ms in {size:.2f} GiB",
        )
        bench.at_most("full against small", taken[1] / taken[0], 2)
    picture = bench.work / "month.png"
    bench.note(
        "plotting the month", timed(*INGESTD, "plot", full, "--station", "0412", "-o", picture)
    )


def amend(bench):
    """A month and a year of hourly timesteps. At 1 Hz, since no sample is read or written."""
    config, usages = bench.work / "amend.toml", []
    config.write_text(
        '[stations."0412".channels]\nEx = { dipole_m = 70, reversed = true }\nBx.sensor = "202"\n'
    )
    for files in (730, 8760):
        stored = _archive_of(
            bench, f"{files}x3600s-1Hz", partial(inputs.spam_files, bench.work, files, 3600, 1)
        )
        archive = emptied(bench.work / "archive-amend")
        shutil.copytree(stored, archive, dirs_exist_ok=True)
        usages.append(timed(*INGESTD, "amend", archive, "--config", config))
        growth = (size_of(archive) - size_of(stored)) / files / 1e3
        bench.note(f"{files} timesteps", f"{usages[-1]}, {growth:.1f} kB more each")
    bench.at_most("seconds for the year", usages[1].seconds, 300)
    bench.at_most("memory, year against month", usages[1].megabytes / usages[0].megabytes, 1.25)
