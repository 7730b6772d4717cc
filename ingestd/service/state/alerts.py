"""Standing conditions: logged when they start, as a rare reminder, and when they clear."""

import json
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from ingestd.service.state.events import EVENTS, emit
from ingestd.service.state.ledger import Ledger, LedgerTable
from ingestd.text import printable

_LAPSE_SECONDS = 7 * 86400


class Alert(Struct, frozen=True):
    event: str
    subject: tuple[str, ...]
    fields: dict[str, Any]
    since: float
    logged: float
    passing: bool = False
    """It tells of one moment, as a gap does: no reminder comes, and it lapses by itself."""
    lapses_at: float | None = None


class Alerts:
    """An alert is known by its event and subject. Safe to share between threads."""

    def __init__(self, ledger: Ledger, steady: Callable[[], float]) -> None:
        self._steady = steady
        self._open = LedgerTable(ledger, "alerts", Alert)
        self._lock = threading.RLock()

    def raise_(
        self,
        event: str,
        *subject: str,
        log: bool | None = None,
        passing: bool = False,
        lapses: bool = False,
        **fields: object,
    ) -> None:
        """By default it is logged only if it was not open already.

        With `lapses`, it ends unless raised again within a week: a station that was taken down
        sends no sound file that would clear it.
        """
        key, now = json.dumps([event, *subject]), self._steady()
        plain = {k: printable(v) if isinstance(v, Path) else v for k, v in fields.items()}
        with self._lock:
            known = self._open.get(key)
            alert = (
                replace(known, fields=plain)
                if known
                else Alert(event, subject, plain, now, now, passing)
            )
            alert = replace(alert, lapses_at=now + _LAPSE_SECONDS if lapses else None)
            if log or (log is None and not known):
                emit(event, **plain)
                alert = replace(alert, logged=now)
            # Figures such as free space change all the time; they are not worth a write each.
            self._open.put(key, alert, persist=lapses or not known or alert.logged == now)

    def clear(self, event: str, *subject: str, log: bool = True) -> Alert | None:
        with self._lock:
            alert = self._open.pop(json.dumps([event, *subject]), None)
        if alert and log:
            about = EVENTS["alert.cleared"].fields
            emit(
                "alert.cleared",
                alert=event,
                **{k: v for k, v in alert.fields.items() if k in about},
            )
        return alert

    def keep_only(
        self, event: str, current: Mapping[str, Mapping[str, Any]], within: Callable[[str], bool]
    ) -> None:
        """Raise an alert for each subject in `current`, and clear the others that are `within`."""
        for alert in self.open(event):
            if alert.subject[0] not in current and within(alert.subject[0]):
                self.clear(event, *alert.subject)
        for subject, fields in current.items():
            self.raise_(event, subject, **fields)

    def open(self, *events: str) -> list[Alert]:
        with self._lock:
            return [alert for alert in self._open.values() if not events or alert.event in events]

    def remind(self, after_seconds: float) -> None:
        now = self._steady()
        with self._lock:
            for key, alert in list(self._open.items()):
                if abs(now - alert.logged) < after_seconds:
                    continue
                if alert.passing:
                    del self._open[key]
                elif alert.lapses_at and now > alert.lapses_at:
                    self.clear(alert.event, *alert.subject)
                else:
                    emit(alert.event, **alert.fields, reminder=True)
                    self._open[key] = replace(alert, logged=now)
