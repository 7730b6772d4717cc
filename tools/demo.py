"""Runs the daemon on simulated stations, until it has caught a change in the ground."""

import json
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

START = 1_715_947_200
WINDOWS, WINDOW_SECONDS, CHANGED_WINDOWS = 16, 300, 4
CONFIG = f"""\
inbox = {{ paths = ["inbox"], settle_seconds = 0.2 }}
archive = {{ path = "archive" }}
health = {{ disk_low = 0 }}
soundings = {{ window_seconds = {WINDOW_SECONDS} }}
stations."10431" = {{ name = "slope", remote = "10432" }}
stations."10432" = {{ name = "valley" }}
"""


def ingestd(*arguments, **options):
    print("\n$ ingestd", *arguments, flush=True)
    return subprocess.Popen([sys.executable, "-m", "ingestd", *map(str, arguments)], **options)


def follow(daemon, is_last):
    """Shows the events, and returns the last."""
    for line in daemon.stderr:
        event = json.loads(line)
        subject = event.get("calibration") or f"{event.get('station', '')} {event.get('start', '')}"
        if event["level"] != "info" or event.get("station") != "valley":
            print(f"  {event['level']:<8}{event['event']:<20}{subject}", event.get("reason", ""))
        if is_last(event):
            return event
    sys.exit("The daemon ended too soon.")


def at(window):
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(START + window * WINDOW_SECONDS))


def start_stations(inbox):
    """Returns once both have begun, or the daemon would warn that one is set up in vain."""
    stations = ingestd(
        *("simulate", inbox, "--instrument", "phoenix-binary", "--remote", "--start", at(0)),
        *("--intervals", WINDOWS, "--seconds", WINDOW_SECONDS, "--every", 0.3),
        *("--phoenix-rate", 30, "--burst-rate", 0, "--earth", "100:1500,20:2000,300"),
        *("--change", "100:1500,16:2000,300", "--change-at", at(WINDOWS - CHANGED_WINDOWS)),
    )
    while stations.poll() is None and not any(inbox.rglob("*_00000002.td_30")):
        time.sleep(0.05)
    return stations


def watch(daemon):
    seen = {}

    def has_all(event):
        seen[event["event"], event.get("remote") and event["start"]] = event
        return {("sounding.changed", None), ("sounding.stored", at(WINDOWS - 1))} <= seen.keys()

    follow(daemon, has_all)
    return seen["sounding.changed", None]


def main(folder):
    if folder.exists():
        if not (folder / ".demo").exists():
            sys.exit(f"{folder} was not made by this demo, so it is left alone.")
        shutil.rmtree(folder)
    (folder / "inbox").mkdir(parents=True)
    (folder / ".demo").touch()
    (folder / "config.toml").write_text(CONFIG)
    archive, page = folder / "archive", folder / "report.html"
    with (
        start_stations(folder / "inbox"),
        ingestd("run", "--config", folder / "config.toml", stderr=subprocess.PIPE) as daemon,
    ):
        deadline = threading.Timer(150, daemon.terminate)
        deadline.start()
        try:
            change = watch(daemon)
            calls = ("ls", archive), ("verify", archive), ("report", archive, "-o", page)
            failed = any(ingestd(*call).wait() for call in calls)
        finally:
            deadline.cancel()
            daemon.terminate()
            daemon.communicate()
    print(f"\nAt station {change['station']}:\n  {change['reason']}.")
    print(f"The report is {page.absolute()}")
    return daemon.returncode or failed


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
