"""Kills a busy daemon at random: `python -m tests.soak --kills 1000`."""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from tests.harness import Site, command
from tests.samples import block, document, joined, matrix, write_phoenix, write_spam

_SETS_AHEAD = 20


def soak(site, kills, seed=0):
    chance, tally = random.Random(seed), Counter()
    site.configure(inbox={"settle_seconds": 0}, archive={"max_file_size": "1 MiB"})
    spam, phoenix, announced = [], [], []
    site.archive.mkdir()
    archive = site.open()

    def stored_so_far():
        return sum(series.timesteps for series in archive.series())

    for _ in range(kills):
        wanted = stored_so_far() + _SETS_AHEAD
        while len(spam) + len(phoenix) < wanted:
            spam.append(write_spam(site.inbox / "spam", 10 * len(spam), 10).samples)
            phoenix.append(document([block(2 * len(phoenix))]))
            write_phoenix(site.inbox / "phoenix", phoenix[-1])
        # Some kills strike start-up and recovery. Most wait until sets are being stored.
        phase = chance.choices(["starting", "ready", "storing"], [1, 2, 7])[0]
        daemon = site.start(ready=phase != "starting")
        if phase == "storing":
            daemon.wait("set.ingested")
        time.sleep(chance.uniform(0, 0.7 if phase == "starting" else 0.1))
        assert daemon.end(signal.SIGKILL) == -signal.SIGKILL
        assert set(daemon.warnings) <= {"qc.gap"}, daemon.events
        announced += [(e["set"], e["station"], e["start"]) for e in daemon.of("set.ingested")]
        tally.update(e.get("action", e["event"]) for e in daemon.events)
        site.daemons.clear()

    def stored():
        return {
            (m.station, m.start) for name in site.open().stations() for m in site.metadata(name)
        }

    # With the sources out of sight, nothing that was announced can be made good afterwards.
    site.inbox.rename(site.folder / "hidden")
    site.inbox.mkdir()
    site.once()
    assert {(station, start) for _, station, start in announced} <= stored()
    site.inbox.rmdir()
    (site.folder / "hidden").rename(site.inbox)
    announced += [(e["set"], e["station"], e["start"]) for e in site.once().of("set.ingested")]
    assert len(announced) == len(set(announced))
    assert site.timesteps() == len(spam) + len(phoenix)
    assert np.array_equal(matrix(site.read("0412")), np.concatenate(spam))
    assert np.array_equal(
        site.read("10431").channels["E1"], np.concatenate([joined(d, "E1") for d in phoenix])
    )
    assert command("verify", site.archive).code == 0
    return {"kills": kills, "sets": site.timesteps(), **tally}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    with tempfile.TemporaryDirectory() as folder:
        print(soak(Site(Path(folder)), **vars(parser.parse_args())))
