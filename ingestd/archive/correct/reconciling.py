"""Bringing an archive back to "each recording once", after a restore, a crash or release 1.0.0."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingestd.archive.atomic import station_lock, station_locks
from ingestd.archive.catalogue import ArchiveFile, Located, Marks
from ingestd.archive.correct.amend import amendment_of, carry_out, refusing_collisions
from ingestd.archive.layout import (
    Change,
    Kind,
    Series,
    TimestepMetadata,
    TsertFile,
    kept_topography,
)
from ingestd.archive.write import (
    Action,
    ArchiveWriter,
    Arrival,
    Decision,
    Editor,
    Frame,
    Placement,
    Relation,
    as_candidate,
    change_now,
    decide,
    is_of_first_release,
    place_stored,
    relation,
    stored_frame,
    stored_frames,
)
from ingestd.errors import DamagedFileError
from ingestd.model import Tick
from ingestd.signal import Span, tolerance_ns

_DELIVERIES = ("stored", "revised", "restored", "header replaced", "seen")
_STATES = {"withdrawn": Kind.WITHDRAWN, "reinstated": Kind.TIMESTEP}
_CONTAINED = (Relation.SAME, Relation.LESS, Relation.MORE)


class Tidied(NamedTuple):
    series: Series
    start_ns: int
    path: Path
    reason: str


def reconcile(
    writer: ArchiveWriter, files: list[ArchiveFile], marks: Marks, tick: Tick
) -> Iterator[Tidied]:
    """Of these files. Copies that someone has left lying in the archive are not touched."""
    files = [file for file in files if writer.catalogue.is_in_place(file)]
    overlapping = _overlapping(
        [f for f in writer.catalogue.everything(tick) if writer.catalogue.is_in_place(f)]
    )
    has_damage = any(file.damaged for file in writer.catalogue.everything(tick))
    for file in files:
        manifest, unseen = file.manifest, set(marks.unseen(file))
        covered = manifest.held[manifest.column("kind")[manifest.held] == Kind.COVERED]
        revised = unseen.intersection(np.flatnonzero(manifest.column("revision") > 1).tolist())
        try:
            for key in sorted(revised):
                yield from _restore_longest(writer, file.path, key, tick)
            for key in sorted({*manifest.leaving, *(unseen & overlapping[file.path])}):
                yield from settle(writer, file.path, key, tick)
            for key in () if has_damage else covered.tolist():
                yield from _uncover_if_alone(writer, file.path, key, tick)
            if file.series and (manifest.leaving or not len(manifest.held)):
                _end_move(writer, file.path, file.series, tick)
        except DamagedFileError:
            continue  # the catalogue has reported it
        marks.set(file)


def _overlapping(files: list[ArchiveFile]) -> dict[Path, set[int]]:
    """The timesteps whose stamps meet those of another of their instrument and rate."""
    found: dict[Path, set[int]] = defaultdict(set)
    by_rate: dict[str, list[ArchiveFile]] = defaultdict(list)
    for file in files:
        by_rate[file.series.rate if file.series else ""].append(file)
    for rate, alike in by_rate.items():
        rows = np.concatenate([f.manifest.rows[f.manifest.current[f.manifest.held]] for f in alike])
        owners = np.repeat(np.arange(len(alike)), [len(file.manifest.held) for file in alike])
        firsts, ends = (
            rows[name] + rows["stamp_ns"] - rows["start_ns"] for name in ("first_ns", "end_ns")
        )
        for instrument in np.unique(rows["instrument"]):
            own = np.flatnonzero(rows["instrument"] == instrument)
            own = own[np.argsort(firsts[own])]
            reach = np.maximum.accumulate(ends[own])[:-1] - tolerance_ns(float(rate))
            meets_earlier = firsts[own][1:] < reach
            for at in own[np.append(False, meets_earlier) | np.append(meets_earlier, False)]:
                found[alike[owners[at]].path].add(int(rows["key"][at]))
    return found


def neighbours(writer: ArchiveWriter, own: Located, tick: Tick) -> list[Located]:
    """The other timesteps of its instrument and rate that have some of its stamps."""
    assert own.file.series
    rate, spans = (
        own.file.series.rate,
        [row.stamp_span for row in own.file.manifest.rows_of(own.entry.key)],
    )
    slack = tolerance_ns(float(rate))
    stamps = Span(min(spans).start_ns + slack, max(span.end_ns for span in spans) - slack + 1)
    found = writer.catalogue.recorded_during(own.entry.instrument, rate, stamps, tick)
    return [
        each for each in found if (each.file.path, each.entry.key) != (own.file.path, own.entry.key)
    ]


def settle(writer: ArchiveWriter, path: Path, key: int, tick: Tick) -> Iterator[Tidied]:
    """Join a timestep with its twins, and let the longer of two cover the shorter."""
    catalogue = writer.catalogue
    if not (own := catalogue.locate(path, key)) or not catalogue.is_in_place(own.file):
        return
    for other in (
        each for each in neighbours(writer, own, tick) if catalogue.is_in_place(each.file)
    ):
        with station_locks([path.parent, other.file.path.parent], tick):
            one, another = (
                catalogue.locate(path, key),
                catalogue.locate(other.file.path, other.entry.key),
            )
            tidied, follow_up = (
                _settle_pair(writer, one, another, tick) if one and another else (None, None)
            )
        if follow_up:
            _take_over_settings(writer, *follow_up, tick)
        if tidied:
            yield tidied


def _settle_pair(
    writer: ArchiveWriter, one: Located, other: Located, tick: Tick
) -> tuple[Tidied | None, tuple[Located, Placement] | None]:
    with (
        writer.catalogue.reading(one.file.path) as first,
        writer.catalogue.reading(other.file.path) as second,
    ):
        frames = stored_frames(first, one.entry.key), stored_frames(second, other.entry.key)
        ours, theirs = frames[0][-1].metadata, frames[1][-1].metadata
        are_twins = _are_twins(one, other, *frames, tick)
        are_live = one.entry.kind == other.entry.kind == Kind.TIMESTEP
        between = (
            relation(frames[0][-1], frames[1][-1], tick) if are_live and not are_twins else None
        )
    if are_twins:
        keeper, twin = _keeper_first(one, other, ours, theirs)
        return _join(writer, keeper, twin, tick)
    if between not in (Relation.LESS, Relation.MORE):
        return None, None
    shorter, longer = (one, theirs) if between is Relation.LESS else (other, ours)
    reason = f"all its samples are in the timestep of {longer.series.label} at {longer.start}"
    with writer.editing(shorter.file.path, tick) as editor:
        metadata = editor.note(
            shorter.entry.key, change_now("covered", reason), Kind.COVERED
        ).metadata
    return Tidied(metadata.series, metadata.start_ns, shorter.file.path, reason), None


def _are_twins(
    one: Located, other: Located, ours: list[Frame], theirs: list[Frame], tick: Tick
) -> bool:
    if one.entry.stamp_ns != other.entry.stamp_ns:
        return False
    if one.file.manifest.contents(one.entry.key) & other.file.manifest.contents(other.entry.key):
        return True
    if Kind.COVERED in (one.entry.kind, other.entry.kind):
        return False
    a, b = ours[-1].metadata, theirs[-1].metadata
    is_same_slot = (a.series, a.start_ns) == (
        b.series,
        b.start_ns,
    ) and one.file.path != other.file.path
    if is_same_slot and not _was_put_beside(a, b) and not _was_put_beside(b, a):
        return True  # one came while the other's file could not be read
    return any(relation(mine, yours, tick) in _CONTAINED for mine in ours for yours in theirs)


def _was_put_beside(own: TimestepMetadata, other: TimestepMetadata) -> bool:
    """Whether `amend` gave it its station or time when the other was there already."""
    placings = (change for change in own.history if change.action in ("moved", "retimed"))
    return any(_time_of(change) >= _time_of(other.history[0]) for change in placings)


def _time_of(change: Change) -> datetime:
    return datetime.fromisoformat(change.time)


def _keeper_first(
    one: Located, other: Located, a: TimestepMetadata, b: TimestepMetadata
) -> tuple[Located, Located]:
    """Of a timestep and its copy, the one that has gone further. Else the one stored first."""
    names = one.file.name, other.file.name
    if a.history[0].identity == b.history[0].identity and a.history != b.history:
        is_first = _progress(a, b) > _progress(b, a)
    elif names[0] and names[1] and (a.series, names[0].period) == (b.series, names[1].period):
        is_first = (names[0].part, one.entry.key) < (names[1].part, other.entry.key)
    else:
        is_first = (_time_of(a.history[0]), one.file.path) < (
            _time_of(b.history[0]),
            other.file.path,
        )
    return (one, other) if is_first else (other, one)


def _progress(own: TimestepMetadata, other: TimestepMetadata) -> tuple[bool, int]:
    has_moved = any(each.action == "moved" and each not in other.history for each in own.history)
    return has_moved, len(own.history)


def _join(
    writer: ArchiveWriter, keeper: Located, twin: Located, tick: Tick
) -> tuple[Tidied, tuple[Located, Placement] | None]:
    """What happened only to the twin happens to the keeper, by the usual rules. The twin goes."""
    key, follow_up = keeper.entry.key, None
    with (
        writer.editing(keeper.file.path, tick) as editor,
        writer.catalogue.reading(twin.file.path) as source,
    ):
        editor.tsert.require_sound_samples(key, tick)
        known = {change.identity for change in editor.metadata(key).history}
        theirs = stored_frame(source, twin.entry.key).metadata
        for change in (news := [each for each in theirs.history if each.identity not in known]):
            _repeat(editor, key, source, twin.entry.key, change, tick)
        # 1.0.0 made a twin when the settings had changed, so the twin has the newer ones.
        is_renamed = is_of_first_release(theirs) and theirs.series != keeper.file.series
        if theirs.applied and (
            (is_renamed and news)
            or any(change.action in ("amended", "retimed", "moved") for change in news)
        ):
            points = kept_topography(source, theirs.applied.topography_sha256)
            own = place_stored(theirs, writer.config)._replace(series=theirs.series)
            follow_up = keeper, own._replace(applied=theirs.applied, topography=points)
        reason = f"a second copy in {twin.file.path.name} was joined to it"
        metadata = editor.note(key, change_now("joined", reason)).metadata
        editor.tsert.require_sound_samples(key, tick)
    with writer.editing(twin.file.path, tick) as editor:
        editor.remove(twin.entry.key)
    writer.remove_emptied(theirs.series, tick)
    return Tidied(metadata.series, metadata.start_ns, keeper.file.path, reason), follow_up


def _repeat(
    editor: Editor, key: int, source: TsertFile, source_key: int, change: Change, tick: Tick
) -> None:
    revision_of = {
        row.content: row.revision for row in reversed(editor.tsert.manifest.rows_of(key))
    }
    if kind := _STATES.get(change.action):
        editor.note(key, change, kind)
    elif change.action in ("reverted", "kept") and change.content in revision_of:
        if change.content != editor.metadata(key).content_sha256:
            editor.restore(key, revision_of[change.content], change)
    elif change.action in _DELIVERIES:
        theirs = {row.content: row.revision for row in source.manifest.rows_of(source_key)}
        frame = stored_frame(source, source_key, theirs[change.content or ""])
        rows, frames = editor.tsert.manifest.rows_of(key), stored_frames(editor.tsert, key)
        own = frame.metadata
        candidate = as_candidate(frame, rows, frames, tick, is_rival=True)._replace(
            is_covered=False
        )
        decision = decide(
            Arrival(own.content_sha256, change.place, own.header_rank, own.partial), [candidate]
        )
        is_taken = decision.action in (
            Action.REVISE,
            Action.SET_ASIDE,
            Action.RESTORE,
            Action.REPLACE_HEADER,
        )
        if not is_taken and own.content_sha256 not in revision_of:
            decision, is_taken = Decision(Action.SET_ASIDE), True  # it was stored, so it stays
        if is_taken or decision.is_sighting:
            editor.deliver(key, decision, frame, change)


def _take_over_settings(
    writer: ArchiveWriter, keeper: Located, placement: Placement, tick: Tick
) -> None:
    if now := writer.catalogue.locate(keeper.file.path, keeper.entry.key):
        with writer.catalogue.reading(now.file.path) as tsert:
            metadata = stored_frame(tsert, now.entry.key).metadata
        if amendment := amendment_of(now.file.path, now.entry, metadata, placement, writer.config):
            plan = refusing_collisions(writer.catalogue, [amendment])
            list(carry_out(writer, plan, lambda _metadata: placement, tick))


def _restore_longest(writer: ArchiveWriter, path: Path, key: int, tick: Tick) -> Iterator[Tidied]:
    """1.0.0 let an excerpt replace the recording that it came from."""
    with station_lock(path.parent, tick):
        if not writer.catalogue.locate(path, key):
            return
        with writer.catalogue.reading(path) as tsert:
            if tsert.metadata(tsert.manifest.timestep(key)).applied:
                return
            *earlier, base = stored_frames(tsert, key)
            longer = [
                (f.values, f.metadata.revision)
                for f in earlier
                if relation(f, base, tick) is Relation.MORE
            ]
        if not longer:
            return
        reason = "an excerpt had replaced the longer recording, which is back"
        with writer.editing(path, tick) as editor:
            metadata = editor.restore(key, max(longer)[1], change_now("kept", reason)).metadata
    yield Tidied(metadata.series, metadata.start_ns, path, reason)


def _uncover_if_alone(writer: ArchiveWriter, path: Path, key: int, tick: Tick) -> Iterator[Tidied]:
    with station_lock(path.parent, tick):
        own = writer.catalogue.locate(path, key)
        if not own or own.entry.kind != Kind.COVERED:
            return
        rows = (
            row
            for file, entry in neighbours(writer, own, tick)
            for row in file.manifest.rows_of(entry.key)
        )
        if any(row.samples >= own.entry.samples for row in rows):
            return
        reason = "the longer recording that covered it is gone"
        with writer.editing(path, tick) as editor:
            metadata = editor.note(key, change_now("uncovered", reason), Kind.TIMESTEP).metadata
    yield Tidied(metadata.series, metadata.start_ns, path, reason)


def _end_move(writer: ArchiveWriter, path: Path, series: Series, tick: Tick) -> None:
    """Whoever moves holds the lock throughout, so what is found under it was cut off."""
    with station_lock(path.parent, tick):
        if (file := writer.catalogue.refresh(path)) and file.manifest.leaving:
            with writer.editing(path, tick) as editor:
                for key in file.manifest.leaving:
                    editor.mark_staying(key)
        writer.remove_emptied(series, tick)
