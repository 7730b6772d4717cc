"""The archive is the truth: the ledger follows what has moved, and forgets what is gone."""

import functools
from collections.abc import Callable

from ingestd.archive import DROPPED_SUFFIX, ArchiveFile
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import emit


def audit_ledger(context: Context, tick: Tick) -> bool:
    """Whether sources were forgotten, which then have to be read again."""
    root, ledger = context.config.root, context.ledger
    # These first, so that the archive can only be ahead of them.
    relied_on, marks = ledger.archives(), dict(context.file_marks)
    files = {
        str(file.path.relative_to(root)).removesuffix(DROPPED_SUFFIX): file
        for file in sorted(
            context.pipeline.catalogue.everything(tick, fresh=True), key=lambda f: not f.dropped
        )
    }
    where = functools.cache(lambda: _contents(files))
    forgot = False
    for name, rows in relied_on.items():
        tick(0)
        path, file = root / name, files.get(name)
        if path.suffix == ".json":
            is_sound = all(
                context.pipeline.calibrations.holds(path, c) for _, c in ledger.receipts_for(name)
            )
        elif not file and path.exists():
            continue  # it cannot be read just now
        elif file and file.damaged:
            is_sound = False
        else:
            is_sound = _follow(
                context, name, file, _is_same_file(file, marks.get(name), rows), where
            )
        if not is_sound:
            ledger.forget_archive(name)
            forgot = True
    for name in marks.keys() - files.keys():
        context.file_marks.pop(name, None)
    for name, file in files.items():
        if marks.get(name) != (mark := file.manifest.mark()):
            context.file_marks[name] = mark
    return forgot


def _is_same_file(file: ArchiveFile | None, mark: str | None, rows: int) -> bool:
    """Whether it has only grown."""
    return bool(
        file
        and len(file.manifest.rows) >= rows
        and (not mark or file.manifest.rows_since(mark) is not None)
    )


def _follow(
    context: Context,
    name: str,
    file: ArchiveFile | None,
    is_same_file: bool,
    where: Callable[[], dict[str, tuple[str, int]]],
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
    if len(homes) < len(gone):
        emit("archive.missing", file=context.config.root / name)
    return len(homes) == len(gone) and not was_replaced


def _contents(files: dict[str, ArchiveFile]) -> dict[str, tuple[str, int]]:
    return {
        content: (name, key)
        for name, file in files.items()
        for key, content in file.manifest.every_content()
    }
