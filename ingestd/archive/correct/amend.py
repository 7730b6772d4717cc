"""Making stored timesteps agree with the configuration."""

import math
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from ingestd.archive.atomic import station_lock, station_locks
from ingestd.archive.catalogue import Catalogue
from ingestd.archive.correct.scope import (
    Outcome,
    Scope,
    Selected,
    described,
    in_commits,
    nothing_matches,
    sample_bytes,
    select,
)
from ingestd.archive.layout import (
    AppliedSettings,
    Entry,
    FileName,
    Kind,
    Series,
    TimestepMetadata,
    period_label,
    period_span,
)
from ingestd.archive.write import (
    ArchiveWriter,
    Editor,
    Placement,
    differences,
    inputs_of,
    is_folder_unknown,
    pipelines_of,
    place_stored,
    with_settings,
)
from ingestd.clock import SECOND
from ingestd.config import Config
from ingestd.formats import limits
from ingestd.model import Tick
from ingestd.signal import Span, tolerance_ns

Placer = Callable[[TimestepMetadata], Placement]


class Wishes(NamedTuple):
    """What the operator knows better than the archive and the configuration."""

    folders: tuple[str, ...] | None = None
    keeps_times: bool = False

    def place(self, metadata: TimestepMetadata, config: Config) -> Placement:
        placement = place_stored(metadata, config, self.folders)
        if not self.keeps_times:
            return placement
        offset_ns = metadata.time_corrections.time_offset_ns
        return placement._replace(applied=replace(placement.applied, time_offset_ns=offset_ns))


class Amendment(NamedTuple):
    """Small, since one is held for each timestep."""

    path: Path
    key: int
    series: Series
    start_ns: int
    new_series: Series
    new_start_ns: int
    new_span: Span
    is_live: bool
    size: int
    """The bytes that it copies, or writes anew."""
    text: str
    refusal: str = ""
    is_original: bool = False
    needs_another_file: bool = False

    @property
    def new_slot(self) -> tuple[Series, int, bool]:
        return self.new_series, self.new_start_ns, self.is_original

    @property
    def moves(self) -> bool:
        name = FileName.parse(self.path.name)
        period = period_span(name.period) if name and self.new_start_ns != self.start_ns else None
        leaves_period = period and not period.start_ns <= self.new_start_ns < period.end_ns
        return self.new_series != self.series or bool(leaves_period) or self.needs_another_file

    @property
    def changes_slot(self) -> bool:
        is_other = (self.series, self.start_ns) != (self.new_series, self.new_start_ns)
        return is_other and self.is_live and not self.refusal

    @property
    def way(self) -> tuple[Series, int]:
        """Where it comes from, and by how much it is shifted."""
        return self.series, self.new_start_ns - self.start_ns

    def outcome(self) -> Outcome:
        if self.refusal:
            return Outcome(self.series, self.start_ns, "refused", f"{self.text}: {self.refusal}")
        return Outcome(self.series, self.start_ns, "changed", self.text)


def select_to_amend(writer: ArchiveWriter, scope: Scope, tick: Tick) -> list[Selected]:
    """The station may be given by its stored name, its serial, or the name that it is to have."""
    keys = [
        key
        for key, section in writer.config.stations.items()
        if scope.station
        and scope.station in (key, section.name, *(each.name for each in section.epochs))
    ]
    names = {scope.station, *keys} if scope.station else set()
    padded = {
        name.lstrip("0").zfill(width) for name in names if name.isdigit() for width in range(1, 9)
    }
    return select(writer.catalogue, scope, tick, names | padded)


def plan_amendments(
    writer: ArchiveWriter, selected: list[Selected], station: str | None, wishes: Wishes, tick: Tick
) -> tuple[list[Amendment], int]:
    """In the order in which to carry them out; and how many timesteps agree already."""
    plan, matched = list[Amendment](), 0
    for each in selected:
        for entry, metadata in described(writer.catalogue, each, tick):
            placement = wishes.place(metadata, writer.config)
            names = (
                metadata.station,
                metadata.instrument,
                placement.series.station,
                *placement.station.sections,
            )
            if station is None or station in names:
                matched += 1
                if found := amendment_of(each.file.path, entry, metadata, placement, writer.config):
                    plan.append(_with_objections(found, metadata, placement, wishes, writer))
    if not matched:
        raise nothing_matches(writer.catalogue)

    plan = _telling_of_overlaps(writer.catalogue, refusing_collisions(writer.catalogue, plan))
    return in_working_order(plan), matched - len(plan)


def in_working_order(plan: list[Amendment]) -> list[Amendment]:
    """Each makes room for the next, where a shift is as long as the timesteps."""

    def order(each: Amendment) -> tuple[object, ...]:
        is_backwards = each.new_series == each.series and each.new_start_ns > each.start_ns
        start_ns = -each.start_ns if is_backwards else each.start_ns
        return each.series.label, each.series.rate, is_backwards, start_ns

    return sorted(plan, key=order)


