"""`ingestd repair`."""

import functools
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import click

from ingestd.archive import (
    DAMAGED_SUFFIX,
    REMAKE,
    STATE_FOLDER,
    UPGRADE,
    Catalogue,
    FileName,
    Finding,
    Holdings,
    Marks,
    Merger,
    Outcome,
    Scope,
    Selected,
    Series,
    Unrecovered,
    Verifier,
    VerifyTask,
    WindowFiles,
    attach_calibrations,
    merge_devices,
    merge_soundings,
    note_damage,
    period_span,
    reconcile,
    repair_file,
    select,
    select_files,
    station_folders,
)
from ingestd.cli.correcting import CorrectionRun, correcting
from ingestd.cli.options import PATH
from ingestd.cli.output import counted, progress_bar, say
from ingestd.clock import iso
from ingestd.errors import IngestdError, QueryError
from ingestd.formats import same_rate
from ingestd.model import no_tick
from ingestd.service import Plan, known_losses, states_in, still_lost, store_apart
from ingestd.signal import ALL_TIME

_EVERYTHING = Scope(None, None, None, ALL_TIME)


@click.command()
@click.option("--from", "other", type=PATH, metavar="COPY", help="A copy of the archive.")
@click.option("--accept-loss", is_flag=True, help="Clear the alerts of what stays lost.")
@correcting
def repair(run: CorrectionRun, other: Path | None, accept_loss: bool) -> None:
    """Rebuild damaged files, and bring back lost ones.

    It draws on what is sound in each file, on COPY, and on the sources still in the inbox. The
    damaged file is kept beside the new one. A selection picks whole files.
    """
    config, copy = run.writer.config, other and Path(os.path.abspath(other))
    paths = [path for path in select_files(config.root) if _is_within(path, run.scope)]
    if not paths and run.scope != _EVERYTHING and not copy:
        select(run.writer.catalogue, run.scope, no_tick)  # says what there is
    lacking: list[tuple[Path, Unrecovered]] = []
    has_failed, run.accepts_loss = False, accept_loss
    run.take_stock()
    with (
        tempfile.TemporaryDirectory(
            prefix="repair-", dir=None if run.dry_run else _state(config.root)
        ) as scratch,
        Verifier() as verifier,
    ):
        from_inbox = functools.partial(_from_inbox, run, Path(scratch))
        for path in _damaged(paths, verifier, unchecked := list[Path]()):
            if run.dry_run:
                has_failed = True
                continue
            try:
                aside, own = repair_file(
                    config.root,
                    path,
                    [copy] if copy else [],
                    functools.partial(from_inbox, path),
                    verifier,
                    no_tick,
                )
            except (IngestdError, OSError) as error:
                say(f"  NOT DONE: {error}")
                has_failed = True
            else:
                result = "Rebuilt" if path.exists() else "Nothing in it can be read"
                say(f"  {result}. The damaged file is kept as {aside.name}.")
                lacking += [(path, each) for each in own]
        _refill(run, copy, Path(scratch), {e.stamp_ns for _, e in lacking if not e.revision})
    has_failed |= _repair_soundings(run, copy)
    has_failed |= _list_losses(run, lacking) and not accept_loss
    run.report(has_failed=has_failed or bool(unchecked), is_quiet=True)


def _repair_soundings(run: CorrectionRun, copy: Path | None) -> bool:
    """Whether one stays damaged."""
    catalogue, files = run.writer.catalogue, WindowFiles(run.writer.config.root)
    catalogue.everything(fresh=True)
    taken = (
        merge_soundings(catalogue, copy, run.scope, no_tick, dry_run=run.dry_run, only_own=True)
        if copy
        else ()
    )
    for path in (path for path, outcome in taken if outcome == "copied"):
        say(f"{path} {'would be' if run.dry_run else 'is'} taken from the copy.")
    for path in (damaged := [path for path in files.paths() if not files.load(path)]):
        say(f"{path}: the sounding is damaged. {REMAKE}")
    return bool(damaged)


def _state(root: Path) -> Path:
    (folder := root / STATE_FOLDER).mkdir(exist_ok=True)
    return folder


def _is_within(path: Path, scope: Scope) -> bool:
    if not (name := FileName.parse(path.name)) or path.suffix != ".h5":
        return False
    period = period_span(name.period)
    return (
        scope.station in (None, name.station)
        and (scope.rate is None or same_rate(float(name.rate), scope.rate))
        and (
            not scope.survey
            or Series(scope.survey, name.station, "").folder(Path()).parts == path.parts[-3:-1]
        )
        and bool(period and period.meets(scope.span))
    )


def _damaged(paths: list[Path], verifier: Verifier, unchecked: list[Path]) -> Iterator[Path]:
    count = 0
    with progress_bar("Verifying") as progress:
        progress.expect(len(paths))
        for path in paths:
            found = list(verifier.check(VerifyTask(path, quick=False)))
            finding = next((each for each in found if isinstance(each, Finding)), None)
            if finding and finding.remedy != UPGRADE and os.access(path, os.R_OK):
                say(f"{path}: {finding.reason}")
                count += 1
                yield path
            elif found:
                say(f"{path} is left as it is: {found[0].reason}. {found[0].remedy}")
                unchecked.append(path)
            else:
                with suppress(OSError):
                    note_damage(path, None)
            progress.advance(1)
    say(f"{counted(len(paths), 'file')} checked, {count} damaged.")


