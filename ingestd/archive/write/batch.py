"""Several new recordings of one series in one commit, which is much of a small set's cost."""

import time
from collections.abc import Iterator

from ingestd.archive.atomic import station_lock
from ingestd.archive.write.append import Appender, Stored
from ingestd.archive.write.writer import ArchiveWriter
from ingestd.model import Tick

_COMMIT_AFTER_SECONDS = 0.5


class _NoneIsNew(Exception):  # noqa: N818 (not an error)
    """Abandons a transaction that has nothing to commit."""


def store_together(
    writer: ArchiveWriter, first: Appender, others: Iterator[Appender], tick: Tick
) -> list[Stored]:
    """The first few, as long as each is later than the last and meets nothing that is stored.

    Whatever needs a decision is left to `Appender.store`. After an error, none is stored.
    """
    series, done = first.placement.series, list[Stored]()
    if first.meets_stored():
        return []
    with station_lock(series.folder(writer.config.root), tick):
        files, target = writer.catalogue.of_series(series), first.destination()
        deadline = time.monotonic() + _COMMIT_AFTER_SECONDS
        try:
            with writer.editing(target, tick) as editor:
                appender: Appender | None = first
                while appender and (stored := appender.add_if_unrelated(editor, target)):
                    done.append(stored)
                    following = next(others, None) if time.monotonic() < deadline else None
                    fits = following and following.may_follow(appender, editor, target)
                    appender = following if fits else None
                if not done:
                    raise _NoneIsNew
        except _NoneIsNew:
            return []
    if files and all(file.path != target for file in files):
        done[0] = done[0]._replace(rolled_from=files[-1].path)
    return done
