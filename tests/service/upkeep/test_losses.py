"""Files and folders of the archive that go, are replaced or cannot be reached."""

import shutil
import subprocess
from pathlib import Path

import pytest

from ingestd.archive.layout.manifest import ROW
from ingestd.archive.layout.tsert import TsertFile
from tests.archive.atomic.test_disks import mounted
from tests.harness import AS_PLAIN_USER, INGESTD, Site, needs, until
from tests.samples import write_spam

pytestmark = pytest.mark.slow


def test_a_copy_restored_under_the_daemon_is_noticed_though_it_grows_again(site):
    site.configure(inbox={"scan_seconds": 1000})
    daemon = site.start()
    for number in range(7):
        if number == 3:
            ((path, last_night),) = site.contents().items()
        elif number == 5:
            path.write_bytes(last_night)
        write_spam(site.inbox, 2 * number)
        daemon.wait("set.ingested", start=f"2024-05-17T12:00:{2 * number:02}Z")
    assert "2 of the timesteps" in daemon.wait("archive.missing")["reason"]
    daemon.wait("alert.cleared", alert="archive.missing")
    assert site.timesteps() == 7


@needs("rsync")
def test_another_archive_copied_over_this_one_is_noticed(site):
    other = Site(site.folder / "other")
    for offset in (10, 12):
        write_spam(other.inbox, offset)
    other.once()
    write_spam(site.inbox)
    daemon = site.start()
    daemon.wait("set.ingested")
    subprocess.run(["rsync", "-a", f"{other.archive}/", site.archive], check=True)
    daemon.wait("archive.missing")
    until(lambda: site.timesteps() == 3)


@pytest.mark.parametrize("has_daemon", [False, True])
def test_a_file_lost_after_its_sources_stays_critical_until_that_is_accepted(site, has_daemon):
    site.configure(housekeeping={"sources": "delete"})
    write_spam(site.inbox)
    site.once()
    daemon = has_daemon and site.start()
    site.files()[0].unlink()
    until(lambda: "archive.missing" in site.run("status").out)
    event = daemon.wait("archive.missing") if daemon else site.once().one("archive.missing")
    assert "2024-05-17T12:00:00Z" in event["reason"]
    assert ("LOST" in site.run("repair").out, site.run("status").code) == (True, 2)
    site.run("repair", "--accept-loss")
    assert site.run("status").code == 0


def test_a_restore_that_takes_back_only_a_correction_is_noticed(site):
    write_spam(site.inbox)
    site.once()
    ((path, before),) = site.contents().items()
    site.configure(stations={"0412": {"channels": {"Ex": {"dipole_m": 9}}}})
    site.run("amend")
    path.write_bytes(before)
    assert "corrections" in site.once().one("archive.missing")["reason"]


@pytest.mark.parametrize("fate", ["moved", "restored", "hidden by a mount"])
def test_without_its_archive_the_daemon_waits_and_deletes_nothing(site, fate):
    site.configure(housekeeping={"sources": "delete"})
    daemon, away = site.start(), site.folder / "away"
    write_spam(site.inbox)
    daemon.wait("source.deleted", 2)

    def wait_in_vain():
        made = write_spam(site.inbox, 2)
        daemon.wait("archive.unavailable")
        daemon.rounds(8)
        assert (made.raw.exists(), list(site.archive.glob("*"))) == (True, [])

    if fate == "hidden by a mount":
        with mounted(site.archive, "-t", "tmpfs", "tmpfs"):
            wait_in_vain()
    else:
        site.archive.rename(away)
        wait_in_vain()
        (away if fate == "moved" else shutil.copytree(away, site.folder / "new")).rename(
            site.archive
        )
    daemon.wait("source.deleted", 4)
    assert (site.timesteps(), site.run("once").code, daemon.of("archive.missing")) == (2, 2, [])


@pytest.mark.parametrize("knows_by", ["setting", "systemd"])
def test_no_second_archive_is_begun_at_a_start(site, knows_by):
    env = {"STATE_DIRECTORY": str(site.folder)} if knows_by == "systemd" else {}
    site.start(env).stop()
    site.archive.rename(site.folder / "away")
    site.configure(archive={"create": knows_by != "setting"})
    daemon = site.start(env, ready=False)
    assert (daemon.end(), daemon.events[0]["event"]) == (1, "archive.unavailable")
    assert not site.archive.exists()


def test_a_link_to_another_disk_is_followed_everywhere_and_missed_when_broken(site):
    write_spam(site.inbox)
    site.once()
    (site.archive / "0412").rename(disk := site.folder / "disk")
    (site.archive / "0412").symlink_to(disk)
    (site.archive / "loop").symlink_to(site.archive)
    write_spam(site.inbox, 2)
    assert site.once().warnings == []
    assert (site.timesteps(), site.run("verify").out[:20]) == (2, "1 files, 2 timesteps")
    disk.rename(site.folder / "unmounted")
    write_spam(site.inbox, site="0413")
    result = site.once(code=1)
    assert (result.warnings, len(result.of("set.ingested"))) == (["archive.unreadable"], 1)
    assert (site.run("verify").code, site.run("ls").code, site.run("status").code) == (1, 1, 2)


def test_an_unreadable_folder_stops_no_other_station(site):
    write_spam(site.inbox)
    site.once()
    (site.archive / "0412").chmod(0)
    write_spam(site.inbox, 2)
    write_spam(site.inbox, site="0413")
    daemon = site.start(prefix=AS_PLAIN_USER)
    daemon.wait("archive.unreadable")
    daemon.wait("set.ingested", station="0413")
    listed = subprocess.run([*AS_PLAIN_USER, *INGESTD, "ls", site.archive], capture_output=True)
    assert (listed.returncode, b"0413" in listed.stdout) == (1, True)
    (site.archive / "0412").chmod(0o755)
    daemon.wait("set.ingested", station="0412")
    daemon.wait("alert.cleared", alert="archive.unreadable")
    assert not daemon.of("archive.missing")


def test_an_idle_daemon_opens_no_source_and_reads_no_manifest(site):
    def bytes_read():
        return int(Path(f"/proc/{daemon.process.pid}/io").read_text().split()[1])

    for number in range(30):
        write_spam(site.inbox, 2 * number)
    site.once()
    daemon = site.start()
    daemon.rounds(20)
    before = bytes_read()
    daemon.rounds(20)
    assert bytes_read() - before < 30 * ROW.itemsize


def test_an_archive_that_was_moved_is_not_read_through_again(site, monkeypatch):
    for number in range(30):
        write_spam(site.inbox, 2 * number)
    site.once()
    moved, read, metadata = site.archive.rename(site.folder / "moved"), [], TsertFile.metadata
    monkeypatch.setattr(TsertFile, "metadata", lambda *given: read.append(1) or metadata(*given))
    assert site.run("once", "--archive", moved, "--settle", 0).warnings == []
    assert len(read) <= 2


def test_a_rename_that_is_taken_back_between_two_runs_is_no_loss(site):
    write_spam(site.inbox)
    site.once()
    for name in ("north", "0412"):
        site.configure(stations={"0412": {"name": name}})
        assert site.run("amend").code == 0
    assert site.once().warnings == []
