"""Whether the worker threads are getting anywhere, and how they are told to stop."""

import time
from collections.abc import Callable
from typing import TypeVar

import anyio
import anyio.to_thread

from ingestd.errors import StopRequested
from ingestd.model import Tick, no_tick

T = TypeVar("T")


class Activity:
    def __init__(self, progress: Tick = no_tick) -> None:
        self._stopped = anyio.Event()
        self._progress = progress
        self._last_tick: dict[tuple[str, object], float] = {}

    async def run(self, task: str, work: Callable[[Tick], T]) -> T:
        """Run blocking work on a thread, which is always waited for: it may be committing.

        Callers bound how many run at once. Once `stopping` is set, the next tick raises.
        """
        key = task, object()

        def tick(done: int) -> None:
            if self.stopping:
                raise StopRequested
            self._last_tick[key] = time.monotonic()
            self._progress(done)

        self._last_tick[key] = time.monotonic()
        try:
            return await anyio.to_thread.run_sync(work, tick, limiter=anyio.CapacityLimiter(1))
        finally:
            del self._last_tick[key]

    def stop(self) -> None:
        self._stopped.set()

    @property
    def stopping(self) -> bool:
        return self._stopped.is_set()

    async def rest(self, seconds: float) -> None:
        """Sleep, but not past a stop."""
        with anyio.move_on_after(seconds):
            await self._stopped.wait()

    def slowest(self) -> tuple[str, float]:
        """The task that has gone longest without progress, and for how many seconds."""
        if not self._last_tick:
            return "", 0.0
        (task, _), last = min(list(self._last_tick.items()), key=lambda item: item[1])
        return task, time.monotonic() - last


class Wakeup:
    """Wakes one task early. A call while it is busy is not lost."""

    def __init__(self) -> None:
        self._is_set = anyio.Event()

    def set(self) -> None:
        self._is_set.set()

    async def wait(self, seconds: float) -> None:
        with anyio.move_on_after(max(0.0, seconds)):
            await self._is_set.wait()
        if self._is_set.is_set():
            self._is_set = anyio.Event()
