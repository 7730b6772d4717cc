"""A second process that stores sets of a deep backlog, since threads share one core for parsing.

It holds nothing of its own: the daemon hands it sets, and announces what became of them.
"""

import functools
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from ingestd.archive import ArchiveFile, News, held_folder, write_for_holder
from ingestd.child import Child, ChildDiedError
from ingestd.config import Config
from ingestd.errors import StopRequested
from ingestd.helper_threads import CORES_ARE_TAKEN
from ingestd.model import Tick, no_tick
from ingestd.service.ingest.pipeline import Job, Outcome, Pipeline

_STALL_SECONDS = 120
_TICK_SECONDS = 0.1


class HelperLostError(Exception):
    """It may have stored some of its sets. Its text completes the sentence "the process ..."."""


def helpers_for(config: Config) -> int:
    return min(config.daemon.workers, len(os.sched_getaffinity(0))) - 1


def _note_crowding(config: Config) -> None:
    if config.daemon.workers >= len(os.sched_getaffinity(0)):
        CORES_ARE_TAKEN.set()


class HelperProcess:
    """Make it on the main thread, and use it from one thread at a time."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._tick: Tick = no_tick
        self._told: dict[Path, ArchiveFile] = {}
        self._child = Child(self._pass_on, _STALL_SECONDS)
        self._child.start(__name__)
        self.stop = self._child.stop

    def _pass_on(self, done: int) -> None:
        try:
            self._tick(done)
        except StopRequested:  # it may be committing, and must then be heard out
            self._child.send_signal(signal.SIGTERM)

    def store_some(self, tick: Tick, jobs: Sequence[Job]) -> list[Outcome]:
        """As the pipeline does. Nothing, if it was stopped."""
        config, catalogue = self._pipeline.config, self._pipeline.catalogue
        self._tick = tick
        _note_crowding(config)
        try:
            task = config, held_folder(config.root), catalogue.news_for(self._told), jobs
            ((outcomes, news),) = self._child.run(_store_some, *task)
        except Exception as error:
            self.stop()
            catalogue.expire()
            tick(0)
            fate = str(error) if isinstance(error, ChildDiedError) else f"failed ({error})"
            raise HelperLostError(fate) from error
        finally:
            CORES_ARE_TAKEN.clear()
        catalogue.hear(news, self._told, is_all=False)
        return list(outcomes)


class _Helping:
    """The other side, which lasts as long as its process."""

    def __init__(self) -> None:
        self.pipeline: Pipeline | None = None
        self.told: dict[Path, ArchiveFile] = {}
        self.is_stopping = threading.Event()
        signal.signal(signal.SIGTERM, lambda *_: self.is_stopping.set())


_helping = functools.cache(_Helping)


def _store_some(
    send: Tick, config: Config, folder: os.stat_result, news: News, jobs: Sequence[Job]
) -> Iterator[tuple[list[Outcome], News]]:
    own, unsent, due = _helping(), 0, 0.0

    def tick(done: int) -> None:
        nonlocal unsent, due
        if own.is_stopping.is_set():
            raise StopRequested
        unsent += done
        if (now := time.monotonic()) >= due:
            send(unsent)
            unsent, due = 0, now + _TICK_SECONDS

    _note_crowding(config)
    write_for_holder(config.root, folder)
    pipeline = own.pipeline = own.pipeline or Pipeline(config, lambda _damage: None)
    pipeline.writer.config = config
    pipeline.catalogue.hear(news, own.told, is_all=True)
    try:
        outcomes = pipeline.store_some(tick, jobs)
    except StopRequested:
        outcomes = []
    send(unsent)
    yield outcomes, pipeline.catalogue.news_for(own.told)
