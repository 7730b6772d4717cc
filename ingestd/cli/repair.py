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
    STATE_FOLDER,
    UPGRADE,
    Catalogue,
    FileName,
    Finding,
    Marks,
    Merger,
    Outcome,
    Scope,
    Series,
    Unrecovered,
    Verifier,
    VerifyTask,
    attach_calibrations,
    merge_devices,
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
from ingestd.service import Plan, lost_files, store_apart
from ingestd.signal import ALL_TIME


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
    if not paths and run.scope != Scope(None, None, None, ALL_TIME) and not copy:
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
                say(f"  Rebuilt. The damaged file is kept as {aside.name}.")
                lacking += [(path, each) for each in own]
        _refill(run, [*filter(None, [copy]), Path(scratch)])
    has_failed |= _list_losses(run, lacking) and not accept_loss
    run.report(has_failed=has_failed or bool(unchecked))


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


def _refill(run: CorrectionRun, donors: list[Path]) -> None:
    """With the timesteps that are gone whole. Going by the files kept aside lets a rerun finish."""
    root = run.writer.config.root
    aside = (
        folder / name.rsplit(".", 2)[0]
        for folder, names in station_folders(root)
        for name in names
        if name.endswith(f".{DAMAGED_SUFFIX}")
    )
    needy = [
        (path.parent, name)
        for path in {*aside, *lost_files(root)}
        if _is_within(path, run.scope) and (name := FileName.parse(path.name))
    ]
    for donor in donors if needy else ():
        source, selected = Catalogue(donor), []
        for folder, name in needy:
            with suppress(QueryError):
                period = period_span(name.period) or ALL_TIME
                found = select(source, Scope(name.station, float(name.rate), None, period), no_tick)
                selected += [each for each in found if each.series.folder(root) == folder]
        unique = {(each.file.path, *each.keys): each for each in selected}
        merger = Merger(run.writer, source, None, no_tick, dry_run=run.dry_run)
        absent = merger.absent(merger.lacking(list(unique.values())))
        if absent and not run.dry_run:
            list(merge_devices(run.writer.calibrations, source, None, no_tick, dry_run=False))
        run.note(merger.merge(absent))
    if needy and not run.dry_run:
        catalogue = run.writer.catalogue
        files = [
            f for f in catalogue.everything(fresh=True) if f.usable and f.path.parent in dict(needy)
        ]
        run.will_change(file.series for file in files if file.series)
        tidied = reconcile(run.writer, files, Marks({}), no_tick)
        run.note(Outcome(each.series, each.start_ns, "changed", each.reason) for each in tidied)
        run.note(attach_calibrations(run.writer, no_tick))


def _list_losses(run: CorrectionRun, lacking: list[tuple[Path, Unrecovered]]) -> bool:
    files = [f for f in run.writer.catalogue.everything(fresh=True) if f.usable and f.name]
    has_loss = False
    for path, each in lacking:
        name = FileName.parse(path.name)
        is_back = not each.revision and any(
            name
            and f.name
            and f.name.rate == name.rate
            and f.path.parent == path.parent
            and each.stamp_ns in f.manifest.column("stamp_ns")[f.manifest.held]
            for f in files
        )
        if not is_back:
            what = f"revision {each.revision} of the timestep" if each.revision else "the timestep"
            say(f"LOST: {what} at {iso(each.start_ns)}, of {path.name}")
            has_loss = True
    return has_loss
