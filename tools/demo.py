"""Runs the daemon on a simulated station, then lists and verifies the archive."""

import json
import shutil
import subprocess
import sys
import threading
from pathlib import Path

INTERVALS = 4
SETS = 2 * INTERVALS  # at two rates


def ingestd(*arguments, **options):
    print("\n$ ingestd", *arguments, flush=True)
    return subprocess.Popen([sys.executable, "-m", "ingestd", *map(str, arguments)], **options)


def follow(daemon, name, count):
    for line in daemon.stderr:
        event = json.loads(line)
        subject = event.get("calibration") or Path(event.get("set", "")).name
        print(f"  {event['level']:<8}{event['event']:<20}{subject}", event.get("reason", ""))
        count -= event["event"] == name
        if not count:
            return
    sys.exit(f"The daemon ended before {name}.")


def main(folder):
    inbox, archive = folder / "inbox", folder / "archive"
    if folder.exists():
        if not (folder / ".demo").exists():
            sys.exit(f"{folder} was not made by this demo, so it is left alone.")
        shutil.rmtree(folder)
    inbox.mkdir(parents=True)
    (folder / ".demo").touch()
    flags = ("--inbox", inbox, "--archive", archive, "--settle", 0.5)
    with ingestd("run", *flags, stderr=subprocess.PIPE) as daemon:
        deadline = threading.Timer(120, daemon.terminate)
        deadline.start()
        try:
            follow(daemon, "daemon.ready", 1)
            with ingestd("simulate", inbox, "--serial", 10555, "--intervals", 1):
                follow(daemon, "set.ingested", 3)  # an export at two rates, and SPAM
            growing = ("--instrument", "phoenix-binary", "--intervals", INTERVALS, "--every", 1)
            with ingestd("simulate", inbox, *growing):
                follow(daemon, "set.ingested", SETS)
        finally:
            deadline.cancel()
            daemon.terminate()
        follow(daemon, "daemon.stopped", 1)
    return daemon.returncode or ingestd("ls", archive).wait() or ingestd("verify", archive).wait()


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1])))
