"""Bringing into an archive whatever another has and it lacks. The other is only read."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, Catalogue, Located, Marks
from ingestd.archive.copies.joining import PLACING, Held, Side, Sides, choose_sides, join
from ingestd.archive.correct import (
    Amendment,
    Outcome,
    Selected,
    amendment_of,
    carry_out,
    described,
    in_commits,
    in_working_order,
    reconcile,
    refusing_collisions,
    sample_bytes,
)
from ingestd.archive.integrity import Finding, Verifier, VerifyTask
from ingestd.archive.layout import (
    Entry,
    Kind,
    Series,
    TimestepMetadata,
    kept_topography,
    period_label,
)
from ingestd.archive.write import (
    ArchiveWriter,
    CalibrationAttacher,
    Placement,
    Relation,
    place_stored,
    relation,
    stored_frame,
)
from ingestd.errors import DamagedFileError, QueryError
from ingestd.model import Tick
from ingestd.text import printable

_CONTAINED = (Relation.SAME, Relation.LESS, Relation.MORE)
_CHOOSE = "Choose with --prefer source or --prefer archive"


class _Theirs(NamedTuple):
    path: Path
    series: Series
    entry: Entry

    def outcome(self, text: str, *, is_refused: bool = False) -> Outcome:
        return Outcome(
            self.series, self.entry.start_ns, "refused" if is_refused else "changed", text
        )


class Merger:
    def __init__(
        self,
        writer: ArchiveWriter,
        source: Catalogue,
        prefer: Side | None,
        tick: Tick,
        *,
        dry_run: bool,
    ) -> None:
        self._writer, self._catalogue, self._source = writer, writer.catalogue, source
        self._prefer, self._tick, self._dry_run = prefer, tick, dry_run
        self._overtaken: list[_Theirs] = []

    def lacking(self, selected: list[Selected]) -> list[_Theirs]:
        """By the manifests alone, so that a night with no news costs next to nothing."""
        files = self._catalogue.everything(self._tick, fresh=True)
        known = {
            document for file in files if file.usable for document in file.manifest.documents()
        }
        dropped = {c for file in files if file.dropped for _, c in file.manifest.every_content()}
        return [
            _Theirs(file.path, series, entry)
            for file, series, keys in selected
            for key in keys
            if file.manifest.rows["document"][file.manifest.current[key]].tobytes() not in known
            and (entry := file.manifest.timestep(key)).content not in dropped
        ]

    def absent(self, lacking: list[_Theirs]) -> list[_Theirs]:
        """Those that the archive has in no form."""
        return [each for each in lacking if not self._twin(each)]

    def merge(self, lacking: list[_Theirs]) -> Iterator[Outcome]:
        """Corrections first, since they may free a start that a new timestep needs."""
        before = {file.path: file.signature for file in self._catalogue.everything()}
        # What is here twice, as after a restore, would be in the way of its own correction.
        twins = (each for alike in map(self._stamped_alike, lacking) if alike[1:] for each in alike)
        yield from self._reconcile(list({each.file.path: each.file for each in twins}.values()))
        with Verifier(self._tick) as self._verifier:
            new: list[_Theirs] = []
            yield from self._update(lacking, new)
            for _, alike in groupby(new, lambda each: each.path):
                # The source may have a recording twice, as in the middle of a move.
                own: list[_Theirs] = []
                yield from self._update(list(alike), own)
                yield from self._copy(own)
            yield from self._update(self._overtaken, [])
        changed = [f for f in self._catalogue.everything() if before.get(f.path) != f.signature]
        yield from self._reconcile(changed)

    def _reconcile(self, files: list[ArchiveFile]) -> Iterator[Outcome]:
        if files and not self._dry_run:
            for each in reconcile(self._writer, files, Marks({}), self._tick):
                yield Outcome(each.series, each.start_ns, "unchanged", each.reason)

    def _stamped_alike(self, theirs: _Theirs) -> list[Located]:
        entry = theirs.entry
        nearby = self._catalogue.recorded_during(
            entry.instrument, theirs.series.rate, entry.stamp_span
        )
        return [e for e in nearby if e.file.usable and e.entry.stamp_ns == entry.stamp_ns]

    def _twin(self, theirs: _Theirs) -> Located | None:
        entry, contents = theirs.entry, self._source_contents(theirs)
        alike = self._stamped_alike(theirs)
        for each in alike:
            if contents & each.file.manifest.contents(each.entry.key):
                return each
        for each in (e for e in alike if Kind.COVERED not in (e.entry.kind, entry.kind)):
            if (each.file.series, each.entry.start_ns) == (theirs.series, entry.start_ns):
                return each
            with (
                self._catalogue.reading(each.file.path) as own,
                self._source.reading(theirs.path) as other,
            ):
                frames = stored_frame(own, each.entry.key), stored_frame(other, entry.key)
                if relation(*frames, self._tick) in _CONTAINED:
                    return each
        return None

    def _source_contents(self, theirs: _Theirs) -> set[str]:
        now = self._source.locate(theirs.path, theirs.entry.key)
        return now.file.manifest.contents(theirs.entry.key) if now else {theirs.entry.content}

    def _update(self, lacking: list[_Theirs], new: list[_Theirs]) -> Iterator[Outcome]:
        """Those that the archive has in some form. The others are added to `new`."""
        moves: dict[tuple[object, ...], tuple[Amendment, Placement, _Theirs]] = {}
        for theirs in lacking:
            self._tick(0)
            try:
                if not (twin := self._twin(theirs)):
                    new.append(theirs)
                elif isinstance(outcome := self._join(twin, theirs), Outcome):
                    yield outcome
                else:
                    moves[outcome[0]] = outcome[1], outcome[2], theirs
            except (DamagedFileError, QueryError, FileNotFoundError) as error:
                yield theirs.outcome(_why_not(error), is_refused=True)
        plan = refusing_collisions(
            self._catalogue, [amendment for amendment, _, _ in moves.values()]
        )
        done = carry_out(
            self._writer, in_working_order(plan), lambda m: moves[_identity(m)][1], self._tick
        )
        refused = set()
        for outcome in done:
            refused |= {outcome[:2]} if outcome.result == "refused" else set()
            yield outcome
        for amendment, _, theirs in moves.values():
            if (amendment.series, amendment.start_ns) not in refused and (
                twin := self._twin(theirs)
            ):
                with station_lock(twin.file.path.parent, self._tick):
                    if self._catalogue.locate(twin.file.path, twin.entry.key):
                        with self._writer.editing(twin.file.path, self._tick) as editor:
                            editor.mark_merged(twin.entry.key, theirs.entry.document)

    def _join(
        self, twin: Located, theirs: _Theirs
    ) -> Outcome | tuple[tuple[object, ...], Amendment, Placement]:
        """All but the settings. If those are to change, returns how."""
        path, key, source_key = twin.file.path, twin.entry.key, theirs.entry.key
        if self._source_contents(theirs) - twin.file.manifest.contents(key):
            for _, why in self._unsound([theirs]):
                return theirs.outcome(why, is_refused=True)
        with station_lock(path.parent, self._tick):
            if not self._catalogue.locate(path, key):
                raise QueryError("another process has moved it meanwhile", "Run this again.")
            with self._catalogue.reading(path) as own, self._source.reading(theirs.path) as source:
                ours, other = Held.of(own, key), Held.of(source, source_key)
                sides, conflicts = choose_sides(ours, other, self._tick)
                assert other.base.applied
                assert other.base.recorded
                points = kept_topography(source, other.base.applied.topography_sha256)
            if conflicts and not self._prefer:
                return theirs.outcome(
                    f"CONFLICT ({'; '.join(conflicts)}). {_CHOOSE}", is_refused=True
                )
            sides = Sides(*(side or self._prefer for side in sides))
            news = (each.action for each in other.news_for(ours.base))
            text = f"brought up to date ({', '.join(dict.fromkeys(news)) or 'details'})"
            if self._dry_run:
                return theirs.outcome(text)
            placement = place_stored(ours.base, self._writer.config)._replace(
                series=other.base.series,
                folders=other.base.recorded.folders,
                applied=other.base.applied,
                topography=points,
                changes=tuple(other.news_for(ours.base, *PLACING)),
            )
            with self._writer.editing(path, self._tick) as editor:
                with self._source.reading(theirs.path) as source:
                    join(editor, key, source, source_key, sides)
                entry, joined = editor.tsert.manifest.timestep(key), editor.metadata(key)
                if editor.tsert.manifest.contents(key) != ours.contents:
                    editor.tsert.require_sound_samples(key, self._tick)
                if sides.settings == "source":
                    amendment = amendment_of(path, entry, joined, placement, self._writer.config)
                    if amendment:
                        return _identity(joined), amendment, placement
                    for change in placement.changes:
                        editor.note(key, change)
                editor.mark_merged(key, theirs.entry.document)
        return theirs.outcome(text)

    def _unsound(self, alike: list[_Theirs]) -> Iterator[tuple[_Theirs, str]]:
        """Checked in another process first, since damage can crash the one that copies."""

        def findings(some: list[_Theirs]) -> list[str]:
            task = VerifyTask(
                some[0].path, quick=False, keys=tuple(each.entry.key for each in some)
            )
            return [
                f"{each.file}: {each.reason}" + ". Repair it" * isinstance(each, Finding)
                for each in self._verifier.check(task)
            ]

        if together := findings(alike):
            for theirs in alike:
                if own := findings([theirs]) if alike[1:] else together:
                    yield theirs, own[0]

    def _copy(self, new: list[_Theirs]) -> Iterator[Outcome]:
        """Timesteps of one file."""
        if not new or self._dry_run:
            yield from (theirs.outcome("copied") for theirs in new)
            return
        unsound = dict(self._unsound(new))
        yield from (theirs.outcome(why, is_refused=True) for theirs, why in unsound.items())
        period = self._writer.config.archive.period
        sound = (each for each in new if each not in unsound)
        for _, alike in groupby(
            sound, lambda e: (period_label(e.entry.start_ns, period), e.entry.is_original)
        ):
            pending = list(alike)
            try:
                sizes, most = self._sizes(pending), self._writer.config.archive.max_file_size
                for batch in in_commits(list(pending), sizes.__getitem__, most):
                    yield from self._copy_batch(batch, sum(sizes[each] for each in batch))
                    del pending[: len(batch)]
            except (DamagedFileError, QueryError, FileNotFoundError) as error:
                yield from (each.outcome(_why_not(error), is_refused=True) for each in pending)

    def _sizes(self, alike: list[_Theirs]) -> dict[_Theirs, int]:
        if not (file := self._source.refresh(alike[0].path)):
            raise FileNotFoundError(alike[0].path)
        selected = Selected(file, alike[0].series, [each.entry.key for each in alike])
        sizes = {
            e.key: sample_bytes(own) for e, own in described(self._source, selected, self._tick)
        }
        return {each: sizes.get(each.entry.key, 0) for each in alike}

    def _copy_batch(self, batch: list[_Theirs], size: int) -> list[Outcome]:
        series, outcomes = batch[0].series, []
        with station_lock(series.folder(self._writer.config.root), self._tick):
            taken = {
                slot
                for file in self._catalogue.of_series(series)
                if file.usable
                for slot in file.manifest.slots()
            }
            free = [
                e
                for e in batch
                if e.entry.kind != Kind.TIMESTEP
                or (e.entry.start_ns, e.entry.is_original) not in taken
            ]
            clash = "CONFLICT (another timestep has this station and start). Rename or withdraw one"
            for each in (each for each in batch if each not in free):
                if self._twin(each):  # the daemon has just stored it
                    self._overtaken.append(each)
                else:
                    outcomes.append(each.outcome(clash, is_refused=True))
            if not free:
                return outcomes
            starts = [each.entry.start_ns for each in free if each.entry.kind == Kind.TIMESTEP]
            target = self._writer.destination(
                series,
                starts or [free[0].entry.start_ns],
                size,
                is_original=free[0].entry.is_original,
            )
            with self._writer.editing(target, self._tick) as editor:
                with self._source.reading(batch[0].path) as source:
                    if any(
                        _slot(source.manifest.timestep(e.entry.key)) != _slot(e.entry) for e in free
                    ):
                        raise QueryError(
                            "it was corrected in the source meanwhile", "Run this again."
                        )
                    keys = [editor.copy_in(source, each.entry.key) for each in free]
                for key in keys:
                    editor.tsert.require_sound_samples(key, self._tick)
        return outcomes + [each.outcome("copied") for each in free]


def attach_calibrations(writer: ArchiveWriter, tick: Tick) -> Iterator[Outcome]:
    writer.calibrations.recall(tick)
    attacher = CalibrationAttacher(writer, Marks({}))
    for file in attacher.files(tick):
        with suppress(DamagedFileError):  # the catalogue has reported it
            for _, own, _ in attacher.attach(file, tick):
                yield Outcome(own.series, own.start_ns, "changed", own.history[-1].reason)


def _slot(entry: Entry) -> tuple[int, int]:
    return entry.kind, entry.start_ns


def _identity(metadata: TimestepMetadata) -> tuple[object, ...]:
    return metadata.content_sha256, metadata.history[0].identity


def _why_not(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "its file has just been moved or dropped. Run this again"
    return printable(str(error)).rstrip(".")
