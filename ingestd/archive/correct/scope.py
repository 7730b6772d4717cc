"""Which timesteps a correction is for, and what became of each."""

import time
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.layout import Entry, Series, TimestepMetadata, instrument_hash
from ingestd.archive.write import BYTES_BESIDE_SAMPLES, read_metadata
from ingestd.clock import iso
from ingestd.errors import QueryError
from ingestd.formats import same_rate
from ingestd.model import Tick
from ingestd.signal import Span
from ingestd.text import printable

T = TypeVar("T")
_TIMESTEPS_PER_COMMIT = 100
_TIMESTEPS_PER_LOOK = 200
_BYTES_PER_COMMIT = 32 << 20
_PAUSE_SECONDS = 0.01


class Scope(NamedTuple):
    station: str | None
    rate: float | None
    survey: str | None
    span: Span
    """Timesteps that begin in it."""


class Selected(NamedTuple):
    file: ArchiveFile
    series: Series
    keys: list[int]
    """In time order, whether reads see them or not."""


class Outcome(NamedTuple):
    series: Series
    start_ns: int
    result: Literal["changed", "unchanged", "refused"]
    text: str


def select(
    catalogue: Catalogue, scope: Scope, tick: Tick, aliases: Collection[str] = ()
) -> list[Selected]:
    """`aliases` are further names, or serials, that stand for the station."""
    everything = [
        (f, f.series)
        for f in catalogue.everything(tick, fresh=True)
        if f.series and len(f.manifest.held)
    ]
    serials, found = [instrument_hash(name) for name in aliases], []
    for file, series in everything:
        keys, column = file.manifest.held, file.manifest.column
        if scope.station is not None and series.station not in (scope.station, *aliases):
            keys = keys[np.isin(file.manifest.units[keys], serials)]
        starts = column("start_ns")[keys]
        keys = keys[(starts >= scope.span.start_ns) & (starts < scope.span.end_ns)]
        is_wanted = (scope.rate is None or same_rate(float(series.rate), scope.rate)) and (
            scope.survey is None or scope.survey == (series.survey or "")
        )
        if len(keys) and is_wanted:
            found.append(
                Selected(
                    file, series, keys[np.argsort(column("start_ns")[keys], kind="stable")].tolist()
                )
            )
    if not found:
        raise nothing_matches(catalogue)
    return sorted(
        found, key=lambda each: (each.series.label, float(each.series.rate), each.file.path)
    )


def nothing_matches(catalogue: Catalogue) -> QueryError:
    starts: dict[Series, list[int]] = {}
    for file in catalogue.everything():
        if file.series and len(own := file.manifest.column("start_ns")[file.manifest.held]):
            starts.setdefault(file.series, []).extend((int(own.min()), int(own.max())))
    there = "; ".join(
        f"{series.label} at {series.rate} Hz, beginning from {iso(min(each))} to {iso(max(each))}"
        for series, each in sorted(
            starts.items(), key=lambda item: (item[0].label, float(item[0].rate))
        )
    )
    return QueryError(
        "no timestep matches",
        f"The archive has: {there or 'nothing'}.",
        path=printable(catalogue.root),
    )


def described(
    catalogue: Catalogue, selected: Selected, tick: Tick
) -> Iterator[tuple[Entry, TimestepMetadata]]:
    """The file is open only for moments, so that a daemon never has to copy it."""
    for first in range(0, len(selected.keys), _TIMESTEPS_PER_LOOK):
        with catalogue.reading(selected.file.path) as tsert:
            keys = [
                key
                for key in selected.keys[first : first + _TIMESTEPS_PER_LOOK]
                if key in tsert.manifest.held
            ]
            look = [(tsert.manifest.timestep(key), read_metadata(tsert, key)) for key in keys]
        for item in look:
            tick(1)
            yield item


def in_commits(
    items: Iterable[T],
    size_of: Callable[[T], int] = lambda _item: 0,
    most_bytes: int = _BYTES_PER_COMMIT,
) -> Iterator[list[T]]:
    """Enough for a commit to be worth its cost, and little enough to hold in memory."""
    batch: list[T] = []
    size = 0
    for item in items:
        own = size_of(item) + BYTES_BESIDE_SAMPLES
        if batch and (
            len(batch) == _TIMESTEPS_PER_COMMIT or size + own > min(most_bytes, _BYTES_PER_COMMIT)
        ):
            yield batch
            batch, size = [], 0
            time.sleep(_PAUSE_SECONDS)  # lets a waiting daemon have the station
        batch.append(item)
        size += own
    if batch:
        yield batch


def sample_bytes(metadata: TimestepMetadata) -> int:
    return metadata.base.rows * len(metadata.base.columns) * np.dtype(metadata.base.dtype).itemsize