def amendment_of(
    path: Path, entry: Entry, old: TimestepMetadata, placement: Placement, config: Config
) -> Amendment | None:
    new = with_settings(old, placement.applied, placement.folders)
    assert old.recorded
    is_same_folder = old.recorded.folders in (None, placement.folders)
    if not (changes := differences(old, new)) and new.applied == old.applied and is_same_folder:
        return None
    pipelines = {**config.versions, **pipelines_of(old)}.values()
    rebuilt = sum(inputs_of(old, each) != inputs_of(new, each) for each in pipelines)
    is_rewritten = (new.start_ns, new.series) != (old.start_ns, old.series)
    extent = Span(*(ns + new.start_ns - old.start_ns for ns in entry.span))
    is_possible = all(0 <= ns < limits.LATEST_SECOND * SECOND for ns in extent)
    return Amendment(
        path,
        entry.key,
        old.series,
        old.start_ns,
        new.series,
        new.start_ns,
        extent,
        entry.kind == Kind.TIMESTEP,
        sample_bytes(old) * (is_rewritten + rebuilt),
        sys.intern(", ".join(changes) or "settings with no effect on it yet"),
        "" if is_possible else "that lies outside the years 1970 to 2199",
        entry.is_original,
    )


def _with_objections(
    amendment: Amendment,
    old: TimestepMetadata,
    placement: Placement,
    wishes: Wishes,
    writer: ArchiveWriter,
) -> Amendment:
    config, new = writer.config, with_settings(old, placement.applied, placement.folders)
    lacking = [
        need.keys[0]
        for need in new.calibration_needs
        if need not in old.calibration_needs
        and not writer.calibrations.choose(need, new.start_ns)[0]
    ]
    note = f"; NO CALIBRATION of {', '.join(lacking)} has come yet" if lacking else ""
    oldest_ns = time.time_ns() - (config.retention.max_age_days or math.inf) * 86400 * SECOND
    end_ns, refusal = amendment.new_span.end_ns, amendment.refusal
    if end_ns < oldest_ns <= end_ns + old.start_ns - new.start_ns:
        refusal = "retention would then delete it. Check the offset, or raise max_age_days"
    if wishes.folders is None and is_folder_unknown(old, config) and _loses_a_setting(old, new):
        refusal = "it is not known which folder it came from. Say so with --folder"
    return amendment._replace(text=sys.intern(amendment.text + note), refusal=refusal)


def _loses_a_setting(old: TimestepMetadata, new: TimestepMetadata) -> bool:
    def given(applied: AppliedSettings | None) -> set[tuple[object, ...]]:
        assert applied
        values = applied.time_offset_ns, applied.lowpass_hz, applied.topography_sha256
        channels = ((c, *item) for c, each in applied.channels.items() for item in each.items())
        return {*((n, v) for n, v in enumerate(values) if v), *applied.position.items(), *channels}

    return not given(old.applied) <= given(new.applied)


def refusing_collisions(catalogue: Catalogue, plan: list[Amendment]) -> list[Amendment]:
    """Two timesteps may not come to share a start: reads would give one, and hide the other."""
    targets = {each.new_series for each in plan}
    stored = Counter(
        (file.series, *slot)
        for file in catalogue.everything()
        if file.series in targets
        for slot in file.manifest.slots()
    )
    while True:  # one that has to stay may be in the way of the next
        going = [each for each in plan if each.changes_slot]
        taken = stored.copy()
        taken.subtract((each.series, each.start_ns, each.is_original) for each in going)
        taken.update(each.new_slot for each in going)
        if not (refused := {each for each in going if taken[each.new_slot] > 1}):
            return _parting_equal_starts(catalogue, plan)
        clash = "another timestep would have the same station and start"
        reasons = dict.fromkeys(refused, f"{clash}. Withdraw one, or limit the setting to an epoch")
        # Half a shift is worse than none. The clock may have been set, and the offsets be right.
        shifts = {each.way for each in refused if each.new_start_ns != each.start_ns}
        reasons |= {
            each: f"{clash} as one of these. If their times are right, give --keep-times"
            for each in going
            if each.way in shifts
        }
        plan = [each._replace(refusal=reasons.get(each, each.refusal)) for each in plan]


def _parting_equal_starts(catalogue: Catalogue, plan: list[Amendment]) -> list[Amendment]:
    """An export may begin with its original, but REDA cannot tell two such apart in one file."""
    retimed = [each for each in plan if each.changes_slot and not each.moves]
    paths = {each.path for each in retimed}
    taken = {
        (file.path, *slot)
        for file in catalogue.everything()
        if file.path in paths
        for slot in file.manifest.slots()
    }
    taken -= {(each.path, each.start_ns, each.is_original) for each in plan if each.changes_slot}
    taken |= {(each.path, each.new_start_ns, each.is_original) for each in retimed}
    parted = {e for e in retimed if (e.path, e.new_start_ns, not e.is_original) in taken}
    return [each._replace(needs_another_file=True) if each in parted else each for each in plan]


