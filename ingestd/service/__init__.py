"""The daemon: its tasks, ledger, events and health. The only asynchronous code."""

from ingestd.service.daemon import run_daemon
from ingestd.service.health import Status, Verdict, assess_status, subject_of, systemd
from ingestd.service.once import run_once
from ingestd.service.state import Request, emit, submit_request
from ingestd.service.upkeep import apply_retention

__all__ = [
    "Request",
    "Status",
    "Verdict",
    "apply_retention",
    "assess_status",
    "emit",
    "run_daemon",
    "run_once",
    "subject_of",
    "submit_request",
    "systemd",
]
