"""Logging: one line an event, as events.toml lists them."""

import functools
import importlib
import os
import sys
import threading
import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple

from ingestd.text import printable

Handler = Callable[[str, dict[str, Any]], None]
_PRIORITIES = {"info": 6, "warning": 4, "error": 3}
_LONGEST_TEXT = 2000  # journald splits lines at 48 KiB
_LONGEST_LIST = 20


class Event(NamedTuple):
    """Warnings and errors also carry `reason` and `remedy`; `action` is the default remedy."""

    level: Literal["info", "warning", "error"]
    fields: list[str]
    meaning: str
    action: str = ""
    short: str = ""
    """For a terminal: the fields of an info event, as a format string."""


EVENTS = {
    name: Event(**entry)
    for name, entry in tomllib.loads(Path(__file__).with_suffix(".toml").read_text()).items()
}


class _Stderr:
    """A log that cannot be written must not stop the ingest."""

    def __init__(self) -> None:
        self._lock = threading.Lock()

    def info(self, line: str) -> None:
        with self._lock, suppress(OSError, ValueError):
            sys.stderr.write(f"{line}\n")
            sys.stderr.flush()

    warning = error = info


def _goes_to_journal() -> bool:
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def _tame(value: object) -> object:
    if isinstance(value, str | Path):
        text = printable(value)
        half = _LONGEST_TEXT // 2
        return text if len(text) <= _LONGEST_TEXT else f"{text[:half]}...{text[-half:]}"
    if isinstance(value, list | tuple):
        return [_tame(item) for item in value[:_LONGEST_LIST]]
    return value


def _arrange(_wrapped: object, _level: str, event: dict[str, Any]) -> dict[str, Any]:
    return {**{name: event.pop(name) for name in ("timestamp", "level", "event")}, **event}


def _with_priority(_wrapped: object, level: str, line: Any) -> str:
    return f"<{_PRIORITIES[level]}>{line}"


def _import_structlog() -> ModuleType:
    """Without rich, which it loads for tracebacks that we never use: they slow the start-up."""
    if "rich" in sys.modules:
        return importlib.import_module("structlog")
    sys.modules["rich"] = None  # type: ignore[assignment]
    try:
        return importlib.import_module("structlog")
    finally:
        del sys.modules["rich"]


@functools.cache
def _logger() -> Any:
    structlog = _import_structlog()
    processors = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
        _arrange,
        structlog.processors.JSONRenderer(),
    ]
    if _goes_to_journal():
        processors.append(_with_priority)
    return structlog.wrap_logger(_Stderr(), processors, structlog.BoundLogger).bind()


def log_as_json(name: str, fields: dict[str, Any]) -> None:
    getattr(_logger(), EVENTS[name].level)(name, **fields)


_handlers: list[Handler] = [log_as_json]


@contextmanager
def events_handled_by(handler: Handler) -> Iterator[None]:
    """In place of the JSON log. The handler is called from any thread."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.remove(handler)


def emit(name: str, /, **fields: object) -> None:
    event = EVENTS[name]
    if event.level != "info":
        fields["reason"] = fields.get("reason") or event.meaning
        fields["remedy"] = fields.get("remedy") or event.action
    _handlers[-1](name, {field: _tame(value) for field, value in fields.items()})
