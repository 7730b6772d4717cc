"""What the daemon remembers and tells: its ledger, events, alerts and status file."""

from ingestd.service.state import requests
from ingestd.service.state.activity import Activity, Wakeup
from ingestd.service.state.alerts import Alert, Alerts
from ingestd.service.state.events import EVENTS, emit, events_handled_by, log_as_json
from ingestd.service.state.ledger import Done, Ledger, LedgerTable, Receipt
from ingestd.service.state.remedies import Commands
from ingestd.service.state.requests import Request, submit_request
from ingestd.service.state.status_file import (
    DaemonState,
    OpenAlert,
    StationClock,
    WaitingSet,
    read_status_file,
    write_status_file,
)

__all__ = [
    "EVENTS",
    "Activity",
    "Alert",
    "Alerts",
    "Commands",
    "DaemonState",
    "Done",
    "Ledger",
    "LedgerTable",
    "OpenAlert",
    "Receipt",
    "Request",
    "StationClock",
    "WaitingSet",
    "Wakeup",
    "emit",
    "events_handled_by",
    "log_as_json",
    "read_status_file",
    "requests",
    "submit_request",
    "write_status_file",
]
