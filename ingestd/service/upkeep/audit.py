"""The archive is the truth: what it has lost is reported, and the ledger follows it."""

import functools
import time
from collections.abc import Callable, Iterable

from ingestd.archive import DROPPED_SUFFIX, ArchiveFile, Holdings, kept_aside
from ingestd.clock import EARLIEST_READING, iso
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import Seen, requests, states_in, still_lost

_Files = dict[str, ArchiveFile]
_States = Callable[[], dict[str, bool]]
_Where = Callable[[], dict[str, tuple[str, int]]]


def audit_ledger(context: Context, tick: Tick) -> bool:
    """Whether sources were forgotten, which then have to be read again."""
    root, ledger, catalogue = context.config.root, context.ledger, context.pipeline.catalogue
    # These first, so that the archive can only be ahead of them.
    relied_on, seen = ledger.archives(), dict(context.inventory.seen)
    files = _files(context, tick)
    # A second look, since a timestep that has just moved may be in a file that the first missed.
    again = functools.cache(lambda: _files(context, tick))
    where = functools.cache(lambda: _contents(again()))
    states = functools.cache(lambda: states_in(again().values()))
    unknown = {
        name
        for name in {*relied_on, *seen} - files.keys()
        if catalogue.is_out_of_reach(root / name) or (name in seen and _is_there(context, name))
    }
    _take_stock(context, {n: each for n, each in seen.items() if n not in unknown}, files, states)
    forgot = False
    for name in relied_on.keys() - unknown:
        tick(0)
        path, file = root / name, files.get(name)
        if path.suffix == ".json":
            store = context.pipeline.calibrations
            is_sound = all(store.holds(path, c) for _, c in ledger.receipts_for(name))
        elif not file and _is_there(context, name):
            continue
        elif file and file.damaged:
            is_sound = False
        else:
            is_same = _continues(file, seen.get(name), relied_on[name])
            is_sound = _follow(context, name, file, is_same, where)
        if not is_sound:
            ledger.forget_archive(name)
            forgot = True
    _review_losses(context, states)
    folders = {
        error.path: {"path": error.path, "reason": error.reason}
        for error in catalogue.unreadable.values()
    }
    context.alerts.keep_only("archive.unreadable", folders, lambda _path: True)
    return forgot


def follow_operator(context: Context, posted: Iterable[requests.Correction], tick: Tick) -> bool:
    """An audit, after which what an operator has accepted is no longer doubted or missed."""
    forgot = audit_ledger(context, tick)
    for correction in posted:
        if correction.accepts_clock:
            context.clock.accept()
        if correction.accepts_loss:
            context.inventory.lost.clear()
            for alert in context.alerts.open("archive.missing"):
                context.alerts.clear(alert.event, *alert.subject)
    return forgot


def _files(context: Context, tick: Tick) -> _Files:
    found = context.pipeline.catalogue.everything(tick, fresh=True)
    return {
        file.place.removesuffix(DROPPED_SUFFIX): file
        for file in sorted(found, key=lambda file: not file.dropped)
    }


def _is_there(context: Context, name: str) -> bool:
    """Though it cannot be read just now."""
    try:
        return (context.config.root / name).exists()
    except OSError:
        return True


def _continues(file: ArchiveFile | None, seen: Seen | None, rows: int = 0) -> bool:
    return bool(
        file
        and len(file.manifest.rows) >= rows
        and (not seen or file.manifest.rows_since(seen.mark) is not None)
    )


def _take_stock(context: Context, seen: dict[str, Seen], files: _Files, states: _States) -> None:
    inventory, root = context.inventory, context.config.root
    for name, before in seen.items():
        if ((file := files.get(name)) and file.damaged) or _continues(file, before):
            continue
        held = inventory.forget(name)
        if gone := still_lost(held, states()):
            _lose(context, name, gone)
        elif file and _was_rolled_back(file, held, before):
            context.alerts.raise_(
                "archive.missing",
                name,
                "replaced",
                log=True,
                passing=True,
                file=root / name,
                reason="it was replaced by another copy, which may lack corrections",
                remedy="Check `ingestd history`, or merge a later copy. Then clear this with "
                "`ingestd repair --accept-loss`.",
            )
    for name, file in files.items():
        if file.dropped and name in inventory.seen:
            inventory.forget(name)
        elif file.usable and file.name:
            is_first_sight = name not in seen and name not in inventory.seen
            inventory.rely_on(
                name, file.manifest, first_age=_age(context, file) if is_first_sight else 0
            )


def _was_rolled_back(file: ArchiveFile, held: Holdings, before: Seen) -> bool:
    """Not so one that `repair` has rebuilt, or that moves or a merge have made anew."""
    if bytes.fromhex(before.document) in file.manifest.documents():
        return False
    has_old_content = any(content in held for _, content in file.manifest.every_content())
    return has_old_content and not kept_aside(file.path)


def _age(context: Context, file: ArchiveFile) -> float:
    """Since it was written; 0 where a wrong clock may have had a say."""
    try:
        written = file.path.stat().st_mtime
    except OSError:
        return 0
    is_believed = context.clock.is_believed() and written >= EARLIEST_READING
    return max(0, time.time() - written) if is_believed else 0


def _lose(context: Context, name: str, gone: Holdings) -> None:
    if context.inventory.lose(name, gone):
        _raise_loss(context, name, log=True)


def _raise_loss(context: Context, name: str, *, log: bool) -> None:
    starts = sorted({start_ns for start_ns, _ in context.inventory.lost[name].values()} - {0})
    when = f", beginning from {iso(starts[0])} to {iso(starts[-1])}" if starts else ""
    context.alerts.raise_(
        "archive.missing",
        name,
        log=log,
        file=context.config.root / name,
        reason=f"{len(starts) or 'some'} of the timesteps that it held are gone, or lack a "
        f"revision or a withdrawal{when}",
    )


def _review_losses(context: Context, states: _States) -> None:
    lost = context.inventory.lost
    for name, before in lost.items():
        if not (still := still_lost(before, states())):
            del lost[name]
        elif still != before:
            lost[name] = still
            _raise_loss(context, name, log=False)
    for alert in context.alerts.open("archive.missing"):
        if not alert.passing and alert.subject[0] not in lost:
            context.alerts.clear(alert.event, *alert.subject)


def _follow(
    context: Context, name: str, file: ArchiveFile | None, is_same_file: bool, where: _Where
) -> bool:
    """Whether the ledger is right about the file, once it has followed what has left it."""
    if file and is_same_file and len(file.manifest.held) == len(file.manifest.current):
        return True
    held = set(file.manifest.held.tolist()) if file and is_same_file else set()
    gone = [(key, content) for key, content in context.ledger.receipts_for(name) if key not in held]
    homes = {(key, content): where()[content] for key, content in gone if content in where()}
    # A file that was emptied by moves is removed. One that is there and differs was replaced.
    was_replaced = bool(file and not is_same_file)
    if not was_replaced:
        context.ledger.redirect(name, homes)
    _lose(context, name, {content: (0, False) for _, content in gone if content not in where()})
    return len(homes) == len(gone) and not was_replaced


def _contents(files: _Files) -> dict[str, tuple[str, int]]:
    return {
        content: (name, key)
        for name, file in files.items()
        for key, content in file.manifest.every_content()
    }
