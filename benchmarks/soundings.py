"""Estimating from long records, and the size of the report."""

import shutil

from benchmarks.inputs import START, made_once
from benchmarks.measure import INGESTD, emptied, ingest, timed
from ingestd.simulate.earth import Earth, Layers
from ingestd.simulate.ground import Ground
from ingestd.simulate.station import Station

HALF_SPACE = Ground(Earth(Layers((100,))))
_SEQUENCE = slice(25, 29)


def hours_with_remote(work, hours):
    """At 150 Hz, in a receiver's files. After the second hour, its samples are repeated."""

    def fill(folder):
        own = Station(folder, START, 2, 3600, ("phoenix-binary",), burst_rate=0, ground=HALF_SPACE)
        second = [p for s in (own, own.remote()) for p in s.write_all() if "00000002" in p.name]
        for path in second:
            data = bytearray(path.read_bytes())
            for number in range(3, hours + 1):
                data[_SEQUENCE] = number.to_bytes(4, "little")
                path.with_name(path.name.replace("00000002", f"{number:08X}")).write_bytes(data)

    return made_once(work / f"remote-{hours}h", fill)


def long_records(bench):
    archive = bench.work / "archive-remote"
    ingest(inbox := hours_with_remote(bench.work, 30 * 24), archive)
    shutil.rmtree(inbox)
    for name, end in (("a day", "2024-05-02"), ("a month", "2024-05-31")):
        usage = timed(
            *INGESTD, "estimate", archive, "--station", 10431, "--remote", 10432, "--end", end
        )
        bench.note(f"{name} at 150 Hz with a remote", usage)
        bench.at_most(f"peak MB, {name}", usage.megabytes, 250)
    emptied(archive)


def report(bench):
    """Ten stations, each with more windows than the page shows, and a change in the last."""
    folder, windows = emptied(bench.work / "report"), 62
    changed = HALF_SPACE._replace(
        changed=Earth(Layers((90,))), change_at=START + 60 * (windows - 5)
    )
    for serial in range(10_001, 10_011):
        own = Station(folder / "inbox", START, 2, 30 * windows, ("phoenix-binary",), burst_rate=0)
        own._replace(serial=str(serial), ground=changed).write_all()
    (config := folder / "config.toml").write_text("soundings = { window_seconds = 60 }")
    ingest(folder / "inbox", folder / "archive", "--config", config)
    bench.note(
        "ten stations", timed(*INGESTD, "report", folder / "archive", "-o", folder / "a.html")
    )
    bench.at_most("kB", (folder / "a.html").stat().st_size / 1000, 1000)
