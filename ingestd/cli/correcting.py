"""What the commands that change stored data share: selecting, reporting, telling the daemon."""

import functools
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import click

from ingestd.archive import (
    ArchiveFile,
    ArchiveWriter,
    Catalogue,
    Marks,
    Outcome,
    Scope,
    Selected,
    Series,
    holds_an_archive,
    reconcile,
    recover,
    to_span,
)
from ingestd.cli.options import (
    Command,
    archive_argument,
    existing,
    scope_options,
    stacked,
    with_source,
)
from ingestd.cli.output import counted, exit_on_damage, say
from ingestd.cli.terminal import showing_events
from ingestd.clock import iso
from ingestd.config import ConfigSource
from ingestd.errors import ConfigError, DamagedFileError, QueryError
from ingestd.model import no_tick
from ingestd.service import Correction, announce_correction, catch_up
from ingestd.text import printable

_MOST_LINES = 40


class CorrectionRun:
    """One run of a command: it gathers the outcomes, reports them, and tells the daemon."""

    def __init__(
        self,
        source: ConfigSource,
        scope: Scope,
        other: Path | None,
        *,
        dry_run: bool,
        may_begin: bool = False,
    ) -> None:
        config = source.load(need_inbox=False)
        if other:
            _require_apart(existing(other), config.root)
        if may_begin and config.archive.create and config.root.parent.is_dir() and not dry_run:
            (config.root / ".ingestd").mkdir(parents=True, exist_ok=True)
        existing(config.root)
        if not (config.root / ".ingestd").is_dir() and any(
            (up / ".ingestd").is_dir() for up in config.root.parents[:2]
        ):
            raise ConfigError(
                "this is a folder within an archive",
                "Name the archive itself.",
                path=printable(config.root),
            )
        self.accepts_loss = False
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
        own = {each.file.path for each in selected}
        tidied = self._finish_moves_and(lambda f: f.path in own or not len(f.manifest.held))
        self.note(tidied)
        with suppress(QueryError) if tidied else nullcontext():
            return selector()
        return []

    def finish_moves(self) -> None:
        """Those that a crash has cut off, anywhere in the archive."""
        if not self.dry_run:
            self._finish_moves_and(lambda _file: False)

    def _finish_moves_and(self, tidies: Callable[[ArchiveFile], bool]) -> list[Outcome]:
        list(recover(self.writer.config.root))
        self.writer.calibrations.recall_once(no_tick)
        everything = self.writer.catalogue.everything(fresh=True)
        files = [file for file in everything if file.manifest.leaving or tidies(file)]
        tidied = reconcile(self.writer, files, Marks({}), no_tick)
        return [Outcome(each.series, each.start_ns, "changed", each.reason) for each in tidied]

    def take_stock(self) -> None:
        """So that what is lost is known as lost, and its return is not taken for a rollback."""
        if not self.dry_run:
            with showing_events(every_event=False):
                catch_up(self.writer.config, self._source.file, Correction(()))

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

    def report(
        self, unchanged: int = 0, *, has_failed: bool = False, is_quiet: bool = False
    ) -> None:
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
        if totals["changed"] or rest or not is_quiet:
            count_text = counted(totals["changed"], "timestep")
            say(f"{count_text} {'would be ' * self.dry_run}changed{rest}.")
        with showing_events(every_event=False):
            is_told = self.dry_run or catch_up(
                self.writer.config,
                self._source.file,
                Correction(tuple(self._changed), accepts_loss=self.accepts_loss),
            )
        if not is_told:
            say("The ingestd that holds the archive is busy. Its alerts will follow.")
        catalogue = self.writer.catalogue
        sound = {printable(file.path) for file in catalogue.everything() if not file.damaged}
        damaged = {
            e.path: e for e in self._damaged if e.path not in sound and os.path.lexists(e.path)
        }
        exit_on_damage([*damaged.values(), *catalogue.unreadable.values()])
        sys.exit(1 if totals["refused"] or has_failed else 0)


def _require_apart(other: Path, root: Path) -> None:
    one, another = (Path(os.path.realpath(each)) for each in (other, root))
    if one.is_relative_to(another) or another.is_relative_to(one):
        raise ConfigError("it overlaps the archive", "Name a separate one.", path=printable(other))
    if not other.is_file() and not holds_an_archive(other):
        raise ConfigError("there is no archive here", "Check the mount.", path=printable(other))


def correcting(command: Command) -> Command:
    """Passes a `CorrectionRun` in place of the shared options."""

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
        command(
            CorrectionRun(
                source,
                scope,
                given.get("other"),
                dry_run=dry_run,
                may_begin=command.__name__ == "merge",
            ),
            **given,
        )

    return run
