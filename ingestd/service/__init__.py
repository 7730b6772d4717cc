"""The daemon: its tasks, ledger, events and health. The only asynchronous code."""

from ingestd.service.daemon import run_daemon
from ingestd.service.health import Status, Verdict, assess_status, subject_of, systemd
from ingestd.service.once import PassResult, run_once
from ingestd.service.state import (
    EVENTS,
    Request,
    emit,
    events_handled_by,
    log_as_json,
    submit_request,
)
from ingestd.service.upkeep import apply_retention

__all__ = [
    "EVENTS",
    "PassResult",
    "Request",
    "Status",
    "Verdict",
    "apply_retention",
    "assess_status",
    "emit",
    "events_handled_by",
    "log_as_json",
    "run_daemon",
    "run_once",
    "subject_of",
    "submit_request",
    "systemd",
]