def _from_inbox(
    run: CorrectionRun, scratch: Path, path: Path, lacking: list[Unrecovered]
) -> list[Path]:
    name, stamps = FileName.parse(path.name), {each.stamp_ns for each in lacking}
    assert name

    def is_wanted(plan: Plan) -> bool:
        return plan.stamp_ns in stamps and plan.placement.series.rate == name.rate

    store_apart(run.writer.config, scratch, is_wanted, no_tick)
    return [scratch] if any(scratch.iterdir()) else []


def _refill(run: CorrectionRun, copy: Path | None, scratch: Path, stamps: set[int]) -> None:
    """With what is gone whole, as with these stamps, and the corrections that went with it."""
    writer, root = run.writer, run.writer.config.root
    run.finish_moves()
    losses = _losses(run)
    lost = {content for held in losses.values() for content in held}
    # Going by the files kept aside lets a second run finish what a kill has cut off.
    aside = [
        folder / name.rsplit(".", 2)[0]
        for folder, names in station_folders(root)
        for name in names
        if name.endswith(f".{DAMAGED_SUFFIX}")
    ]
    folders = {path.parent for path in (*aside, *losses)}
    if copy:
        run.note(_merge_own(run, Catalogue(copy), lost, folders))
    starts = {start_ns for held in _losses(run).values() for start_ns, _ in held.values()}

    def is_wanted(plan: Plan) -> bool:
        is_in_folder = plan.placement.series.folder(root) in folders
        return plan.start_ns in starts or (plan.stamp_ns in stamps and is_in_folder)

    if (starts or stamps) and not run.dry_run:
        store_apart(writer.config, scratch, is_wanted, no_tick)
        source = Catalogue(scratch)
        merger = Merger(writer, source, None, no_tick, dry_run=False)
        run.note(merger.merge(merger.absent(merger.lacking(_held_in(source)))))
    if not run.dry_run:
        everything = writer.catalogue.everything(fresh=True)
        files = [file for file in everything if file.usable and file.path.parent in folders]
        run.will_change(file.series for file in files if file.series)
        tidied = reconcile(writer, files, Marks({}), no_tick)
        run.note(Outcome(each.series, each.start_ns, "changed", each.reason) for each in tidied)
        run.note(attach_calibrations(writer, no_tick))


def _held_in(source: Catalogue) -> list[Selected]:
    with suppress(QueryError):
        return select(source, _EVERYTHING, no_tick)
    return []


def _merge_own(
    run: CorrectionRun, source: Catalogue, lost: set[str], folders: set[Path]
) -> Iterator[Outcome]:
    """The copy may serve other servers too, so only this one's instruments are taken."""
    writer, root = run.writer, run.writer.config.root
    instruments = {
        each
        for file in writer.catalogue.everything(fresh=True)
        for each in file.manifest.units.tolist()
    }

    def is_own(each: Selected, key: int) -> bool:
        if _is_within(each.file.path, run.scope) and (
            each.file.manifest.units[key] in instruments or each.series.folder(root) in folders
        ):
            return True
        return bool(lost and lost & each.file.manifest.contents(key))

    own = [e._replace(keys=[key for key in e.keys if is_own(e, key)]) for e in _held_in(source)]
    merger = Merger(writer, source, None, no_tick, dry_run=run.dry_run)
    if lacking := merger.lacking(own):
        list(merge_devices(writer.calibrations, source, None, no_tick, dry_run=run.dry_run))
    return merger.merge(lacking)


def _losses(run: CorrectionRun) -> dict[Path, Holdings]:
    """Those that the last run reported, as far as they still stand."""
    known = known_losses(run.writer.config.root)
    states = states_in(run.writer.catalogue.everything(fresh=True)) if known else {}
    return {
        path: held
        for path, before in known.items()
        if _is_within(path, run.scope) and (held := still_lost(before, states))
    }


def _list_losses(run: CorrectionRun, lacking: list[tuple[Path, Unrecovered]]) -> bool:
    files = [file for file in run.writer.catalogue.everything(fresh=True) if file.usable]
    states, lines = states_in(files), dict[tuple[str, int], str]()
    for path, held in _losses(run).items():
        starts = {
            start_ns
            for file in files
            if file.path.parent == path.parent
            for start_ns in file.manifest.column("start_ns")[file.manifest.held].tolist()
        }
        for content, (start_ns, _) in held.items():
            part = (
                "the withdrawal of "
                if content in states
                else "a revision of " * (start_ns in starts)
            )
            lines[path.name, start_ns] = part
    for path, each in lacking:
        name = FileName.parse(path.name)
        alike = (
            f.manifest
            for f in files
            if name and f.name and f.name.rate == name.rate and f.path.parent == path.parent
        )
        if each.revision:
            lines[path.name, each.start_ns] = f"revision {each.revision} of "
        elif not any(each.stamp_ns in own.column("stamp_ns")[own.held] for own in alike):
            lines[path.name, each.start_ns] = ""
    for (file_name, start_ns), part in sorted(lines.items()):
        when = f"at {iso(start_ns)}" if start_ns else "or timesteps"
        say(f"LOST: {part}the timestep {when}, of {file_name}")
    return bool(lines)
