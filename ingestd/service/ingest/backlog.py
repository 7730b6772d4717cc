"""The sets that are not yet stored, and whose turn it is. No I/O, and no clock of its own."""

import heapq
import itertools
from collections import deque
from collections.abc import Callable, Iterator
from typing import Literal

from msgspec import Struct

from ingestd.service.ingest.pipeline import Delivery, Failure, Growing, Plan
from ingestd.service.state import Receipt

State = Literal[
    "queued", "working", "growing", "awaiting calibration", "incomplete", "retry", "rejected"
]
_EXAMINE_SECONDS = 0.5
_ISOLATED_EXAMINE_SECONDS = 10
_MOST_SETS_TOGETHER = 50
_MOST_EXAMINED_TOGETHER = 15
_MOST_BYTES_TOGETHER = 256 << 20
_BYTES_LIKE_A_SET = 2 << 20
"""Storing this much takes as long as all that a set costs besides."""


class ZipDelivery(Struct, eq=False):
    """A zip file, which is done when all the sets inside it are."""

    delivery: Delivery
    unfinished: int
    receipts: list[Receipt]


class Item(Struct, eq=False):
    delivery: Delivery
    since: float
    zipped: ZipDelivery | None = None
    state: State = "queued"
    plan: Plan | None = None
    failure: Failure | None = None
    growing: Growing | None = None
    due: float | None = None
    """When a parked item is to be looked at again."""
    failures: int = 0
    started: float = 0.0
    is_isolated: bool = False
    """It is worked on in a process that first has to start."""
    is_examined_alone: bool = False
    number: int = 0
    """In order of arrival, which decides between two deliveries of one recording."""

    @property
    def key(self) -> str:
        return self.delivery.found.key

    @property
    def paths(self) -> list[str]:
        return [member.path for member in self.delivery.found.members]

    @property
    def is_large(self) -> bool:
        return bool(self.plan and self.plan.recording)


_Turn = tuple[int, int, int, Item]


class Backlog:
    def __init__(self) -> None:
        self.items: dict[str, Item] = {}
        self.parked: set[Item] = set()
        self.working: set[Item] = set()
        self.paused_until: dict[str, float] = {}
        self._supplements: deque[Item] = deque()
        self._unexamined: deque[Item] = deque()
        self._planned: dict[str, list[_Turn]] = {}
        self._order = itertools.count()

    def is_current(self, item: Item) -> bool:
        return self.items.get(item.key) is item

    def add(self, item: Item) -> None:
        self.remove(item.key)
        self.items[item.key], item.number = item, next(self._order)

    def remove(self, key: str) -> Item | None:
        """The queues drop a removed item when they come to it."""
        item = self.items.pop(key, None)
        if item:
            self.parked.discard(item)
        return item

    def queue(self, item: Item) -> None:
        """To be examined; or to be stored, if it has a plan."""
        self.parked.discard(item)
        item.state, item.due = "queued", None
        if item.plan:
            station = self._planned.setdefault(item.plan.placement.series.label, [])
            heapq.heappush(station, (item.plan.start_ns, item.number, next(self._order), item))
        elif item.delivery.found.claim.may_hold_calibration:
            self._supplements.append(item)
        else:
            self._unexamined.append(item)

    def park(self, item: Item, state: State, due: float | None) -> None:
        item.state, item.due = state, due
        self.parked.add(item)

    def is_idle(self) -> bool:
        return not self.working and len(self.parked) == len(self.items)

    def take(self, now: float, workers: int) -> Item | None:
        """The next item to work on, if one may start now.

        All examining goes before any storing, so that a station's files are stored in time order.
        """
        if len(self.working) >= workers:
            return None
        # One at a time, so that of two rivals the later to arrive is the later to be kept.
        is_taken = any(
            not i.plan and i.delivery.found.claim.may_hold_calibration for i in self.working
        )
        item = (
            (None if is_taken else self._first(self._supplements))
            or self._first(self._unexamined)
            or self._next_to_store(now, workers)
        )
        if item:
            item.state, item.started = "working", now
            self.working.add(item)
        return item

    def take_following(self, first: Item, is_fit: Callable[[Item], bool]) -> list[Item]:
        """The next sets of its kind. They count as its work, until concluded or queued again."""
        taken = (self._of_its_series if first.plan else self._unexamined_too)(first, is_fit)
        for item in taken:
            item.state, item.started = "working", first.started
        return taken

    def _unexamined_too(self, first: Item, is_fit: Callable[[Item], bool]) -> list[Item]:
        taken, most = list[Item](), 0 if first.is_examined_alone else _MOST_EXAMINED_TOGETHER
        while self._unexamined and len(taken) < most:
            if self.is_current(item := self._unexamined[0]):
                if item.is_examined_alone or not is_fit(item):
                    break
                taken.append(item)
            self._unexamined.popleft()
        return taken

    def _of_its_series(self, first: Item, is_fit: Callable[[Item], bool]) -> list[Item]:
        assert first.plan
        series, size = first.plan.placement.series, first.plan.size
        heap, passed, taken = self._planned.get(series.label, []), list[_Turn](), list[Item]()
        while heap and max(len(taken) + 1, len(passed)) < _MOST_SETS_TOGETHER:
            item = heap[0][-1]
            assert item.plan
            if self.is_current(item) and item.plan.placement.series == series:
                is_too_much = (size := size + item.plan.size) > _MOST_BYTES_TOGETHER
                if is_too_much or _claims(item) != _claims(first) or not is_fit(item):
                    break
                taken.append(item)
            elif self.is_current(item):
                passed.append(heap[0])
            heapq.heappop(heap)
        for entry in passed:
            heapq.heappush(heap, entry)
        return taken

    def shareable_bytes(self) -> int:
        """Roughly, the work that waits in other stations than the busiest."""
        loads = [
            len(self._planned[station]) * (item.plan.size + _BYTES_LIKE_A_SET)
            for station, item in self._heads()
            if item.plan and not item.is_large
        ]
        return sum(loads) - max(loads, default=0)

    def _first(self, queue: deque[Item]) -> Item | None:
        while queue:
            if self.is_current(item := queue.popleft()):
                return item
        return None

    def _next_to_store(self, now: float, workers: int) -> Item | None:
        # What is being examined may belong before the others, or be their calibration.
        for item in self.working:
            patience = _ISOLATED_EXAMINE_SECONDS if item.is_isolated else _EXAMINE_SECONDS
            if not item.plan and now - item.started < patience:
                return None
        busy = {name for item in self.working for name in _claims(item)}
        # One worker is kept from large files, so that a small set never waits for one.
        large_allowed = sum(item.is_large for item in self.working) < max(1, workers - 1)
        for station, item in self._heads():
            blocked = busy.intersection(_claims(item)) or self.paused_until.get(station, 0) > now
            if not blocked and (large_allowed or not item.is_large):
                heapq.heappop(self._planned[station])
                self._planned[station] = self._planned.pop(station)  # to the back of the round
                return item
        return None

    def _heads(self) -> Iterator[tuple[str, Item]]:
        for station, heap in list(self._planned.items()):
            while heap and not self.is_current(heap[0][-1]):
                heapq.heappop(heap)
            if heap:
                yield station, heap[0][-1]
            else:
                del self._planned[station]


def _claims(item: Item) -> tuple[str, ...]:
    """Two sets of one station, or of one instrument, are never stored at the same time."""
    if not item.plan:
        return ()
    return f"station {item.plan.placement.series.label}", f"instrument {item.plan.instrument}"
