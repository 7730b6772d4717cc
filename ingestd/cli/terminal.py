"""Events for a person at a terminal: short lines, and the summary of a single run."""

import os
import sys
import textwrap
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from ingestd.cli.output import counted, duration_text
from ingestd.service import EVENTS, PassResult, events_handled_by, log_as_json, subject_of
from ingestd.text import printable

_COLOURS = {"warning": "yellow", "error": "red"}
_PATH_FIELDS = ("set", "file", "path", "archive")
_MOST_OF_A_KIND = 10
_STORED = {"set.ingested": "new", "set.revised": "revised", "set.duplicate": "already there"}
_NOT_STORED = {"set.rejected": "rejected", "set.incomplete": "incomplete", "set.retry": "failed"}
_OUTCOMES = {**_STORED, **_NOT_STORED}
_CHANGES = {
    "calibration.stored": "Calibration and note files kept",
    "calibration.attached": "Archive files given late calibrations",
    "sounding.stored": "Soundings made",
    "source.moved": "Source files moved",
    "source.deleted": "Source files deleted",
}
_ALWAYS_SHOWN = ("archive.recovered", "retention.dropped", "retention.would_drop")


class Tally:
    """Counts the events, and shows them if standard error is a terminal."""

    def __init__(self, *, every_event: bool) -> None:
        self._every_event = every_event
        # Asked now, since a progress bar puts objects of its own in the streams' place.
        self._on_terminal, self._has_reader = sys.stderr.isatty(), sys.stdout.isatty()
        self._counts: Counter[str] = Counter()
        self._last_remedy: tuple[str, str] | None = None
        self._started, self._lock = time.monotonic(), threading.Lock()
        self.on_set: Callable[[int], None] = lambda _count: None

    def handle(self, name: str, fields: dict[str, Any]) -> None:
        with self._lock:
            self._counts[name] += 1
            if name in _STORED:
                self.on_set(sum(self._counts[each] for each in _STORED))
            if not self._on_terminal:
                log_as_json(name, fields)
            elif self._every_event or self._is_worth_a_line(name):
                with suppress(OSError, ValueError):  # a closed terminal must not stop the ingest
                    sys.stderr.write(self._lines(name, fields))
                    sys.stderr.flush()

    def _is_worth_a_line(self, name: str) -> bool:
        if EVENTS[name].level == "info":
            return name in _ALWAYS_SHOWN
        return not self._is_cut_short(name)

    def _is_cut_short(self, name: str) -> bool:
        """Every error, and every set that was not stored, is named however many there are."""
        is_minor = EVENTS[name].level == "warning" and name not in _NOT_STORED
        return is_minor and self._counts[name] > _MOST_OF_A_KIND

    def _lines(self, name: str, fields: dict[str, Any]) -> str:
        event, clock = EVENTS[name], time.strftime("%H:%M:%S ") if self._every_event else ""
        given = {
            k: _near(v) if k in _PATH_FIELDS else v for k, v in fields.items() if v is not None
        }
        subject = subject_of(given)
        if event.level == "info":
            return f"{clock}{name} {event.short.format(**given, subject=subject)}".rstrip() + "\n"
        if "station" in given and "start" in given:
            subject += "" if subject.endswith(given["start"]) else f" {given['start']}"
        elif "station" in given and "set" in given:
            subject += f" {os.path.basename(given['set'])}"
        label = name if os.environ.get("NO_COLOR") else click.style(name, _COLOURS[event.level])
        cause = ": ".join(filter(None, (given.get("place"), given["reason"])))
        if (
            given.get("set")
            and given.get("file") not in (None, given["set"])
            and "key" not in given
        ):
            cause = f"{os.path.basename(given['file'])}: {cause}"
        lines = [f"{clock}{label} {subject}".rstrip(), *_indented(cause, "  ")]
        if self._every_event or self._last_remedy != (name, given["remedy"]):
            lines += _indented(given["remedy"], "  > ")
        self._last_remedy = name, given["remedy"]
        return "\n".join([*lines, *given.get("traceback", "").split("\\x0a")]).rstrip() + "\n"

    def print_summary(self, archive: Path, result: PassResult) -> None:
        """To a terminal only, so that a cron job stays as quiet as its log."""
        if not self._on_terminal and not self._has_reader:
            return
        counts, took = self._counts, duration_text(time.monotonic() - self._started)

        def listed(words: dict[str, str]) -> str:
            return ", ".join(
                f"{counts[name]} {word}" for name, word in words.items() if counts[name]
            )

        total = sum(counts[name] for name in _OUTCOMES)
        lines = [
            f"{counted(total, 'set')} in {took}: {listed(_OUTCOMES)}."
            if total
            else "No new set was stored."
        ]
        lines += [f"{words}: {counts[name]}." for name, words in _CHANGES.items() if counts[name]]
        for level in ("error", "warning"):
            if others := listed(
                {n: n for n in counts if EVENTS[n].level == level and n not in _OUTCOMES}
            ):
                lines.append(f"{level.capitalize()}s: {others}.")
        if self._on_terminal and any(map(self._is_cut_short, counts)):
            lines.append(
                f"Only the first {_MOST_OF_A_KIND} of a kind are shown. `2>FILE` logs them all."
            )
        if result == "interrupted":
            lines.append("Interrupted. Run it again for the rest; nothing is lost.")
        elif result == "needs attention":
            lines.append(f"This needs attention. See `ingestd status {_near(printable(archive))}`.")
        click.echo(
            "\n".join(part for line in lines for part in _indented(line, "")), err=self._on_terminal
        )


@contextmanager
def showing_events(*, every_event: bool) -> Iterator[Tally]:
    """Without `every_event`, a terminal gets only the warnings. Anything else gets the JSON log."""
    tally = Tally(every_event=every_event)
    with events_handled_by(tally.handle):
        yield tally


def _near(path: str) -> str:
    with suppress(OSError):
        return path.removeprefix(os.path.join(os.getcwd(), ""))
    return path


def _indented(text: str, lead: str) -> list[str]:
    width = 100
    with suppress(OSError):
        width = min(width, os.get_terminal_size(2).columns or width)
    return textwrap.wrap(
        text,
        width,
        initial_indent=lead,
        subsequent_indent=" " * len(lead),
        break_long_words=False,
        break_on_hyphens=False,
    )
