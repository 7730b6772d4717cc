"""Bringing another archive's soundings into this one, once its timesteps are in."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal

from ingestd.archive.catalogue import Catalogue
from ingestd.archive.correct import Scope
from ingestd.archive.soundings import Standing, StationData
from ingestd.archive.window_files import Window, WindowFiles
from ingestd.model import Tick


def merge_soundings(
    catalogue: Catalogue,
    source: Path,
    scope: Scope,
    tick: Tick,
    *,
    dry_run: bool,
    only_own: bool = False,
) -> Iterator[tuple[Path, Literal["copied", "damaged"]]]:
    """One that does not fit this archive's data is not taken: they may be more, or corrected.

    `only_own` passes over the stations that this archive does not have.
    """
    ours, theirs, data = (
        WindowFiles(catalogue.root),
        WindowFiles(source),
        StationData(catalogue, tick),
    )
    their_names = set()
    for path in theirs.paths():
        tick(0)
        own_path = ours.folder / path.relative_to(theirs.folder)
        their_names.add(own_path)
        with suppress(FileNotFoundError):
            is_there = own_path.exists()
            if is_there and own_path.read_bytes() == path.read_bytes():
                continue
            if not (window := theirs.load(path)):
                yield path, "damaged"
            elif (
                (is_there or not only_own or window.station in data.stations)
                and _is_wanted(window, scope)
                and _is_better(
                    window, ours.load(own_path) if is_there else None, data, dry_run=dry_run
                )
            ):
                twins = (
                    ours.under_other_names(window) if data.standing(window) is Standing.KEPT else {}
                )
                if any(each.renames >= window.renames for each in twins.values()):
                    continue
                if not dry_run:
                    ours.save(window)
                    for twin in twins:
                        ours.remove(twin)
                yield own_path, "copied"
    for path in () if dry_run or only_own else set(ours.paths()) - their_names:
        if (own := ours.load(path)) and data.standing(own) is Standing.GONE:
            ours.remove(path)


def _is_wanted(window: Window, scope: Scope) -> bool:
    station = window.station
    is_named = scope.station in (None, station.station) and scope.survey in (
        None,
        station.survey or "",
    )
    return is_named and scope.span.start_ns <= window.span.start_ns < scope.span.end_ns


def _is_better(window: Window, own: Window | None, data: StationData, *, dry_run: bool) -> bool:
    """A dry run has not brought in the timesteps, so nothing can be held against them."""
    standing = Standing.CURRENT if dry_run else data.standing(window)
    if not own or data.standing(own) in (Standing.OUTDATED, Standing.GONE):
        return standing in (Standing.CURRENT, Standing.KEPT)
    return standing is Standing.CURRENT and bool(window.remote and not own.remote)
