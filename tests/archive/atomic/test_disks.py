"""Disks that are full, read-only or failing; and other programs in the archive."""

import os
import resource
import subprocess
import sys
import threading
from contextlib import contextmanager

import numpy as np
import pytest

from ingestd.archive.transaction import creating
from tests.harness import INGESTD, command, until, with_faults
from tests.samples import matrix, put, write_spam


@contextmanager
def mounted(folder, *arguments):
    if subprocess.run(["mount", *map(str, arguments), folder], capture_output=True).returncode:
        pytest.skip("this user cannot mount")
    try:
        yield
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


def assert_harmless_and_heals(site, daemon, fault):
    made = [write_spam(site.inbox, 0)]
    daemon.wait("set.ingested")
    before = site.contents()
    with fault:
        made.append(write_spam(site.inbox, 2, seconds=300))
        assert daemon.wait("set.retry", 3)["retry_seconds"] == 0.2
        assert site.timesteps() == 1
        # Between attempts, byte for byte; but a journal that cannot be removed keeps its tail.
        until(lambda: site.contents() == before or list(site.archive.rglob("*.journal")))
    daemon.wait("set.ingested", 2)
    daemon.wait("alert.cleared", alert="set.retry")
    daemon.stop()
    assert not daemon.of("set.rejected")
    assert np.array_equal(matrix(site.read("0412")), np.concatenate([m.samples for m in made]))
    site.assert_intact()


def test_a_full_disk(site):
    @contextmanager
    def filled():
        status = os.statvfs(site.archive)
        filler = put(site.archive / "filler", bytes(status.f_bavail * status.f_frsize - 100_000))
        yield
        filler.unlink()

    site.archive.mkdir()
    with mounted(site.archive, "-t", "tmpfs", "-o", "size=8m", "tmpfs"):
        assert_harmless_and_heals(site, site.start(), filled())


def test_starting_on_a_disk_with_no_byte_free(site):
    site.archive.mkdir()
    with mounted(site.archive, "-t", "tmpfs", "-o", "size=2m", "tmpfs"):
        filler = put(site.archive / "filler", bytes(2 << 20))
        write_spam(site.inbox)
        daemon = site.start()
        daemon.wait("set.retry")
        filler.unlink()
        daemon.wait("set.ingested")
        daemon.wait("alert.cleared", task="ledger")
        daemon.stop()
        site.assert_intact()


def test_a_limit_on_file_size(site):
    @contextmanager
    def limited(pid):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (600_000, resource.RLIM_INFINITY))
        yield
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

    daemon = site.start()
    assert_harmless_and_heals(site, daemon, limited(daemon.process.pid))


def test_a_read_only_disk(site):
    folder = site.archive / "0412"
    assert_harmless_and_heals(site, site.start(), mounted(folder, "--bind", "-o", "ro", folder))


@pytest.mark.parametrize("call", ["pwrite", "fsync", "unlink"])
def test_an_io_error(site, call):
    @contextmanager
    def failing():
        flag.touch()
        yield
        flag.unlink()

    flag = site.folder / "failing"
    daemon = site.start(with_faults(FAIL_WHILE=flag, FAIL_CALL=call))
    assert_harmless_and_heals(site, daemon, failing())


def test_a_reader_that_keeps_a_file_open_neither_blocks_ingest_nor_sees_it_change(site):
    script = (
        "import h5py, sys; file = h5py.File(sys.argv[1]); print('open', flush=True); input();"
        "print(list(file['ERT_DATA']), file['ERT_DATA/0/base/block0_values'][:].sum(dtype=float))"
    )
    daemon, first = site.start(), write_spam(site.inbox, 0)
    path = daemon.wait("set.ingested")["file"]
    os.chmod(path, 0o640)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", script, path], **pipes) as reader:
        assert reader.stdout.readline() == "open\n"
        for offset in (2, 4):
            write_spam(site.inbox, offset)
        daemon.wait("set.ingested", 3)
        assert reader.communicate("\n")[0] == f"['0'] {first.samples.sum(dtype=float)}\n"
    assert (site.timesteps(), os.stat(path).st_mode & 0o777, daemon.warnings) == (3, 0o640, [])
    site.assert_intact()


def test_reading_and_verifying_beside_a_busy_daemon(site):
    made = [write_spam(site.inbox, 20 * n, 20).samples for n in range(40)]
    daemon = site.start()
    daemon.wait("set.ingested")
    with subprocess.Popen([*INGESTD, "verify", site.archive], stdout=subprocess.DEVNULL) as verify:
        archive, count = site.open(), 0
        while count < 40:
            seen = matrix(archive.read("0412"))
            count = len(seen) // 5000
            assert np.array_equal(seen, np.concatenate(made[:count]))
    assert verify.returncode == 0
    assert daemon.warnings == []


def test_a_second_daemon_is_refused(site):
    first = site.start()
    second = site.start(ready=False)
    assert second.end() == 2
    assert "already writing" in second.one("daemon.failed")["reason"]
    assert command("once", "--config", site.config).code == 2
    write_spam(site.inbox)
    first.wait("set.ingested")


def test_no_thread_is_started_while_hdf5_writes(tmp_path, monkeypatch):
    """It could wait for h5py's lock in the garbage collector, while h5py waits for it to start."""
    with creating(tmp_path / "a.h5") as tsert, monkeypatch.context() as patch:
        patch.delattr(threading.Thread, "start")
        tsert.h5["large"] = np.ones(2 << 20)
    assert (tmp_path / "a.h5").stat().st_size > 16 << 20
