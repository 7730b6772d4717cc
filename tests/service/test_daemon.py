"""The daemon's life under systemd: start, reload, watchdog and stop."""

import os
import signal
import socket

import pytest

from tests.harness import until, with_faults
from tests.samples import write_spam


class NotifySocket:
    def __init__(self, address):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(address.replace("@", "\0"))
        self.socket.settimeout(60)
        self.env = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}

    def until(self, start):
        while not (message := self.socket.recv(4096).decode()).startswith(start):
            pass
        return message

    def drain(self):
        self.socket.setblocking(False)
        messages = []
        try:
            while True:
                messages.append(self.socket.recv(4096).decode())
        except BlockingIOError:
            self.socket.settimeout(60)
            return messages


@pytest.fixture(params=["@", "/tmp/"], ids=["abstract", "path"])
def systemd(request):
    address = f"{request.param}ingestd-test-{os.getpid()}"
    listener = NotifySocket(address)
    yield listener
    listener.socket.close()
    if os.path.exists(address):
        os.unlink(address)


def test_readiness_status_reload_and_stopping(site, systemd):
    daemon = site.start(systemd.env, ready=False)
    systemd.until("READY=1")
    systemd.until("WATCHDOG=1")
    write_spam(site.inbox)
    systemd.until("STATUS=1 sets stored")

    good = site.config.read_text()
    site.config.write_text(good + "[qc]\nflat_secs = 1\n")
    daemon.process.send_signal(signal.SIGHUP)
    assert "MONOTONIC_USEC=" in systemd.until("RELOADING=1")
    systemd.until("READY=1")
    assert "qc.flat_seconds" in daemon.wait("daemon.reload_failed")["remedy"]
    write_spam(site.inbox, 2)
    daemon.wait("set.ingested", 2)

    site.configure(
        inbox={"paths": [site.inbox, site.folder / "new"]}, stations={"0007": {"name": "seven"}}
    )
    write_spam(site.folder / "new", site="0007")
    systemd.drain()
    daemon.process.send_signal(signal.SIGHUP)
    daemon.wait("set.ingested", station="seven")
    systemd.drain()
    daemon.process.send_signal(signal.SIGINT)
    systemd.until("STOPPING=1")
    assert daemon.end() == 0
    assert not daemon.of("set.duplicate")


@pytest.mark.parametrize("systemd", ["@"], indirect=True)
def test_the_watchdog_is_set_off_when_a_worker_hangs(site, systemd):
    daemon = site.start({**systemd.env, **with_faults(HANG_ON=".RAW")})
    systemd.until("WATCHDOG=1")
    write_spam(site.inbox)
    daemon.wait("daemon.stalled")
    systemd.until("WATCHDOG=trigger")
    daemon.rounds(5)
    assert "WATCHDOG=1" not in systemd.drain()


def test_a_stop_in_the_middle_of_a_set_rolls_it_back(site):
    write_spam(site.inbox, 0)
    site.once()
    before = site.contents()
    write_spam(site.inbox, 2, seconds=20_000)
    daemon = site.start()
    until(lambda: site.files()[0].stat().st_size > 1e6)
    daemon.stop()
    assert site.contents() == before or daemon.of("set.ingested")
    site.once()
    assert site.timesteps() == 2
