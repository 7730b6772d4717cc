"""An operator's decisions about timesteps: withdrawing, reinstating and reverting."""

from collections.abc import Callable, Iterator
from contextlib import nullcontext
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import Located
from ingestd.archive.correct.reconciling import neighbours, settle
from ingestd.archive.correct.scope import Outcome, Selected, described, in_commits, sample_bytes
from ingestd.archive.layout import Entry, Kind, Series, TimestepMetadata
from ingestd.archive.write import (
    ArchiveWriter,
    Editor,
    Relation,
    change_now,
    differences,
    relation,
    stored_frame,
    with_settings,
)
from ingestd.errors import QueryError
from ingestd.model import Tick


class Step(NamedTuple):
    """What is to happen to one timestep. Without `act`, nothing."""

    path: Path
    entry: Entry
    outcome: Outcome
    act: Callable[[Editor, int], object] | None = None
    size: int = 0


Planner = Callable[[Located, TimestepMetadata], Iterator[Step]]


def plan_steps(
    writer: ArchiveWriter, selected: list[Selected], planner: Planner, tick: Tick
) -> list[Step]:
    return [
        step
        for each in selected
        for entry, metadata in described(writer.catalogue, each, tick)
        for step in planner(Located(each.file, entry), metadata)
    ]


def take_steps(writer: ArchiveWriter, steps: list[Step], tick: Tick) -> Iterator[Outcome]:
    yield from (step.outcome for step in steps if not step.act)
    due = [step for step in steps if step.act]
    for path, alike in groupby(due, lambda step: step.path):
        for batch in in_commits(alike, lambda step: step.size):
            with station_lock(path.parent, tick):
                done = [step for step in batch if _is_as_planned(writer, step)]
                with writer.editing(path, tick) if done else nullcontext() as editor:
                    for step in done:
                        assert editor
                        assert step.act
                        step.act(editor, step.entry.key)
            overtaken = "another process has changed it meanwhile. Run this again"
            yield from (
                s.outcome if s in done else s.outcome._replace(result="refused", text=overtaken)
                for s in batch
            )
    for step in due:
        for tidied in settle(writer, step.path, step.entry.key, tick):
            yield Outcome(
                tidied.series, tidied.start_ns, "changed", f"left out of reads: {tidied.reason}"
            )


def _is_as_planned(writer: ArchiveWriter, step: Step) -> bool:
    now, then = writer.catalogue.locate(step.path, step.entry.key), step.entry
    return bool(
        now
        and (now.entry.kind, now.entry.content, now.entry.start_ns)
        == (then.kind, then.content, then.start_ns)
    )


def _step(
    own: Located,
    text: str,
    act: Callable[[Editor, int], object] | None = None,
    size: int = 0,
    *,
    is_refused: bool = False,
) -> Step:
    assert own.file.series
    outcome = Outcome(
        own.file.series,
        own.entry.start_ns,
        "changed" if act else "refused" if is_refused else "unchanged",
        text,
    )
    return Step(own.file.path, own.entry, outcome, act, size)


def _setting(kind: Kind, action: str, reason: str) -> Callable[[Editor, int], object]:
    return lambda editor, key: editor.note(key, change_now(action, reason), kind)


def withdrawing(reason: str) -> Planner:
    def planner(own: Located, _metadata: TimestepMetadata) -> Iterator[Step]:
        if own.entry.kind == Kind.TIMESTEP:
            yield _step(own, "withdrawn", _setting(Kind.WITHDRAWN, "withdrawn", reason))
        elif own.entry.kind == Kind.WITHDRAWN:
            yield _step(own, "withdrawn already")
        else:
            yield _step(own, "part of a longer timestep; to withdraw that, select its start")

    return planner


