"""`ingestd amend`, `withdraw`, `reinstate` and `revert`."""

import functools
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import PurePath
from typing import Literal

import click

from ingestd.archive import (
    CalibrationAttacher,
    Device,
    Marks,
    Outcome,
    Planner,
    Scope,
    Selected,
    Wishes,
    carry_out,
    decided,
    find_calibration,
    plan_amendments,
    plan_steps,
    reinstating,
    reverting,
    select,
    select_to_amend,
    take_steps,
    to_span,
    withdrawing,
)
from ingestd.cli.correcting import CorrectionRun, correcting
from ingestd.cli.options import (
    calibration_option,
)
from ingestd.cli.output import progress_bar, say
from ingestd.errors import DamagedFileError
from ingestd.model import no_tick
from ingestd.service import announce_correction
from ingestd.text import printable

_reason_option = click.option(
    "--reason", default="", metavar="TEXT", help="Why; kept in the history."
)


@click.command()
@click.option("--keep-times", is_flag=True, help="Apply all but time_offset.")
@click.option(
    "--folder", metavar="PATH", help="Take them to have come from this folder below the inbox."
)
@correcting
def amend(run: CorrectionRun, keep_times: bool, folder: str | None) -> None:
    """Make stored timesteps agree with the configuration.

    That covers names, time_offset, position, channel settings, polarity and metadata. Afterwards,
    reads give what a fresh ingest would. To undo it, change the settings back and run it again.
    --station also takes a serial, or the name that the station is to have.
    """
    writer, folders = run.writer, None if folder is None else PurePath(printable(folder)).parts
    if folder is not None and (os.path.isabs(folder) or run.scope.station is None):
        raise click.UsageError("--folder takes a path below the inbox, and needs --station.")
    wishes = Wishes(folders, keep_times)
    selected = run.select(lambda: select_to_amend(writer, run.scope, no_tick))
    with progress_bar("Comparing") as progress:
        progress.expect(sum(len(each.keys) for each in selected))
        plan, agreeing = (
            plan_amendments(writer, selected, run.scope.station, wishes, progress.advance)
            if selected
            else ([], 0)
        )
    run.will_change(series for each in plan for series in (each.series, each.new_series))
    with progress_bar("Amending") as progress:
        progress.expect(len(plan))
        placer = functools.partial(wishes.place, config=writer.config)
        outcomes = (
            (each.outcome() for each in plan)
            if run.dry_run
            else carry_out(writer, plan, placer, no_tick)
        )
        run.note(outcomes, progress.advance)
    run.report(agreeing)


@click.command()
@click.option("--reason", required=True, metavar="TEXT", help="Why; kept in the history.")
@calibration_option
@correcting
def withdraw(run: CorrectionRun, reason: str, calibration: str | None) -> None:
    """Take timesteps, or a calibration, out of use.

    Reads, exports, coverage, alerts and REDA's index no longer have them. Nothing is erased, and
    their sources stay duplicates.
    """
    if not reason.strip():
        raise click.UsageError("Give a --reason that is not empty.")
    if calibration is not None:
        _decide_on_calibration(run, calibration, "withdrawn", reason)
    _require_station(run)
    _decide(run, lambda _selected: withdrawing(printable(reason)))


@click.command()
@_reason_option
@calibration_option
@correcting
def reinstate(run: CorrectionRun, reason: str, calibration: str | None) -> None:
    """Put withdrawn timesteps, or a calibration, back."""
    if calibration is not None:
        _decide_on_calibration(run, calibration, "reinstated", reason)
    _decide(run, lambda selected: reinstating(run.writer, selected, printable(reason), no_tick))


@click.command()
@click.option("--revision", type=click.IntRange(1), metavar="N", help="By default the one before.")
@_reason_option
@calibration_option
@correcting
def revert(run: CorrectionRun, revision: int | None, reason: str, calibration: str | None) -> None:
    """Make an earlier revision, or calibration, count again.

    Run again without --revision, it goes further back. `ingestd history` lists the revisions.
    """
    if calibration is not None and revision:
        raise click.UsageError(
            "A calibration has no revisions. Give the id of the one that is to count."
        )
    if calibration is not None:
        _decide_on_calibration(run, calibration, "reverted", reason)
    _require_station(run)
    _decide(
        run, lambda selected: reverting(run.writer, selected, revision, printable(reason), no_tick)
    )


def _require_station(run: CorrectionRun) -> None:
    if run.scope.station is None:
        raise click.UsageError("Missing option '--station', or '--calibration'.")


def _decide(run: CorrectionRun, planner_for: Callable[[list[Selected]], Planner]) -> None:
    writer = run.writer
    selected = run.select(lambda: select(writer.catalogue, run.scope, no_tick))
    with progress_bar("Reading") as progress:
        progress.expect(sum(len(each.keys) for each in selected))
        steps = (
            plan_steps(writer, selected, planner_for(selected), progress.advance)
            if selected
            else []
        )
    run.will_change(step.outcome.series for step in steps if step.act)
    with progress_bar("Writing") as progress:
        progress.expect(len(steps))
        outcomes = (
            (step.outcome for step in steps) if run.dry_run else take_steps(writer, steps, no_tick)
        )
        run.note(outcomes, progress.advance)
    run.report()


def _decide_on_calibration(
    run: CorrectionRun,
    name: str,
    action: Literal["withdrawn", "reinstated", "reverted"],
    reason: str,
) -> None:
    writer = run.writer
    if run.scope != Scope(None, None, None, to_span(None, None)):
        raise click.UsageError(
            "A calibration counts for every station and time, or for none. Give no selection."
        )
    chosen = find_calibration(writer, name, no_tick)

    def change(device: Device) -> Device:
        return decided(device, chosen.content_id, action, printable(reason))

    words = "in force" if action == "reverted" else action
    is_news = change(chosen.device) is not chosen.device
    say(
        f"{chosen}: {'would be ' * run.dry_run}{words}" if is_news else f"{chosen}: {words} already"
    )
    if run.dry_run:
        sys.exit(0)
    announce_correction(writer.config, ())
    writer.calibrations.change(chosen.device.history.key, change)
    attacher = CalibrationAttacher(writer, Marks({}))
    with progress_bar("Writing") as progress:
        progress.expect(len(files := attacher.files(no_tick)))
        for file in files:
            with suppress(DamagedFileError):  # it is reported at the end
                edits = (edited.metadata for edited in attacher.attach(file, no_tick))
                run.note(
                    Outcome(each.series, each.start_ns, "changed", each.history[-1].reason)
                    for each in edits
                )
            progress.advance(1)
    run.report()
