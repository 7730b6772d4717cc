"""A server whose clock is unset or jumps, through libfaketime; and one that keeps restarting."""

import json
import signal
import subprocess
import time
from contextlib import closing

import numpy as np
import pytest

from ingestd.service.ingest.stations import Arrivals
from ingestd.service.state import Ledger, LedgerTable, server_clock
from tests.harness import INGESTD, needs, with_clock
from tests.samples import START, put, write_phoenix, write_spam

pytestmark = pytest.mark.slow
NOW = int(time.time())
ROLLOVER = 1024 * 7 * 86400


@pytest.fixture
def clock(site):
    def shift(seconds):
        put(site.folder / "next", f"{seconds:+}").replace(site.folder / "clock")
        return with_clock(site.folder / "clock")

    return shift


def store_three_months(site):
    for days in (70, 35, 0):
        write_spam(site.inbox, NOW - START - 60 - days * 86400)
    site.configure(retention={"max_age_days": 730, "keep_recent_days": 0})
    site.once()
    return site.files()


@needs("faketime")
@pytest.mark.parametrize("when", ["running", "stopped", "stopped, with no ledger"])
def test_a_jump_of_1024_weeks_deletes_nothing(site, clock, when):
    files = store_three_months(site)
    if "ledger" in when:
        site.delete_ledger()
    daemon = site.start(clock(0 if when == "running" else ROLLOVER))
    clock(ROLLOVER)
    assert "clock" in daemon.wait("retention.held")["reason"]
    clock(0)
    daemon.wait("alert.cleared", alert="retention.held")
    assert (site.files(), daemon.of("station.silent")) == (files, [])


@needs("faketime")
@pytest.mark.parametrize(
    "jump", [ROLLOVER, -3 * 365 * 86400, 1000 - NOW], ids=["ahead", "back", "1970"]
)
def test_no_deadline_cadence_or_alert_follows_a_jump(site, clock, jump):
    site.configure(
        stations={"0412": {"silent_after_seconds": 3600}},
        calibration={"policy": "wait", "wait_seconds": 3600},
    )
    write_spam(site.inbox, NOW - START - 60, samples=np.ones((500, 4)))
    write_phoenix(site.inbox)
    daemon = site.start(env := clock(0))
    daemon.wait("qc.flat", 4)
    clock(jump)
    daemon.wait("clock.wrong")
    daemon.stop()
    daemon = site.start(env)
    write_spam(site.inbox, NOW - START - 58, samples=np.ones((500, 4)))
    daemon.wait("set.ingested")
    daemon.rounds()
    assert (daemon.warnings, len(daemon.of("set.ingested"))) == ([], 1)
    status = subprocess.run(
        [*INGESTD, "status", site.archive, "--json"], env=env, capture_output=True
    )
    report = json.loads(status.stdout)
    assert (report["status"], 0 < report["stations"][0]["lag_seconds"] < 3600) == ("WARNING", True)
    assert {each["event"] for each in report["alerts"]} == {"clock.wrong", "qc.flat"}
    clock(0)
    daemon.wait("alert.cleared", alert="clock.wrong")
    daemon.stop()
    with closing(Ledger(site.archive)) as ledger:
        assert max(LedgerTable(ledger, "stations", Arrivals)["0412"].pauses, default=0) < 3600


@needs("faketime")
def test_a_first_boot_at_1970_is_lived_down(site, clock):
    site.configure(stations={"0412": {"silent_after_seconds": 3600}})
    write_spam(site.inbox, NOW - START - 60)
    daemon = site.start(clock(1000 - NOW))
    daemon.wait("set.ingested")
    clock(0)
    daemon.wait("alert.cleared", alert="clock.wrong")
    daemon.rounds()
    assert (daemon.warnings, site.run("status").code) == (["clock.wrong"], 0)


@pytest.mark.parametrize(("days", "is_believed"), [(3, True), (200, False)])
def test_after_a_long_time_switched_off_a_fresh_recording_bears_the_clock_out(
    site, monkeypatch, days, is_believed
):
    for offset in (0, NOW - START - 60):
        write_spam(site.inbox, offset)
    site.once()
    real = time.time
    monkeypatch.setattr(server_clock, "boot_id", lambda: "another")
    monkeypatch.setattr(time, "time", lambda: real() + days * 86400)
    site.configure(retention={"max_age_days": 365, "keep_recent_days": 0})
    assert bool(site.once(code=not is_believed).of("retention.dropped")) == is_believed
    write_spam(site.inbox, NOW - START + days * 86400 - 60)
    site.once()
    assert "2024-05" not in site.files()[0].name


def test_deadlines_run_on_across_restarts(site):
    site.configure(
        calibration={"policy": "wait", "wait_seconds": 4}, inbox={"incomplete_after_seconds": 4}
    )
    write_phoenix(site.inbox)
    write_spam(site.inbox).header.unlink()
    events = []
    while not {"set.ingested", "set.incomplete"} <= set(events):
        assert len(site.daemons) < 20
        daemon = site.start()
        daemon.rounds(4)
        daemon.end(signal.SIGKILL)
        events += [each["event"] for each in daemon.events]
    assert (len(site.daemons) > 1, events.count("set.incomplete")) == (True, 1)
