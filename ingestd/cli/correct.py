"""`ingestd amend`, `withdraw`, `reinstate` and `revert`."""

import functools
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from pathlib import PurePath
from typing import Any, Literal

import click

from ingestd.archive import (
    ArchiveWriter,
    CalibrationAttacher,
    Catalogue,
    Device,
    Marks,
    Outcome,
    Planner,
    Scope,
    Selected,
    Series,
    Wishes,
    carry_out,
    decided,
    find_calibration,
    plan_amendments,
    plan_steps,
    reconcile,
    recover,
    reinstating,
    reverting,
    select,
    select_to_amend,
    take_steps,
    to_span,
    withdrawing,
)
from ingestd.cli.options import (
    Command,
    archive_argument,
    calibration_option,
    existing,
    scope_options,
    stacked,
    with_source,
)
from ingestd.cli.output import counted, exit_on_damage, progress_bar, say
from ingestd.cli.terminal import showing_events
from ingestd.clock import iso
from ingestd.config import ConfigSource
from ingestd.errors import ConfigError, DamagedFileError, QueryError
from ingestd.model import no_tick
from ingestd.service import announce_correction, catch_up
from ingestd.text import printable

_MOST_LINES = 40


class _Correction:
    """One run of a command: it gathers the outcomes, reports them, and tells the daemon."""

    def __init__(self, source: ConfigSource, scope: Scope, *, dry_run: bool) -> None:
        config = source.load(need_inbox=False)
        existing(config.root)
        if not (config.root / ".ingestd").is_dir() and any(
            (up / ".ingestd").is_dir() for up in config.root.parents[:2]
        ):
            raise ConfigError(
                "this is a folder within an archive",
                "Name the archive itself.",
                path=printable(config.root),
            )
        self._source, self.scope, self.dry_run = source, scope, dry_run
        self._damaged: list[DamagedFileError] = []
        self.writer = ArchiveWriter(config, Catalogue(config.root, self._damaged.append))
        self._changed: set[Series] = set()
        self._starts: dict[tuple[Series, str, str], list[int]] = {}
        """How many timesteps had each outcome, and the first and last of their starts."""

    def select(self, selector: Callable[[], list[Selected]]) -> list[Selected]:
        """After finishing whatever a crash, a restore or an old release left half-done there."""
        selected = selector()
        if (
            len(
                {
                    each.series.survey
                    for each in selected
                    if each.series.station == self.scope.station
                }
            )
            > 1
        ):
            raise QueryError(
                f"several surveys have station {self.scope.station!r}", "Give --survey."
            )
        if self.dry_run:
            return selected
        self.writer.calibrations.recall_once(no_tick)
        list(recover(self.writer.config.root))
        own = {each.file.path for each in selected}
        files = [
            file
            for file in self.writer.catalogue.everything(fresh=True)
            if file.path in own or file.manifest.leaving or not len(file.manifest.held)
        ]
        tidied = list(reconcile(self.writer, files, Marks({}), no_tick))
        self.note(Outcome(each.series, each.start_ns, "changed", each.reason) for each in tidied)
        with suppress(QueryError) if tidied else nullcontext():
            return selector()
        return []

    def will_change(self, series: Iterable[Series]) -> None:
        self._changed.update(series)
        if self._changed and not self.dry_run:
            announce_correction(self.writer.config, self._changed)

    def note(self, outcomes: Iterable[Outcome], done: Callable[[int], None] = no_tick) -> None:
        for series, start_ns, result, text in outcomes:
            count, first, last = self._starts.get((series, result, text), (0, start_ns, start_ns))
            self._starts[series, result, text] = [
                count + 1,
                min(first, start_ns),
                max(last, start_ns),
            ]
            if result == "changed":
                self._changed.add(series)
            done(1)

    def report(self, unchanged: int = 0) -> None:
        totals = dict.fromkeys(("changed", "unchanged", "refused"), 0) | {"unchanged": unchanged}
        for (_, result, _), (count, _, _) in self._starts.items():
            totals[result] += count
        shown = sorted(
            (
                item
                for item in self._starts.items()
                if item[0][1] != "unchanged" or not totals["changed"]
            ),
            key=lambda item: item[0][1] != "refused",
        )
        for (series, result, text), (count, first, last) in shown[:_MOST_LINES]:
            when = (
                iso(first) if count == 1 else f"{count} timesteps from {iso(first)} to {iso(last)}"
            )
            mark = "NOT DONE: " if result == "refused" else ""
            say(f"{series.label}, {series.rate} Hz, {when}: {mark}{text}")
        if len(shown) > _MOST_LINES:
            say(f"And {len(shown) - _MOST_LINES} more lines of this kind.")
        for name, error in self.writer.failed_versions.items():
            say(f"Version {name} is lacking until it can be made: {error}")
        rest = "".join(
            f", {totals[name]} {name}" for name in ("unchanged", "refused") if totals[name]
        )
        say(f"{counted(totals['changed'], 'timestep')} {'would be ' * self.dry_run}changed{rest}.")
        with showing_events(every_event=False):
            is_told = self.dry_run or catch_up(self.writer.config, self._source.file, self._changed)
        if not is_told:
            say("The ingestd that holds the archive is busy. Its alerts will follow.")
        exit_on_damage(self._damaged)
        sys.exit(1 if totals["refused"] else 0)


def _correcting(command: Command) -> Command:
    """Passes a `_Correction` in place of the shared options."""

    @stacked(
        archive_argument,
        scope_options,
        click.option("--dry-run", is_flag=True, help="Only say what would change."),
        with_source,
    )
    @functools.wraps(command)
    def run(source: ConfigSource, dry_run: bool, **given: Any) -> None:
        span = to_span(given.pop("start"), given.pop("end"))
        scope = Scope(given.pop("station"), given.pop("rate"), given.pop("survey"), span)
        if command.__name__ == "amend" and not source.file:
            raise click.UsageError("Give --config. Without it, every setting would be taken back.")
        command(_Correction(source, scope, dry_run=dry_run), **given)

    return run


_reason_option = click.option(
    "--reason", default="", metavar="TEXT", help="Why; kept in the history."
)


@click.command()
@click.option("--keep-times", is_flag=True, help="Apply all but time_offset.")
@click.option(
    "--folder", metavar="PATH", help="Take them to have come from this folder below the inbox."
)
@_correcting
def amend(run: _Correction, keep_times: bool, folder: str | None) -> None:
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
@_correcting
def withdraw(run: _Correction, reason: str, calibration: str | None) -> None:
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
@_correcting
def reinstate(run: _Correction, reason: str, calibration: str | None) -> None:
    """Put withdrawn timesteps, or a calibration, back."""
    if calibration is not None:
        _decide_on_calibration(run, calibration, "reinstated", reason)
    _decide(run, lambda selected: reinstating(run.writer, selected, printable(reason), no_tick))


@click.command()
@click.option("--revision", type=click.IntRange(1), metavar="N", help="By default the one before.")
@_reason_option
@calibration_option
@_correcting
def revert(run: _Correction, revision: int | None, reason: str, calibration: str | None) -> None:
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


def _require_station(run: _Correction) -> None:
    if run.scope.station is None:
        raise click.UsageError("Missing option '--station', or '--calibration'.")


def _decide(run: _Correction, planner_for: Callable[[list[Selected]], Planner]) -> None:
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
    run: _Correction, name: str, action: Literal["withdrawn", "reinstated", "reverted"], reason: str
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