def _telling_of_overlaps(catalogue: Catalogue, plan: list[Amendment]) -> list[Amendment]:
    """Timesteps that go the same way keep their distances, so only the others count."""
    going = {(each.path, each.key): each for each in plan if each.changes_slot}
    extents: dict[tuple[Series | None, bool], list[tuple[Span, Amendment | None]]] = defaultdict(
        list
    )
    for each in going.values():
        extents[each.new_series, each.is_original].append((each.new_span, each))
    targets = {series for series, _ in extents}
    for file in (file for file in catalogue.everything() if file.series in targets):
        for key in (key for key in file.manifest.live.tolist() if (file.path, key) not in going):
            entry = file.manifest.timestep(key)
            extents[file.series, entry.is_original].append((entry.span, None))

    def way(each: Amendment | None) -> object:
        return each and each.way

    overlapping = set()
    for (series, _), alike in extents.items():
        assert series
        slack, unended = tolerance_ns(float(series.rate)), list[tuple[int, Amendment | None]]()
        for span, own in sorted(alike, key=lambda item: item[0]):
            unended = [(end, other) for end, other in unended if span.start_ns < end - slack]
            overlapping |= {
                e for _, other in unended if way(other) != way(own) for e in (other, own)
            }
            unended.append((span.end_ns, own))
    note = "; OVERLAPS another timestep there, and reads give each instant once"
    return [each._replace(text=each.text + note) if each in overlapping else each for each in plan]


def carry_out(
    writer: ArchiveWriter, plan: list[Amendment], placer: Placer, tick: Tick
) -> Iterator[Outcome]:
    limits = writer.config.archive

    def route(each: Amendment) -> tuple[object, ...]:
        where = (
            (each.new_series, period_label(each.new_start_ns, limits.period))
            if each.moves
            else None
        )
        return each.path, where, where and each.is_original

    yield from (each.outcome() for each in plan if each.refusal)
    for _, alike in groupby((each for each in plan if not each.refusal), route):
        for batch in in_commits(alike, lambda each: each.size, limits.max_file_size):
            done = (_move if batch[0].moves else _amend_in_place)(writer, batch, placer, tick)
            overtaken = "another process has moved it meanwhile. Run this again"
            yield from (
                (each if each in done else each._replace(refusal=overtaken)).outcome()
                for each in batch
            )


def _still_there(writer: ArchiveWriter, batch: list[Amendment]) -> list[Amendment]:
    found = (writer.catalogue.locate(each.path, each.key) for each in batch)
    return [
        each
        for each, now in zip(batch, found, strict=True)
        if now and now.entry.start_ns == each.start_ns
    ]


def _amend_in_place(
    writer: ArchiveWriter, batch: list[Amendment], placer: Placer, tick: Tick
) -> list[Amendment]:
    with station_lock(batch[0].path.parent, tick):
        if batch := _still_there(writer, batch):
            with writer.editing(batch[0].path, tick) as editor:
                for each in batch:
                    _amend(
                        editor,
                        each.key,
                        placer,
                        "amended" if each.new_start_ns == each.start_ns else "retimed",
                    )
    return batch


def _amend(editor: Editor, key: int, placer: Placer, action: str) -> None:
    placement = placer(editor.metadata(key))
    editor.keep_topography(placement.topography)
    editor.amend(key, placement.applied, placement.folders, action, placement.changes)


def _move(
    writer: ArchiveWriter, batch: list[Amendment], placer: Placer, tick: Tick
) -> list[Amendment]:
    """Three commits. Whichever is the last before a crash, readers see each timestep once."""
    path, series, new_series = batch[0].path, batch[0].series, batch[0].new_series
    with station_locks([path.parent, new_series.folder(writer.config.root)], tick):
        if not (batch := _still_there(writer, batch)):
            return batch
        with writer.editing(path, tick) as editor:
            for each in batch:
                editor.tsert.require_sound_samples(each.key, tick)
                editor.mark_leaving(each.key)
        starts, size = [each.new_start_ns for each in batch], sum(each.size for each in batch)
        target = writer.destination(new_series, starts, size, is_original=batch[0].is_original)
        with (
            writer.editing(target, tick) as editor,
            writer.catalogue.reading(path) as source,
        ):
            for each in sorted(batch, key=lambda each: each.start_ns):
                _amend(editor, key := editor.copy_in(source, each.key), placer, "moved")
                editor.tsert.require_sound_samples(key, tick)
        with writer.editing(path, tick) as editor:
            for each in batch:
                editor.remove(each.key)
        writer.remove_emptied(series, tick)
    return batch
