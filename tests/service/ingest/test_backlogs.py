"""Shared commits and the helper process must change nothing but the time."""

import itertools
import os
import shutil
import signal

import numpy as np
import pytest

from tests.harness import Site, until, with_faults
from tests.samples import block, document, edit, write_phoenix, write_spam
from tests.soak import children_of

needs_two_cores = pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="there is one core")


def said(result):
    varying = ("timestamp", "seconds", "file", "previous", "remedy")
    events = ({k: v for k, v in event.items() if k not in varying} for event in result.events)
    return sorted(map(str, events))


def write_mixed(inbox):
    """A gap, a flat file, a copy, an overlap, an excerpt, a rival, a new month and a bad file."""
    for offset in (0, 2, 4, 200, 204, 206, 210, 212, 40 * 86400, 40 * 86400 + 2):
        write_spam(inbox, offset)
    write_spam(inbox, 202, samples=np.ones((500, 4)))
    write_spam(inbox / "again", 204)
    write_spam(inbox, 207, seconds=3)
    write_spam(inbox, 215, samples=write_spam(inbox, 214).samples[250:])
    for number in range(7):
        path = write_phoenix(inbox, document([block(2 * number)]))
        if number == 4:
            edit(path, '"H1": [', '"H1": [x')


def test_shared_commits_store_and_say_what_single_ones_do(site, monkeypatch):
    write_mixed(site.inbox)
    together = site.once(code=1)
    alone = Site(site.folder / "alone")
    alone.configure(inbox={"paths": [site.inbox]})
    monkeypatch.setattr("ingestd.service.ingest.backlog._MOST_SETS_TOGETHER", 1)
    assert said(alone.once(code=1)) == said(together)
    assert {"qc.gap", "qc.flat", "qc.overlap", "set.rejected"} <= set(together.warnings)
    assert site.meaning() == alone.meaning()
    gaps = [[m.gap_before_seconds for m in each.metadata("0412")] for each in (site, alone)]
    assert gaps[0] == gaps[1]
    site.assert_intact()


def test_sets_share_a_commit_and_none_is_announced_before_it(site):
    for offset in (0, 2, 10, 12):
        write_spam(site.inbox, offset)
    write_spam(site.inbox, 4, samples=np.ones((500, 4)))
    for step in itertools.count(1):
        shutil.rmtree(site.archive, ignore_errors=True)
        faults = with_faults(KILL_IN=site.archive / "0412", KILL_AT_STEP=step)
        killed = site.start(faults, name="once", ready=False)
        assert (killed.end(), killed.of("set.ingested")) == (-signal.SIGKILL, [])
        if site.files():
            break
    assert (stored := site.timesteps()) > 1
    after = site.once()
    assert (len(after.of("set.duplicate")), site.timesteps()) == (stored, 5)
    assert (after.warnings, after.of("qc.gap_filled")) == (["qc.flat"] * 4 + ["qc.gap"], [])
    assert site.alerts() == ["qc.gap"]


def test_a_crash_amid_the_announcements_loses_none_of_the_rest(site):
    for offset in (0, 2, 10):
        write_spam(site.inbox, offset)
    killed = site.start(with_faults(KILL_AFTER_LOGGING="set.ingested"), name="once", ready=False)
    assert (killed.end(), site.timesteps() > 1) == (-signal.SIGKILL, True)
    assert site.once().warnings == ["qc.gap"]


def test_a_file_that_is_slow_to_examine_holds_up_no_other(site):
    write_spam(site.inbox, 0, site="0001")
    slow = write_spam(site.inbox, seconds=2000, site="0002").raw
    for offset in (2, 4):
        write_spam(site.inbox, offset, site="0001")
    daemon = site.start(with_faults(HANG_ON=slow.name))
    daemon.wait("set.ingested", 3, station="0001")
    assert daemon.warnings == []


def test_a_shared_commit_keeps_to_the_size_of_a_file(site):
    site.configure(archive={"max_file_size": "1 MiB"})
    for number in range(8):
        write_spam(site.inbox, 100 * number, seconds=100)
    assert len(site.once().of("archive.rolled")) == len(site.files()) - 1 > 1
    assert max(path.stat().st_size for path in site.files()) < 1.05 * 2**20


def test_a_rename_of_small_sets_keeps_to_it_too(site):
    site.configure(archive={"max_file_size": "1 MiB"})
    for number in range(70):
        write_spam(site.inbox, 2 * number, rate=10)
    site.once()
    site.configure(archive={"max_file_size": "500 kB"}, stations={"0412": {"name": "north"}})
    assert site.run("amend").code == 0
    assert max(path.stat().st_size for path in site.files()) < 750_000


def write_deep(inbox):
    for name in ("0001", "0002", "0003", "0004"):
        for number in range(30):
            write_spam(inbox / name, 2 * number, rate=10, site=name)


@needs_two_cores
@pytest.mark.slow
@pytest.mark.parametrize("fate", ["left alone", "killed", "stopped with the daemon"])
def test_a_helper_stores_each_set_once_whatever_becomes_of_it(site, fate):
    site.configure(inbox={"settle_seconds": 0})
    write_deep(site.inbox)
    daemon = site.start()
    (helper,) = until(lambda: children_of(daemon.process.pid))
    if fate == "killed":
        os.kill(helper, signal.SIGKILL)
        assert "helper process died" in daemon.wait("set.warning")["reason"]
    if fate == "stopped with the daemon":
        daemon.wait("set.ingested")
        daemon.stop()
        assert len(daemon.of("set.ingested")) == site.timesteps()
        assert not os.path.exists(f"/proc/{helper}")
        assert not site.once().of("archive.recovered")
    else:
        daemon.wait("set.ingested", 120)
        until(lambda: not children_of(daemon.process.pid))
        # The daemon has learnt of the helper's files, whatever the station is called by now.
        site.configure(stations={f"000{n}": {"name": f"new{n}"} for n in range(1, 5)})
        daemon.process.send_signal(signal.SIGHUP)
        daemon.wait("daemon.reloaded")
        write_deep(site.inbox / "again")
        daemon.wait("set.duplicate", 120)
        assert set(daemon.warnings) <= {"set.warning", "settings.differ"}
    assert site.timesteps() == 120
