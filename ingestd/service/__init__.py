"""The daemon: its tasks, ledger, events and health. The only asynchronous code."""

from ingestd.service.after_correction import announce_correction, catch_up
from ingestd.service.daemon import run_daemon
from ingestd.service.health import Status, Verdict, assess_status, subject_of, systemd
from ingestd.service.once import PassResult, run_once
from ingestd.service.state import (
    EVENTS,
    Commands,
    Request,
    emit,
    events_handled_by,
    log_as_json,
    submit_request,
)
from ingestd.service.upkeep import apply_retention

__all__ = [
    "EVENTS",
    "Commands",
    "PassResult",
    "Request",
    "Status",
    "Verdict",
    "announce_correction",
    "apply_retention",
    "assess_status",
    "catch_up",
    "emit",
    "events_handled_by",
    "log_as_json",
    "run_daemon",
    "run_once",
    "subject_of",
    "submit_request",
    "systemd",
]
