"""`ingestd run` and `ingestd once`."""

import faulthandler
import os
import signal
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ingestd.cli.options import config_options
from ingestd.cli.output import progress_bar
from ingestd.config import Config, ConfigSource
from ingestd.errors import ArchiveBusyError, ConfigError
from ingestd.text import printable

if TYPE_CHECKING:
    from ingestd.service import Request


@click.command()
@config_options
def run(source: ConfigSource) -> None:
    """Watch the inboxes, and store what arrives.

    SIGTERM and SIGINT stop the daemon cleanly. SIGHUP reloads the configuration.
    """
    # These stand until the event loop takes over; before that, nothing needs finishing.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    with suppress(OSError, ValueError):
        faulthandler.enable()  # the watchdog's SIGABRT then shows where each thread was
    from ingestd.cli.terminal import showing_events

    with showing_events(every_event=True):
        _run(source)


def _run(source: ConfigSource) -> None:
    from ingestd.service import emit, run_daemon, systemd

    try:
        run_daemon(source)
    except ConfigError as error:
        emit("daemon.failed", reason=error.cause, remedy=error.remedy, traceback=None)
        # systemd does not restart after code 2, and an archive is often busy only for a while.
        sys.exit(1 if isinstance(error, ArchiveBusyError) and systemd.is_supervised() else 2)
    except Exception as error:  # noqa: BLE001 (operators alert on events, not on tracebacks)
        trace = None if isinstance(error, OSError) else traceback.format_exc()
        emit("daemon.failed", reason=str(error), traceback=trace)
        sys.exit(1)


@click.command()
@config_options
def once(source: ConfigSource) -> None:
    """Store what is in the inboxes now, and exit.

    Calibrations are not waited for, unless the policy is "require".
    """
    config = source.load()
    if not config.inbox.create and not any(map(os.path.lexists, config.inbox.paths)):
        path = printable(config.inbox.paths[0])
        raise ConfigError("there is no such inbox", "Check the path.", path=path)
    store_once(config, source.file)


def store_once(config: Config, config_file: Path | None, request: "Request | None" = None) -> None:
    from ingestd.cli.terminal import showing_events
    from ingestd.service import run_once

    with showing_events(every_event=False) as tally:
        with progress_bar("Waiting for the files to settle") as progress:

            def expect(size: int) -> None:
                progress.describe("Storing")
                progress.expect(size)

            tally.on_set = lambda count: progress.describe(f"Storing: {count} done")
            result = run_once(config, config_file, request, progress.advance, expect)
        tally.print_summary(config.root, result)
    sys.exit(0 if result == "all well" else 1)
