"""Telling a set that kills the process from one that was merely in progress when it was killed.

Nothing in the daemon can tell the two apart afterwards. So a set that was interrupted several times
is worked on in a child process: if the child dies while the daemon lives, the set is to blame.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from msgspec import Struct

from ingestd.child import Child, ChildDiedError
from ingestd.config import Config
from ingestd.formats import FileSet
from ingestd.model import Tick
from ingestd.service.ingest.pipeline import Delivery, Failure, Outcome, Plan, step_in_child
from ingestd.service.state import Ledger, LedgerTable

_INTERRUPTIONS_TOLERATED = 2
_DEATHS_TO_REJECT = 3
_STALL_SECONDS = 120


class _Interruptions(Struct, frozen=True):
    signatures: list[int | None]
    count: int


class CrashGuard:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._records = LedgerTable(ledger, "interruptions", _Interruptions)

    def interruptions(self, found: FileSet) -> int:
        record = self._records.get(found.main.location)
        return record.count if record and record.signatures == found.signatures else 0

    def suspects(self, found: FileSet) -> bool:
        return self.interruptions(found) >= _INTERRUPTIONS_TOLERATED

    @contextmanager
    def attempt(self, sets: list[FileSet]) -> Iterator[None]:
        """Counts as an interruption of each, unless the process lives to leave the block."""
        self.count(sets, 1)
        try:
            yield
        finally:
            self.count(sets, -1)

    def count(self, sets: list[FileSet], more: int) -> None:
        with self._ledger.notes_together():
            for found in sets:
                if (count := self.interruptions(found) + more) > 0:
                    self._records[found.main.location] = _Interruptions(found.signatures, count)
                else:
                    self.forget(found)

    def forget(self, found: FileSet) -> None:
        self._records.pop(found.main.location, None)


def step_in_isolation(tick: Tick, config: Config, delivery: Delivery, plan: Plan | None) -> Outcome:
    child = Child(tick, _STALL_SECONDS)
    for _ in range(_DEATHS_TO_REJECT):
        try:
            outcomes: list[Outcome] = list(child.run(step_in_child, config, delivery, plan))
        except ChildDiedError as death:
            fate = str(death)
        except OSError as error:
            return Failure("retry", f"no process could be started for it: {error}")
        else:
            return outcomes[0]
        finally:
            child.stop()
    return Failure(
        "rejected",
        f"set aside: {_DEATHS_TO_REJECT} times in a row, the process that worked on it {fate}",
        "Check the memory limit and run `ingestd verify`; then `ingestd retry` the set.",
        delivery.found.main.location,
    )
