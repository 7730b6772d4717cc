"""What the daemon remembers and tells: its ledger, events, alerts and status file."""

from ingestd.service.state import requests
from ingestd.service.state.activity import Activity, Wakeup
from ingestd.service.state.alerts import Alert, Alerts
from ingestd.service.state.events import EVENTS, emit, events_handled_by, log_as_json
from ingestd.service.state.inventory import (
    Inventory,
    Seen,
    absent_files,
    known_losses,
    states_in,
    still_lost,
)
from ingestd.service.state.ledger import Done, Ledger, LedgerTable, Receipt
from ingestd.service.state.remedies import Commands
from ingestd.service.state.requests import Correction, Request, submit_request
from ingestd.service.state.server_clock import ServerClock, boot_id, uptime
from ingestd.service.state.status_file import (
    DaemonState,
    OpenAlert,
    Reading,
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
    "Correction",
    "DaemonState",
    "Done",
    "Inventory",
    "Ledger",
    "LedgerTable",
    "OpenAlert",
    "Reading",
    "Receipt",
    "Request",
    "Seen",
    "ServerClock",
    "StationClock",
    "WaitingSet",
    "Wakeup",
    "absent_files",
    "boot_id",
    "emit",
    "events_handled_by",
    "known_losses",
    "log_as_json",
    "read_status_file",
    "requests",
    "states_in",
    "still_lost",
    "submit_request",
    "uptime",
    "write_status_file",
]
