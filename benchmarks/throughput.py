"""Large files and backlogs: time, memory and size beside the peers."""

import shutil
import sys

from benchmarks import inputs
from benchmarks.measure import (
    INGESTD,
    emptied,
    in_turns,
    ingest,
    peer,
    size_of,
    timed,
    warm,
)
from ingestd.simulate.station import Station


def _compare_sizes(bench, archive, rival, inbox):
    bench.at_most("size against MTH5", size_of(archive) / size_of(bench.work / rival), 1.05)
    usage = peer(bench, f"{rival}+compressed", inbox)
    ratio = size_of(archive) / size_of(bench.work / f"{rival}+compressed")
    bench.at_most("size against MTH5 made to compress", ratio, 1.05)
    bench.note("the peer, made to compress (one run)", usage)
    return usage


def phoenix(bench):
    layouts = ("bursts", "minified", "continuous")
    inboxes = {name: warm(inputs.phoenix_file(bench.work, name)) for name in layouts}
    bursts = inboxes["bursts"]
    bench.note("ts.json", f"{next(bursts.iterdir()).stat().st_size / 1e6:.0f} MB")
    usages = in_turns(
        bench,
        {
            **{n: lambda n=n: ingest(inboxes[n], bench.work / f"archive-{n}") for n in layouts},
            "1.0.0": lambda: ingest(bursts, bench.work / "archive-large", program=[bench.released]),
            "hash and parse": lambda: peer(bench, "hash_and_parse", bursts, sys.executable),
            "json.load + MTH5": lambda: peer(bench, "json_to_mth5", bursts),
            "json.load + REDA": lambda: peer(bench, "json_to_reda", bursts),
        },
    )
    ours = usages["bursts"].seconds
    fastest_peer = min(usages[f"json.load + {name}"].seconds for name in ("MTH5", "REDA"))
    bench.at_least("times as fast as the faster peer", fastest_peer / ours, 10)
    bench.at_most("time against hash and parse", ours / usages["hash and parse"].seconds, 1.5)
    for name in layouts[1:]:
        bench.at_most(f"time of {name} against bursts", usages[name].seconds / ours, 1.3)
    bench.at_most("peak MB", max(usages[name].megabytes for name in layouts), 200)
    _compare_sizes(bench, bench.work / "archive-bursts", "json_to_mth5", bursts)


def spam(bench):
    inbox, archive = warm(inputs.spam_files(bench.work, 24)), bench.work / "archive-spam"
    usages = in_turns(
        bench,
        {
            "ingestd": lambda: ingest(inbox, archive),
            "resistics + MTH5": lambda: peer(bench, "resistics_to_mth5", inbox),
        },
    )
    ours, theirs = usages.values()
    bench.at_least("times as fast", theirs.seconds / ours.seconds, 2.5)
    bench.at_most("peak MB", ours.megabytes, 200)
    compressing = _compare_sizes(bench, archive, "resistics_to_mth5", inbox)
    bench.note("times as fast as that", f"{compressing.seconds / ours.seconds:.3g}")


def _against_the_release(bench, inbox, target):
    archive = bench.work / "archive-backlog"
    ours, theirs = in_turns(
        bench,
        {
            "ingestd": lambda: ingest(inbox, archive),
            "1.0.0": lambda: ingest(inbox, archive, program=[bench.released]),
        },
    ).values()
    bench.at_least("times as fast", theirs.seconds / ours.seconds, target)
    bench.at_most("peak MB", ours.megabytes, 250)


def backlog(bench):
    _against_the_release(bench, warm(inputs.phoenix_backlog(bench.work)), 1.5)


def small_sets(bench):
    _against_the_release(bench, warm(inputs.small_sets(bench.work, 10, 500)), 3)


def receiver(bench):
    inbox = warm(inputs.receiver_files(bench.work, 6))
    ours, theirs = in_turns(
        bench,
        {
            "ingestd": lambda: ingest(inbox, bench.work / "archive-receiver"),
            "mt-io + MTH5": lambda: peer(bench, "mt_io_to_mth5", inbox),
        },
    ).values()
    bench.at_least("times as fast", theirs.seconds / ours.seconds, 10)
    kept = size_of(bench.work / "mt_io_to_mth5") / 1e6
    bench.note("MB in the peer's file", f"{kept:.0f}")
    bench.at_most("peak MB", ours.megabytes, 250)


def memory(bench):
    """Ten times each input."""
    makers = {
        f"4 GB ts.json, {name}": lambda name=name: inputs.phoenix_file(bench.work, name, 10)
        for name in ("bursts", "minified", "continuous")
    }
    makers["SPAM, ten hours in a file"] = lambda: inputs.spam_files(bench.work, 2, 36_000)
    backlogs = {
        "160 ts.json files": lambda: inputs.phoenix_backlog(bench.work, 10),
        "5,000 small sets": lambda: inputs.small_sets(bench.work, 10, 5000),
        "60 hours of a receiver's files": lambda: inputs.receiver_files(bench.work, 60),
    }
    for name, make in (makers | backlogs).items():
        usage = ingest(inbox := make(), bench.work / "archive-large")
        shutil.rmtree(inbox)
        bench.note(name, usage)
        bench.at_most(f"peak MB, {name}", usage.megabytes, 250 if name in backlogs else 200)
    emptied(bench.work / "archive-large")


def verify(bench):
    ingest(inputs.spam_files(bench.work, 72), archive := bench.work / "archive-large")
    name = f"three days of SPAM, {size_of(archive) / 1e9:.1f} GB"
    (usage,) = in_turns(bench, {name: lambda: timed(*INGESTD, "verify", archive)}).values()
    bench.at_most("peak MB", usage.megabytes, 250)
    bench.at_least("cores used", usage.cpu_seconds / usage.seconds, 1.6)


def export(bench):
    """Bursts of a second at 2400 Hz, to MTH5."""
    usages = {}
    for bursts in (288, 2880):
        rates = {"phoenix_rate": 30, "burst_rate": 2400}
        own = Station(emptied(bench.work / "bursts"), inputs.START, bursts // 36, 360, **rates)
        own._replace(instruments=("phoenix-binary",)).write_all()
        ingest(own.folder, archive := bench.work / "archive-bursts")
        choice = "--station", own.serial, "--rate", 2400, "--format", "mth5"
        usages[bursts] = timed(*INGESTD, "export", archive, *choice, "-o", own.folder / "a.h5")
        bench.note(f"{bursts} bursts", usages[bursts])
    bench.at_most("time for ten times as many", usages[2880].seconds / usages[288].seconds, 11)
    bench.at_most("seconds for 2,880", usages[2880].seconds, 300)
    few, many = (usage.megabytes for usage in usages.values())
    bench.at_most("memory for ten times as many", many / few, 1.1)
    bench.at_most("peak MB", many, 250)
