"""The daemon: its tasks, ledger, events and health. The only asynchronous code."""

from ingestd.service.after_correction import announce_correction, catch_up, publish_noted_damage
from ingestd.service.daemon import run_daemon
from ingestd.service.health import Status, Verdict, assess_status, subject_of, systemd
from ingestd.service.ingest import Plan, store_apart
from ingestd.service.once import PassResult, run_once
from ingestd.service.report import render_report
from ingestd.service.state import (
    EVENTS,
    Commands,
    Correction,
    Request,
    emit,
    events_handled_by,
    known_losses,
    log_as_json,
    states_in,
    still_lost,
    submit_request,
)
from ingestd.service.upkeep import apply_retention

__all__ = [
    "EVENTS",
    "Commands",
    "Correction",
    "PassResult",
    "Plan",
    "Request",
    "Status",
    "Verdict",
    "announce_correction",
    "apply_retention",
    "assess_status",
    "catch_up",
    "emit",
    "events_handled_by",
    "known_losses",
    "log_as_json",
    "publish_noted_damage",
    "render_report",
    "run_daemon",
    "run_once",
    "states_in",
    "still_lost",
    "store_apart",
    "subject_of",
    "submit_request",
    "systemd",
]
