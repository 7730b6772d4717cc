"""Time on a server whose clock may be unset, or jump, and that may restart at any moment."""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from ingestd.clock import DAY, EARLIEST_READING, SECOND, plausible_dates
from ingestd.service.state.ledger import Ledger, LedgerTable
from ingestd.signal import Span

_LONGEST_STEP = DAY
_LONGEST_DOWNTIME = 31 * DAY
_FRESH_SECONDS = 7 * DAY
_SAVE_SECONDS = 30


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


def uptime() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class _Reading(Struct, frozen=True):
    boot: str
    uptime: float
    steady: float
    offset: float | None
    """The wall clock less the steady time, when the wall clock was last believed."""
    was_off: bool = False
    """Since then, for a time that nothing has measured."""


class ServerClock:
    """`steady` never jumps, and runs on across restarts: deadlines and ages are measured by it."""

    def __init__(self, ledger: Ledger, last_write: Callable[[], float | None]) -> None:
        self._table = LedgerTable(ledger, "clock", _Reading)
        boot, up = boot_id(), uptime()
        if not (last := self._table.get("last")):
            # A steady time that begins at the wall clock's suits what 1.0.0 noted.
            written = last_write() or time.time()
            last = _Reading(boot, up, written, 0 if written >= EARLIEST_READING else None, True)
        elif last.boot != boot or last.uptime > up:
            last = replace(last, boot=boot, uptime=0, was_off=True)
        self._last, self._saved = last, 0.0
        self._shown_offset = time.time() - self.steady()
        self.check()

    def steady(self) -> float:
        last = self._last
        return last.steady + uptime() - last.uptime

    def to_wall(self, steady: float) -> float:
        """As the wall clock, and so the log, would now have it."""
        return steady + self._shown_offset

    @property
    def skew(self) -> float | None:
        """How far the wall clock is ahead of what it should show."""
        offset = self._last.offset
        return None if offset is None else time.time() - self.steady() - offset

    def is_believed(self) -> bool:
        skew, ahead = self.skew, _LONGEST_DOWNTIME if self._last.was_off else _LONGEST_STEP
        return skew is not None and -_LONGEST_STEP <= skew <= ahead

    def is_wrong(self) -> bool:
        """A clock that is not believed may yet be right, after a long time switched off."""
        is_explained = self._last.was_off and (self.skew is None or self.skew > 0)
        return time.time() < EARLIEST_READING or not (self.is_believed() or is_explained)

    def best_guess(self) -> float:
        return time.time() - (self.skew or 0) * self.is_wrong()

    def plausible_dates(self) -> Span:
        return Span(*plausible_dates(time.time(), self.best_guess()))

    def check(self) -> None:
        """Follow small steps of the wall clock, and keep the steady time for the next start."""
        if self.is_believed():
            downtime = max(0, self.skew or 0) if self._last.was_off else 0
            self._believe(self.steady() + downtime)
        if abs((offset := time.time() - self.steady()) - self._shown_offset) > 1:
            self._shown_offset, self._saved = offset, 0
        if not self._saved or uptime() - self._saved > _SAVE_SECONDS:
            self.save()

    def witness(self, end_ns: int) -> None:
        """A recording that has just ended by the wall clock bears that clock out."""
        if not self.is_believed() and -DAY <= time.time() - end_ns / SECOND <= _FRESH_SECONDS:
            self.accept()

    def accept(self) -> None:
        if time.time() >= EARLIEST_READING:
            self._believe(self.steady())
            self.save()

    def _believe(self, steady: float) -> None:
        self._last = _Reading(self._last.boot, uptime(), steady, time.time() - steady)

    def save(self) -> None:
        self._saved = uptime()
        self._table["last"] = replace(self._last, uptime=self._saved, steady=self.steady())
