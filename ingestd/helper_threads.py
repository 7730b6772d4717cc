"""Helper threads for the work that releases the GIL: hashing, compressing, writing."""

import os
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

# More threads than cores, since each spends part of its time waiting for the parser's GIL.
_HELPERS = ThreadPoolExecutor(min(8, (os.cpu_count() or 1) + 1), thread_name_prefix="helper")
CORES_ARE_TAKEN = threading.Event()
"""While each core has a process at work, handing a job over only costs time."""


class JobQueue:
    """Runs jobs in the background and in order. At most `depth` wait, so that memory stays bounded.

    A job's exception is raised by a later `submit` or by `finish`.
    """

    def __init__(self, *, depth: int) -> None:
        self._depth = depth
        self._jobs: deque[Future[None]] = deque()

    def submit(self, job: Callable[..., None], *arguments: object) -> None:
        if CORES_ARE_TAKEN.is_set():
            self.finish()
            job(*arguments)
            return
        while self._jobs and (len(self._jobs) >= self._depth or self._jobs[0].done()):
            self._jobs.popleft().result()
        earlier = self._jobs[-1] if self._jobs else None
        self._jobs.append(_HELPERS.submit(_run_after, earlier, job, arguments))

    def finish(self) -> None:
        while self._jobs:
            self._jobs.popleft().result()

    def abandon(self) -> None:
        """Wait until no job is running, whatever their outcome."""
        wait(self._jobs)
        self._jobs.clear()


def _run_after(
    earlier: Future[None] | None, job: Callable[..., None], arguments: tuple[object, ...]
) -> None:
    # The pool starts jobs in order, so the earlier one already has a thread: no deadlock.
    if earlier is not None:
        earlier.result()
    job(*arguments)
