"""Estimating from long records, and the size of the report."""

import json
import shutil
import subprocess

import numpy as np

from benchmarks.inputs import START, made_once
from benchmarks.measure import INGESTD, emptied, in_turns, ingest, peer, timed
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


def _misfit(result, periods):
    """Root mean square over xy and yx: of the resistivity in per cent, and the phase in degrees."""
    period, impedance = np.array(result["period"]), np.array(result["impedance"]) @ [1, 1j]
    within = (period >= periods[0]) & (period <= periods[1])
    truth = HALF_SPACE.earth.impedance(1 / period[within])
    ratios = impedance[within][:, [0, 1], [1, 0]] / truth[:, [0, 1], [1, 0]]
    errors = 100 * (np.abs(ratios) ** 2 - 1), np.angle(ratios, deg=True)
    return [float(np.sqrt(np.mean(each**2))) for each in errors]


def estimate(bench):
    """An hour at 150 Hz with a remote. The export that aurora needs is not timed."""
    folder = emptied(bench.work / "hour")
    own = Station(
        folder / "inbox", START, 1, 3600, ("phoenix-binary",), burst_rate=0, ground=HALF_SPACE
    )
    own.write_all(), own.remote().write_all()
    ingest(own.folder, archive := folder / "archive")
    for serial in ("10431", "10432"):
        choice = "--station", serial, "--format", "mth5", "-o", folder / f"{serial}.h5"
        timed(*INGESTD, "export", archive, *choice)
    call = [*INGESTD, "estimate", archive, "--station", "10431", "--remote", "10432", "--json"]
    ours, theirs = in_turns(
        bench, {"ingestd": lambda: timed(*call), "aurora": lambda: peer(bench, "aurora", folder)}
    ).values()
    bench.at_least("times as fast", theirs.seconds / ours.seconds, 10)
    texts = subprocess.check_output(call), (bench.work / "aurora" / "out.h5").read_text()
    results = [json.loads(text) for text in texts]
    shared = max(min(r["period"]) for r in results), min(max(r["period"]) for r in results)
    bench.note("periods that both have", "{:.3g} to {:.3g} s".format(*shared))
    misfits = (_misfit(result, shared) for result in results)
    for name, own_misfit, limit in zip(("per cent", "degrees"), *misfits, strict=True):
        bench.at_most(f"misfit in {name}, against aurora's", own_misfit, round(limit, 3))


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
