"""What an operator sees: status, heartbeats, silent stations, metrics, and the journal."""

import json
import os
import signal
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ingestd.config.schema import Config
from ingestd.service.ingest.stations import Arrivals
from tests.harness import INGESTD, command, until
from tests.samples import document, put, write_phoenix, write_spam


def test_a_configured_station_is_silent_once_also_across_a_restart_and_resumes(site):
    write_spam(site.inbox, 0)
    site.once()
    site.configure(stations={"0412": {"silent_after_seconds": 0.5, "name": "ridge"}})
    again = site.start()
    again.wait("station.silent", station="ridge")
    until(lambda: site.run("status").code == 2)
    again.stop()
    third = site.start()
    third.rounds()
    assert third.warnings == []
    write_spam(site.inbox, 2)
    third.wait("station.resumed", station="ridge")


def test_a_station_that_never_delivers_is_silent(site):
    site.configure(stations={"10999": {"silent_after_seconds": 0.2}})
    site.start().wait("station.silent", station="10999", last_arrival=None)


def test_a_renamed_station_is_not_silent_under_its_old_name(site):
    write_spam(site.inbox)
    site.once()
    site.configure(stations={"0412": {"name": "north", "silent_after_seconds": 1e-6}})
    assert [event["station"] for event in site.once().of("station.silent")] == ["north"]


def test_the_cadence_is_learned(site):
    site.configure(health={"silent_min_seconds": 0, "silent_factor": 1.5})
    for number in range(3):
        write_spam(site.inbox / str(number), 0.4 * number, 0.4)
    assert "due within 1 s" in site.start().wait("station.silent")["reason"]


@pytest.mark.parametrize(("pauses", "hours"), [((), 3), ((86400,), 3), ((86400, 86400, 9e5), 72)])
def test_hourly_files_that_come_daily_are_a_habit_and_one_outage_is_not(pauses, hours):
    assert (
        Arrivals(None, "a", "a", 0, True, {"250": 3600}, pauses).allowed_silence("a", Config())
        == hours * 3600
    )


def test_a_standing_condition_is_logged_at_its_start_as_a_reminder_and_at_its_end(site):
    site.configure(health={"disk_low": "900 TiB", "reminder_seconds": 1})
    daemon = site.start()
    daemon.wait("disk.low", reminder=True)
    assert len(daemon.of("daemon.heartbeat")) > len(daemon.of("disk.low")) >= 2
    site.configure(health={"disk_low": 1})
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait("alert.cleared", alert="disk.low")


def test_heartbeat_status_and_metrics_tell_the_same_story(site):
    metrics = site.folder / "ingestd.prom"
    site.configure(health={"metrics_file": metrics})
    assert site.run("status").code == 3
    write_spam(site.inbox, 0)
    waiting = write_spam(site.inbox, 2)
    waiting.header.unlink()
    daemon = site.start()
    beat = daemon.wait(
        "daemon.heartbeat", 2, ingested=1, backlog=1, oldest_waiting=str(waiting.raw)
    )
    assert all(beat[name] for name in ("last_success", "scan_seconds", "free_bytes"))
    status = site.run("status")
    assert (status.code, status.out[:10]) == (0, "INGESTD OK")
    assert "no .XTRX or .XTR" in status.out

    bad = write_phoenix(site.inbox, document(data_units="nT"))
    daemon.wait("daemon.heartbeat", 2, alerts=1)
    status = site.run("status", "--json")
    report = status.json()
    assert (status.code, report["status"], report["daemon"]) == (2, "CRITICAL", "running")
    assert {row["set"]: row["state"] for row in report["sets"]} == {
        str(waiting.raw): "incomplete",
        str(bad): "rejected",
    }
    assert [(row["station"], row["last_data"], row["coverage"]) for row in report["stations"]] == [
        ("0412", "2024-05-17T12:00:02Z", 1)
    ]
    samples = [
        s for family in text_string_to_metric_families(metrics.read_text()) for s in family.samples
    ]
    values = {(s.name, s.labels.get("outcome") or s.labels.get("event")): s.value for s in samples}
    assert values["ingestd_sets_total", "ingested"] == values["ingestd_alerts", "set.rejected"] == 1

    assert site.run("retry", "--all").code == 0
    daemon.wait("set.rejected", 2)
    bad.unlink()
    daemon.wait("alert.cleared", alert="set.rejected")
    descriptors = [os.readlink(entry) for entry in os.scandir(f"/proc/{daemon.process.pid}/fd")]
    with open("/proc/net/unix") as table:
        local = {f"socket:[{line.split()[6]}]" for line in table}
    assert {name for name in descriptors if name.startswith("socket:")} <= local
    daemon.stop()
    assert "not running" in site.run("status").out
    assert command("status", "--no-such-flag").code == 3


def test_levels_become_priorities_only_on_the_journals_own_stream(site):
    put(site.inbox / "bad.ts.json", "bad")
    write_spam(site.inbox)
    with (site.folder / "journal").open("w+") as stream:
        status = os.fstat(stream.fileno())
        for identity in (f"{status.st_dev}:{status.st_ino}", "1:1"):
            env = {**os.environ, "JOURNAL_STREAM": identity}
            subprocess.run([*INGESTD, "once", "--config", site.config], stderr=stream, env=env)
        stream.seek(0)
        *journalled, plain = stream.read().splitlines()
    assert {(line[:3], json.loads(line[3:])["level"]) for line in journalled} == {
        ("<3>", "error"),
        ("<6>", "info"),
    }
    assert json.loads(plain)["event"] == "set.rejected"
