"""What an operator sees: status, heartbeats, silent stations, metrics, and the journal."""

import json
import os
import re
import signal
import socket
import subprocess
import tempfile
from contextlib import closing, suppress
from http.client import HTTPConnection

import pytest
from prometheus_client.parser import text_string_to_metric_families

from ingestd.config.schema import Config
from ingestd.service.ingest.stations import Arrivals
from tests.archive.integrity.test_verify import damage_chunk
from tests.harness import INGESTD, command, needs, until
from tests.samples import document, put, write_calibrations, write_phoenix, write_spam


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


@pytest.mark.parametrize("has_daemon", [False, True])
def test_damage_that_verify_finds_is_critical_until_it_is_mended(site, has_daemon):
    metrics = site.folder / "ingestd.prom"
    site.configure(health={"metrics_file": metrics})
    write_spam(site.inbox)
    site.once()
    ((path, sound),) = site.contents().items()
    damage_chunk(path, key=0)
    if has_daemon:
        site.start()
    assert command("verify", site.folder).code == 1
    assert site.run("status").code == 2
    until(lambda: "archive.damaged" in metrics.read_text())
    if not has_daemon:
        site.once()
        assert (site.run("verify", "--quick").code, site.run("status").code) == (0, 2)
    path.write_bytes(sound)
    if not has_daemon:
        site.run("verify")
    until(lambda: site.run("status").code == 0 and "archive.damaged" not in metrics.read_text())


def test_no_single_run_makes_a_dead_daemon_look_alive(site):
    def heartbeat():
        return re.search(r"^ingestd_heartbeat.*", metrics.read_text(), re.MULTILINE)[0]

    metrics = site.folder / "ingestd.prom"
    site.configure(health={"metrics_file": metrics})
    site.start().end(signal.SIGKILL)
    last = heartbeat()
    for call in ["retry", "--all"], ["once"], ["repair"]:
        site.run(*call)
        assert (site.run("status").code, heartbeat()) == (2, last)
    site.start().stop()
    site.run("retry", "--all")
    assert site.run("status").code == 2
    site.once()
    assert site.run("status").code == 0


def test_missing_calibrations_are_a_warning_for_as_long_as_they_are_missing(site):
    site.configure(calibration={"policy": "wait"})
    write_phoenix(site.inbox)
    site.once()
    site.delete_ledger()
    site.once()
    assert (site.run("status").code, site.alerts()) == (1, ["calibration.missing"])
    write_calibrations(site.inbox)
    site.once()
    assert site.run("status").code == 0
    command("withdraw", site.archive, "--calibration", "coil:53880", "--reason", "x")
    assert site.run("status").code == 1


def test_two_serials_with_one_name_and_two_limits_have_one_alert(site):
    limits = {"0412": 0.2, "0413": 1000}
    site.configure(
        stations={k: {"name": "ridge", "silent_after_seconds": s} for k, s in limits.items()}
    )
    write_spam(site.inbox, site="0413")
    write_spam(site.inbox, 2)
    daemon = site.start()
    daemon.wait("station.silent", station="ridge")
    daemon.rounds(15)
    assert (len(daemon.of("station.silent")), daemon.of("alert.cleared")) == (1, [])


def test_a_bar_in_a_name_is_no_performance_data(site):
    put(site.inbox / "a|b.ts.json", "bad")
    site.once(code=1)
    assert site.run("status").out.count("|") == 1


@needs("prometheus-node-exporter")
@pytest.mark.skipif(os.geteuid() != 0, reason="only root can start it as another user")
def test_a_node_exporter_under_another_user_serves_the_metrics(site):
    def scrape():
        with (
            suppress(OSError),
            closing(HTTPConnection("127.0.0.1", port, timeout=10)) as connection,
        ):
            connection.request("GET", "/metrics")
            return connection.getresponse().read().decode()

    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        os.chmod(folder, 0o755)
        site.configure(health={"metrics_file": f"{folder}/ingestd.prom"})
        write_spam(site.inbox)
        subprocess.run([*INGESTD, "once", "-c", site.config], umask=0o027, capture_output=True)
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        flags = [
            "--collector.disable-defaults",
            "--collector.textfile",
            f"--collector.textfile.directory={folder}",
            f"--web.listen-address=127.0.0.1:{port}",
        ]
        with subprocess.Popen(
            ["prometheus-node-exporter", *flags],
            user=65534,
            group=65534,
            extra_groups=[],
            stderr=subprocess.DEVNULL,
        ) as exporter:
            try:
                assert "node_textfile_scrape_error 0" in until(scrape)
                site.files()[0].unlink()
                site.empty_inbox()
                site.once()
                assert 'event="archive.missing"' in scrape()
            finally:
                exporter.terminate()