def reinstating(
    writer: ArchiveWriter, selected: list[Selected], reason: str, tick: Tick
) -> Planner:
    returning = {(each.file.path, key) for each in selected for key in each.keys}
    taken: set[tuple[Series | None, int, bool]] = {
        (file.series, *slot)
        for file in writer.catalogue.everything()
        if file.series in {each.series for each in selected}
        for slot in file.manifest.slots()
    }

    def will_be_live(each: Located) -> bool:
        is_returning = (
            each.entry.kind == Kind.WITHDRAWN and (each.file.path, each.entry.key) in returning
        )
        return each.file.usable and (each.entry.kind == Kind.TIMESTEP or is_returning)

    def planner(own: Located, _metadata: TimestepMetadata) -> Iterator[Step]:
        if own.entry.kind == Kind.TIMESTEP:
            yield _step(own, "not withdrawn")
        elif own.entry.kind == Kind.COVERED and any(
            _is_within(writer, own, other, None, tick)
            for other in filter(will_be_live, neighbours(writer, own, tick))
        ):
            yield _step(own, "part of a longer timestep, which is the one that reads use")
        elif (slot := (own.file.series, own.entry.start_ns, own.entry.is_original)) in taken:
            yield _step(
                own,
                "another timestep has this station and start now. Withdraw that first",
                is_refused=True,
            )
        else:
            taken.add(slot)
            yield _step(own, "reinstated", _setting(Kind.TIMESTEP, "reinstated", reason))

    return planner


def _is_within(
    writer: ArchiveWriter, part: Located, whole: Located, revision: int | None, tick: Tick
) -> bool:
    with (
        writer.catalogue.reading(part.file.path) as one,
        writer.catalogue.reading(whole.file.path) as other,
    ):
        frames = stored_frame(one, part.entry.key), stored_frame(other, whole.entry.key, revision)
        return relation(*frames, tick) is Relation.LESS


def reverting(
    writer: ArchiveWriter, selected: list[Selected], revision: int | None, reason: str, tick: Tick
) -> Planner:
    most = max(int(each.file.manifest.column("revision")[each.keys].max()) for each in selected)
    if most < (revision or 2):
        raise QueryError(
            f"no selected timestep has a revision {revision}"
            if revision
            else "no selected timestep was ever revised",
            f"The highest is {most}; `ingestd history` lists them.",
        )

    def planner(own: Located, base: TimestepMetadata) -> Iterator[Step]:
        contents = {
            n: entry.content for n, entry in own.file.manifest.revisions(own.entry.key).items()
        }
        wanted = revision or _revision_before(base)
        if wanted not in contents or own.entry.kind == Kind.COVERED:
            yield _step(own, f"no revision {revision}" if revision else "no earlier revision")
            return
        if contents[wanted] == base.content_sha256:
            yield _step(own, f"revision {wanted} is in force already")
            return
        # First, so that a crash in between leaves too much and never too little.
        for other in neighbours(writer, own, tick) if own.entry.kind == Kind.TIMESTEP else ():
            is_covered = other.file.usable and other.entry.kind == Kind.COVERED
            if (
                is_covered
                and _is_within(writer, other, own, None, tick)
                and not _is_within(writer, other, own, wanted, tick)
            ):
                text = "back in reads, since the longer timestep is reverted"
                yield _step(other, text, _setting(Kind.TIMESTEP, "uncovered", text))
        yield _step(
            own,
            f"back to revision {wanted} ({_what_reverts(writer, own, base, wanted)})",
            lambda editor, key: editor.restore(key, wanted, change_now("reverted", reason)),
            sample_bytes(base) * len(base.versions),
        )

    return planner


def _revision_before(base: TimestepMetadata) -> int:
    """Reverting again goes further back, so that a repeated call never undoes itself."""
    repeats = {c.revision: c.restores for c in base.history if c.action in ("reverted", "kept")}
    number = base.revision
    while number in repeats:
        number = repeats[number]
    number -= 1
    while number in repeats:
        number = repeats[number]
    return number


def _what_reverts(
    writer: ArchiveWriter, own: Located, base: TimestepMetadata, revision: int
) -> str:
    with writer.catalogue.reading(own.file.path) as tsert:
        old = stored_frame(tsert, own.entry.key, revision).metadata
    assert base.applied
    samples = (
        []
        if old.samples_sha256 == base.samples_sha256
        else [f"other samples, {old.base.rows} for {base.base.rows}"]
    )
    return (
        ", ".join(samples + differences(base, with_settings(old, base.applied, None)))
        or "the same values"
    )
