"""`ingestd merge`."""

import os
from pathlib import Path

import click

from ingestd.archive import (
    REMAKE,
    SHORT_ID,
    Catalogue,
    Merger,
    Scope,
    Selected,
    Side,
    attach_calibrations,
    merge_devices,
    merge_soundings,
    select,
)
from ingestd.cli.correcting import CorrectionRun, correcting
from ingestd.cli.options import PATH
from ingestd.cli.output import counted, progress_bar, say
from ingestd.errors import DamagedFileError
from ingestd.model import no_tick
from ingestd.signal import ALL_TIME
from ingestd.text import printable


@click.command()
@click.argument("other", metavar="SOURCE", type=PATH)
@click.option(
    "--prefer",
    type=click.Choice(["source", "archive"]),
    help="Whose counts where the two conflict. The other's samples are kept as a revision.",
)
@correcting
def merge(run: CorrectionRun, other: Path, prefer: Side | None) -> None:
    """Bring in whatever another archive has and this one lacks.

    That includes corrections, calibrations and soundings. SOURCE is only read, and no recording is
    deleted here. It makes a backup, restores one, and joins two servers' archives.
    """
    damaged: list[DamagedFileError] = []
    source = Catalogue(Path(os.path.abspath(other)), damaged.append)
    has_data = any(len(file.manifest.held) and file.usable for file in source.everything())
    is_everything = run.scope == Scope(None, None, None, ALL_TIME)
    selected = select(source, run.scope, no_tick) if has_data or not is_everything else []
    has_conflict, unchanged = _merge(run, source, selected, prefer)
    run.writer.catalogue.everything(fresh=True)
    copied = 0
    for path, outcome in merge_soundings(
        run.writer.catalogue, source.root, run.scope, no_tick, dry_run=run.dry_run
    ):
        copied += outcome == "copied"
        if outcome == "damaged":
            damaged.append(
                DamagedFileError("the sounding is damaged", REMAKE, path=printable(path))
            )
    if copied:
        say(f"{counted(copied, 'sounding')} {'would be ' * run.dry_run}copied.")
    for error in (left_out := [*damaged, *source.unreadable.values()]):
        say(f"Left out {error}")
    run.report(unchanged, has_failed=has_conflict or bool(left_out))


def _merge(
    run: CorrectionRun, source: Catalogue, selected: list[Selected], prefer: Side | None
) -> tuple[bool, int]:
    """Whether calibrations conflict, and how many timesteps were here already."""
    writer, has_conflict = run.writer, False
    run.finish_moves()
    devices = list(merge_devices(writer.calibrations, source, prefer, no_tick, dry_run=run.dry_run))
    for device, overruled in devices:
        for content_id in overruled:
            has_conflict = True
            say(
                f"CONFLICT: the two disagree on {content_id[:SHORT_ID]} of {device.history.key}. "
                "This archive's choice stands; `ingestd revert` or `ingestd withdraw` with "
                f"`--calibration {content_id[:SHORT_ID]}` changes it."
            )
    with progress_bar("Merging") as progress:
        merger = Merger(writer, source, prefer, no_tick, dry_run=run.dry_run)
        progress.expect(len(lacking := merger.lacking(selected)))
        if lacking:
            run.take_stock()
        run.will_change(each.series for each in lacking)
        run.note(merger.merge(lacking), progress.advance)
    if not run.dry_run:
        run.note(attach_calibrations(writer, no_tick))
    return has_conflict, sum(len(each.keys) for each in selected) - len(lacking)
