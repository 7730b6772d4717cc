"""When a set whose files have no mark of their end is taken as it is."""

import math
import time
from collections.abc import Iterable

from ingestd.clock import SECOND
from ingestd.formats import FileSet
from ingestd.inbox import look_at
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.pipeline import Failure
from ingestd.service.state import LedgerTable

_RECORDINGS_KEPT = 50
_Reached = dict[str, dict[str, int]]
"""By a recording's start, then by input and suffix, the highest sequence number that has come."""


class Growth:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._reached: LedgerTable[_Reached] = LedgerTable(context.ledger, "reached", _Reached)
        self._last_arrival: dict[str, float] = {}

    def note(self, sets: Iterable[FileSet]) -> set[str]:
        """These have come. Returns their instruments."""
        changed: dict[str, _Reached] = {}
        for found in sets:
            for unit, start, sequence, number in found.turns:
                recordings = changed.setdefault(unit, self._reached.get(unit, {}))
                own = recordings[str(start)] = recordings.pop(str(start), {})
                key = number + found.claim.suffix
                own[key] = max(sequence, own.get(key, 0))
        for unit, recordings in changed.items():
            self._reached[unit] = dict(list(recordings.items())[-_RECORDINGS_KEPT:])
            self._last_arrival[unit] = time.monotonic()
        return set(changed)

    def due(self, item: Item) -> float:
        """On the monotonic clock."""
        assert item.growing
        context, lacking, found = self._context, item.growing.lacking, item.delivery.found
        if item.delivery.salvage:
            return -math.inf
        turn = found.turns[0]
        lull = (
            -math.inf
            if context.once
            else self._last_arrival.get(turn.unit, 0) + lacking.lull_seconds
        )
        latest = self._unchanged_since(item) + context.config.inbox.incomplete_after_seconds
        passed, reached = (
            self._passed(found),
            self._reached.get(turn.unit, {}).get(str(turn.start), {}),
        )
        # A file that came before, and has left the inbox, is in the archive.
        absent = [n for n in lacking.absent if reached.get(n + found.claim.suffix) != turn.sequence]
        if passed.issuperset([*lacking.short, *absent]) or (context.once and not lacking.short):
            due = -math.inf
        else:
            # An upload goes folder by folder, so another input's later file proves little at first.
            due = min(latest, lull) if passed else latest
        if lacking.notes_on and not context.once:
            settings = context.config.calibration
            patience = item.since + settings.wait_seconds
            due = max(due, min(latest, patience, lull if settings.policy == "ignore" else patience))
        return due

    def _unchanged_since(self, item: Item) -> float:
        if not self._context.once or self._context.clock.is_wrong():
            return item.since
        # A single run has not watched the files. At worst, a longer one supersedes what it takes.
        written = (status.st_mtime for path in item.paths if (status := look_at(path)))
        return min(item.since, time.monotonic() - (time.time() - max(written, default=time.time())))

    def _passed(self, found: FileSet) -> set[str]:
        """The inputs from which a later file has come."""
        turn = found.turns[0]
        horizon = self._context.clock.plausible_dates().end_ns // SECOND
        return {
            key.partition(".")[0]
            for start, reached in self._reached.get(turn.unit, {}).items()
            for key, sequence in reached.items()
            if (int(start), sequence) > (turn.start, turn.sequence)
            and (int(start) == turn.start or int(start) <= horizon)
        }


def still_growing(item: Item) -> Failure:
    assert item.growing
    assert item.delivery.found.claim.instrument
    lacking = item.growing.lacking
    reasons = [
        *(["its files are not full, and may yet grow"] if lacking.short else ()),
        *(f"the file of input {number} has not come" for number in lacking.absent),
        *(
            [f"no {item.delivery.found.claim.instrument.info_file} has come"]
            if lacking.notes_on
            else ()
        ),
    ]
    return Failure(
        "incomplete",
        "; ".join(reasons),
        "It is taken when a later file comes, or after inbox.incomplete_after_seconds. "
        "`ingestd salvage` on one of its files takes it now.",
    )
