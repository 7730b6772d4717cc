"""Checking many files, or a large one, in two processes."""

import os
import threading
from collections.abc import Generator
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import NamedTuple

from ingestd.archive.integrity.checks import Finding
from ingestd.archive.integrity.verify import Unchecked, Verifier, VerifyTask
from ingestd.errors import StopRequested
from ingestd.model import Tick

_MOST_PROCESSES = 2
_WORTH_A_PROCESS_BYTES = 16 << 20
_Share = tuple[list[Finding | Unchecked], int]


class Checked(NamedTuple):
    path: Path
    findings: list[Finding | Unchecked]
    timesteps: int


def check_files(
    sizes: dict[Path, int], tick: Tick, *, quick: bool
) -> Generator[Checked, None, None]:
    """In order. Each process takes every other timestep of a large file."""
    is_much = sum(sizes.values()) > _WORTH_A_PROCESS_BYTES
    processes = min(_MOST_PROCESSES, len(os.sched_getaffinity(0))) if is_much else 1
    waiting: SimpleQueue[tuple[VerifyTask, Future[_Share]]] = SimpleQueue()
    results: dict[Path, list[Future[_Share]]] = {}
    for path, size in sizes.items():
        shares = processes if size > _WORTH_A_PROCESS_BYTES else 1
        results[path] = [Future() for _ in range(shares)]
        for share, future in enumerate(results[path]):
            waiting.put((VerifyTask(path, quick, share=(share, shares)), future))
    has_stopped, ticking = threading.Event(), threading.Lock()

    def shared_tick(done: int) -> None:
        if has_stopped.is_set():
            raise StopRequested
        with ticking:
            tick(done)

    threads = [
        threading.Thread(target=_work, args=(waiting, shared_tick)) for _ in range(processes)
    ]
    for thread in threads:
        thread.start()
    try:
        for path, futures in results.items():
            found, counts = zip(*(each.result() for each in futures), strict=True)
            # Damage to the file as a whole stops every share alike.
            yield Checked(path, list(dict.fromkeys(f for each in found for f in each)), sum(counts))
    finally:
        has_stopped.set()
        for thread in threads:
            thread.join()


def _work(waiting: SimpleQueue[tuple[VerifyTask, Future[_Share]]], tick: Tick) -> None:
    with Verifier(tick) as verifier, suppress(Empty):
        while True:
            (task, future), before = waiting.get_nowait(), verifier.timesteps
            try:
                future.set_result((list(verifier.check(task)), verifier.timesteps - before))
            except (Exception, StopRequested) as error:  # noqa: BLE001 (for the caller to raise)
                future.set_exception(error)
                return
