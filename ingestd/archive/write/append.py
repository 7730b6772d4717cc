"""Storing a recording exactly once: as a new timestep, as a revision, or not at all."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import Located
from ingestd.archive.layout import (
    Change,
    Entry,
    Kind,
    Series,
    TimestepMetadata,
    TsertFile,
    instrument_hash,
    segment_spans,
    sources_digest,
)
from ingestd.archive.transaction import snapshot
from ingestd.archive.write.comparison import Frame, as_candidate, stored_frame, stored_frames
from ingestd.archive.write.completion import CompletedRecording, completes
from ingestd.archive.write.describe import (
    Placement,
    describe,
    differences,
    place_new,
    place_stored,
    with_settings,
)
from ingestd.archive.write.editor import INCOMING, Edited, Editor, change_now
from ingestd.archive.write.frame_writer import FrameWriter
from ingestd.archive.write.precedence import Action, Arrival, Decision, Relation, decide
from ingestd.archive.write.writer import ArchiveWriter
from ingestd.clock import SECOND
from ingestd.durable import sync_folder
from ingestd.errors import BadDataError, IngestdError
from ingestd.formats import Recording, checksum, fields, stated_differences
from ingestd.model import Samples
from ingestd.signal import Span, tolerance_ns
from ingestd.text import printable, quoted

FREE_THE_START = (
    "Give each instrument a station of its own, by its folder or in the configuration; "
    "or run `ingestd amend` or `ingestd withdraw` on the other."
)
_ATTEMPTS = 6
_TRIAL = "/_completed"


class Delivered(NamedTuple):
    """Where a set lies."""

    place: str
    folders: tuple[str, ...]
    last_in_ledger: str | None = None


class Stored(NamedTuple):
    """What became of a recording. `metadata` is None where nothing was written of it."""

    action: Action
    path: Path
    entry: Entry
    series: Series
    revision: int
    """The one that has its samples."""
    content: str
    """That revision's."""
    metadata: TimestepMetadata | None = None
    spans: Sequence[Span] = ()
    rolled_from: Path | None = None
    replaced: TimestepMetadata | None = None
    failed_versions: dict[str, IngestdError] = {}  # noqa: RUF012 (never changed)
    unapplied: Sequence[str] = ()
    """Where a header that was not taken differs from the one in force."""
    shares_samples: bool = False
    """With yet another timestep, which it may now cover."""
    overridden: Sequence[str] = ()
    """What was decided for shorter timesteps, and does not hold for this one."""
    same_stamp: Sequence[Located] = ()
    """Other recordings of its station, which only a `time_offset` keeps apart from it."""
    is_extension: bool = False
    """It has all the samples that it replaces."""


class _Verdict(NamedTuple):
    decision: Decision
    arrival: Frame
    stored: Located | None = None
    base: TimestepMetadata | None = None
    shares_samples: bool = False
    overridden: Sequence[str] = ()
    same_stamp: Sequence[Located] = ()
    is_extension: bool = False

    @property
    def needs_samples(self) -> bool:
        takes_them = self.decision.action in (Action.STORE, Action.REVISE, Action.SET_ASIDE)
        return takes_them and not self.decision.revision


class _NotHere(Exception):  # noqa: N818 (not an error)
    """Abandons a transaction whose samples are not needed, or are needed in another file."""

    def __init__(self, verdict: _Verdict) -> None:
        self.verdict = verdict


class Appender:
    """Stores one recording. Only its samples tell what it is, so they are written on trial."""

    def __init__(self, writer: ArchiveWriter, recording: Recording, delivered: Delivered) -> None:
        self._writer, self._recording, self._delivered = writer, recording, delivered
        self._config, self._catalogue, self._tick = writer.config, writer.catalogue, recording.tick
        self._info = writer.calibrations.notes_on(recording.header.recording)
        self.placement = self._place()
        fields.checked_instant(self._start_ns, "the start, with the station's time_offset,")

    def _place(self) -> Placement:
        return place_new(self._recording.header, self._delivered.folders, self._config, self._info)

    @property
    def _start_ns(self) -> int:
        return self._recording.header.start_ns + self.placement.applied.time_offset_ns

    def store(self) -> Stored:
        same_stamp = self._catalogue.from_origin(self._recording.header.origin, self._tick)
        likely = (f for f, entry in same_stamp if f.usable and f.series == self.placement.series)
        path = next((file.path for file in likely), None)
        for _ in range(_ATTEMPTS):
            if not (verdict := self._by_sources()):
                try:
                    return self._write(path)
                except _NotHere as elsewhere:
                    verdict = elsewhere.verdict
            if isinstance(verdict, Stored):
                return verdict
            path = verdict.stored.file.path if verdict.stored else None
            if not verdict.needs_samples and (stored := self._conclude(verdict)):
                return stored
        raise IngestdError(
            "its timestep keeps being changed by another process", "Let that finish."
        )

    def _by_sources(self) -> Stored | _Verdict | None:
        """Hashing alone settles the usual duplicate, a copy, without parsing or writing."""
        same_stamp = self._catalogue.from_origin(self._recording.header.origin, self._tick)
        if not same_stamp or self._recording.partial:
            return None
        digest = sources_digest(
            tuple(checksum(each, self._tick) for each in self._recording.sources)
        )
        for known in sorted(same_stamp, key=lambda each: each.file.dropped):
            rows = known.file.manifest.rows_of(known.entry.key)
            if row := next((row for row in rows if row.sources == digest), None):
                if known.file.dropped or known.entry.revision == 1:
                    return self._unchanged(Action.DUPLICATE, known, row.revision)
                with self._catalogue.reading(known.file.path) as tsert:
                    return self._judge(stored_frame(tsert, row.key, row.revision), [known])
        return None

    def _write(self, path: Path | None) -> Stored:
        """Into the file of a stored timestep; with None, where a new one belongs."""
        series = self.placement.series
        with station_lock(path.parent if path else series.folder(self._config.root), self._tick):
            files = self._catalogue.of_series(series)
            if path and not self._catalogue.refresh(path):
                raise IngestdError("its timestep's file has just been moved", "It is tried again.")
            target = path or self.destination()
            try:
                with self._writer.editing(target, self._tick) as editor:
                    verdict = self._judge_incoming(editor.tsert)
                    if not verdict.needs_samples or (
                        verdict.stored.file.path != target if verdict.stored else path
                    ):
                        raise _NotHere(verdict)
                    stored = self._apply(editor, target, verdict)
            except _NotHere:
                if not files and not path:
                    self._writer.remove_emptied(series, self._tick)
                raise
        is_new = files and not path and all(file.path != target for file in files)
        return stored._replace(rolled_from=files[-1].path if is_new else None)

    def destination(self) -> Path:
        """Of a new timestep. Needs the station's lock."""
        is_original = self._recording.header.is_original
        return self._writer.destination(
            self.placement.series, [self._start_ns], self._sample_bytes(), is_original=is_original
        )

    def _sample_bytes(self) -> int:
        header = self._recording.header
        return header.rows_estimate * len(header.channels) * np.dtype(self._dtype()).itemsize

    def meets_stored(self) -> bool:
        """As far as its header tells."""
        return bool(self._catalogue.from_origin(self._recording.header.origin, self._tick))

    def may_follow(self, earlier: "Appender", editor: Editor, path: Path) -> bool:
        """Into the file that the earlier one has been added to, before the commit."""
        own, theirs = self._recording.header, earlier._recording.header
        size = editor.tsert.h5.id.get_filesize() + self._sample_bytes()
        return (
            (self.placement.series, own.is_original)
            == (earlier.placement.series, theirs.is_original)
            and self._start_ns > earlier._start_ns
            and own.stamp_ns > theirs.stamp_ns
            and size <= self._config.archive.max_file_size
            and not self.meets_stored()
            and self.destination() == path
        )

    def add_if_unrelated(self, editor: Editor, path: Path) -> Stored | None:
        """None, and nothing added, if its instrument has any other timestep at that time."""
        tsert = editor.tsert
        arrival = self._write_frame(self._recording, tsert.h5.create_group(INCOMING), tsert)
        instrument, stamps = self._stamps(arrival)
        rate = self.placement.series.rate
        if tsert.manifest.recorded_during(instrument, stamps) or self._catalogue.recorded_during(
            instrument, rate, stamps, self._tick
        ):
            del tsert.h5[INCOMING]
            return None
        return self._apply(editor, path, self._judge(arrival, []))

    def _dtype(self) -> str:
        header = self._recording.header
        halve = self._config.archive.sample_dtype == "float32" and not header.is_original
        return "float32" if halve else header.dtype

    def _write_frame(self, recording: Recording, group: Any, tsert: TsertFile) -> Frame:
        header, settings = recording.header, self.placement.station.settings.channels
        offset_ns = self.placement.applied.time_offset_ns
        with (
            closing(recording.stream()) as stream,
            FrameWriter(
                group,
                [channel.name for channel in header.channels],
                dtype=self._dtype(),
                received_dtype=header.dtype,
                rate=header.rate,
                rows_estimate=header.rows_estimate,
                check_disk=tsert.check_disk,
                clip_volts={name: channel.clip_volts for name, channel in settings.items()},
            ) as writer,
        ):
            for item in stream:
                if isinstance(item, Samples):
                    writer.add(item.channel, item.values)
                else:
                    writer.end_segment(item.stamp_ns, item.start_ns + offset_ns)
            written = writer.finish()
        if recording.header.channels != header.channels:  # one began in a later block
            self.placement = self._place()
        metadata = describe(recording, written, self.placement)
        return Frame(metadata, group, written.segments, written.envelope)

    def _stamps(self, arrival: Frame) -> tuple[int, Span]:
        """Its instrument, and the time by that one's clock in which no other recording may lie."""
        header, span = self._recording.header, arrival.span
        slack, shift = tolerance_ns(float(header.rate)), header.stamp_ns - arrival.metadata.start_ns
        stamps = Span(span.start_ns + shift + slack, span.end_ns + shift - slack + 1)
        return instrument_hash(header.instrument, header.is_original), stamps

    def _judge_incoming(self, tsert: TsertFile) -> _Verdict:
        arrival = self._write_frame(self._recording, tsert.h5.create_group(INCOMING), tsert)
        header, (instrument, stamps) = self._recording.header, self._stamps(arrival)
        rate = self.placement.series.rate
        nearby = self._catalogue.recorded_during(instrument, rate, stamps, self._tick)
        others = [e for e in nearby if e.file.usable and e.entry.kind != Kind.COVERED]
        if others and header.is_original:
            file, entry = min(others, key=lambda each: abs(each.entry.stamp_ns - header.stamp_ns))
            with self._catalogue.reading(file.path) as other:
                arrival = self._completed(arrival, stored_frames(other, entry.key), tsert)
        return self._judge(arrival, nearby)

    def _completed(self, arrival: Frame, revisions: list[Frame], tsert: TsertFile) -> Frame:
        if not completes(arrival, revisions, self._tick):
            return arrival
        whole = CompletedRecording(self._recording, arrival, revisions[-1])
        frame = self._write_frame(whole, tsert.h5.create_group(_TRIAL), tsert)
        del tsert.h5[INCOMING]
        tsert.h5.move(_TRIAL, INCOMING)
        return frame._replace(group=tsert.h5[INCOMING])

    def _judge(self, arrival: Frame, nearby: list[Located]) -> _Verdict:
        metadata, held = arrival.metadata, [each for each in nearby if each.file.usable]
        candidates, bases = [], []
        for file, entry in held:
            with self._catalogue.reading(file.path) as tsert:
                frames, rows = stored_frames(tsert, entry.key), tsert.manifest.rows_of(entry.key)
                bases.append(base := frames[-1].metadata)
                stations = base.series, place_stored(base, self._config).series
                is_rival = self.placement.series in stations and entry.span.meets(arrival.span)
                candidates.append(
                    as_candidate(arrival, rows, frames, self._tick, is_rival=is_rival)
                )
        place, _, last_in_ledger = self._delivered
        content = metadata.content_sha256
        decision = decide(
            Arrival(content, place, metadata.header_rank, metadata.partial, last_in_ledger),
            candidates,
        )
        others = (each for n, each in enumerate(candidates) if n != decision.candidate)
        shares = any(each.revisions[-1].relation is not Relation.OTHER for each in others)
        parts = [
            (held[n].entry, bases[n])
            for n, each in enumerate(candidates)
            if n != decision.candidate and each.revisions[-1].relation is Relation.MORE
        ]
        if decision.action is not Action.STORE:
            own, base = held[decision.candidate], bases[decision.candidate]
            overridden = _overridden(parts, base) if own.entry.kind == Kind.TIMESTEP else ()
            extends = candidates[decision.candidate].revisions[-1].relation is Relation.MORE
            return _Verdict(decision, arrival, own, base, shares, overridden, (), extends)
        for dropped in (each for each in nearby if each.file.dropped):
            if content in dropped.file.manifest.contents(dropped.entry.key):
                return _Verdict(
                    Decision(Action.DUPLICATE, revision=dropped.entry.revision), arrival, dropped
                )
        same_stamp = [
            each
            for each, candidate in zip(held, candidates, strict=True)
            if candidate.has_same_stamp
            and (each.entry.kind, each.file.series) == (Kind.TIMESTEP, self.placement.series)
        ]
        overridden = _overridden(parts, metadata)
        return _Verdict(decision, arrival, None, None, shares, overridden, same_stamp)

    def _conclude(self, verdict: _Verdict) -> Stored | None:
        """All that takes no samples. None if the timestep has changed since it was judged."""
        decision, known, base = verdict.decision, verdict.stored, verdict.base
        assert known
        if decision.action is Action.REFUSE and base:
            raise BadDataError(
                f"the archive has this recording whole, with {base.base.rows} samples",
                "Remove the unfinished file from the inbox.",
            )
        takes_header = decision.action in (Action.REVISE, Action.RESTORE, Action.REPLACE_HEADER)
        if takes_header or decision.is_sighting:
            with station_lock(known.file.path.parent, self._tick):
                now = self._catalogue.locate(known.file.path, known.entry.key)
                if not now or now.entry != known.entry:
                    return None
                with self._writer.editing(known.file.path, self._tick) as editor:
                    stored = self._apply(editor, known.file.path, verdict)
            if takes_header:
                return stored
        unchanged = self._unchanged(decision.action, known, decision.revision)
        is_untaken = decision.action in (Action.EXCERPT, Action.LESSER_HEADER)
        is_known = verdict.arrival.metadata.content_sha256 in known.file.manifest.contents(
            known.entry.key
        )
        if not is_untaken or is_known or not base or not base.recorded:
            return unchanged
        header, recorded = self._recording.header, base.recorded
        found = stated_differences(
            header.channels, header.position, recorded.channels, recorded.position
        )
        return unchanged._replace(unapplied=found)

    def _unchanged(self, action: Action, known: Located, revision: int) -> Stored:
        file, entry = known
        # Whoever stored it may have died just short of this, and the caller now relies on it.
        sync_folder(file.path.parent)
        content = file.manifest.revisions(entry.key)[revision].content
        return Stored(
            action, file.path, entry, file.series or self.placement.series, revision, content
        )

    def _apply(self, editor: Editor, path: Path, verdict: _Verdict) -> Stored:
        arrival, action = verdict.arrival, verdict.decision.action
        name = printable(self._recording.sources[0].name)
        change = replace(
            change_now("", f"from {name}"),
            content=arrival.metadata.content_sha256,
            place=self._delivered.place,
        )
        if verdict.stored:
            edited = editor.deliver(verdict.stored.entry.key, verdict.decision, arrival, change)
        else:
            edited = self._add(editor, path, arrival, change)
        entry, metadata, failed = edited
        is_aside = action is Action.SET_ASIDE
        return Stored(
            action,
            path,
            entry,
            metadata.series,
            entry.revision - is_aside,
            arrival.metadata.content_sha256,
            None if is_aside else metadata,
            _spans(editor.tsert, entry) if verdict.stored else sorted(arrival.spans),
            replaced=verdict.base,
            failed_versions=failed,
            shares_samples=verdict.shares_samples,
            overridden=verdict.overridden,
            same_stamp=verdict.same_stamp,
            is_extension=verdict.is_extension,
        )

    def _add(self, editor: Editor, path: Path, arrival: Frame, change: Change) -> Edited:
        first_ns, latest_end = arrival.span.start_ns, 0
        files = self._catalogue.of_series(self.placement.series)
        others = [(file.manifest, file.usable) for file in files if file.path != path]
        for manifest, is_usable in (*others, (editor.tsert.manifest, True)):
            live, column = manifest.live, manifest.column
            is_other = manifest.units[live] != instrument_hash(arrival.metadata.instrument)
            if is_usable and (is_other & (column("start_ns")[live] == self._start_ns)).any():
                raise BadDataError(
                    f"another instrument than {quoted(arrival.metadata.instrument)} has a timestep "
                    "with this station, rate and start",
                    FREE_THE_START,
                )
            latest_end = int(
                column("end_ns")[live][column("first_ns")[live] < first_ns].max(initial=latest_end)
            )
        gap = (first_ns - latest_end) / SECOND if latest_end else None
        editor.keep_topography(self.placement.topography)
        if arrival.metadata.is_original:  # 1.0.0 would not put it before an export
            editor.tsert.require_format_2()
        return editor.add(
            arrival._replace(metadata=replace(arrival.metadata, gap_before_seconds=gap)), change
        )


def _overridden(parts: list[tuple[Entry, TimestepMetadata]], whole: TimestepMetadata) -> list[str]:
    assert whole.applied
    found: dict[str, None] = {}
    for entry, part in parts:
        if entry.kind == Kind.WITHDRAWN:
            found["withdrawn samples are back"] = None
        elif entry.kind == Kind.TIMESTEP:
            found |= dict.fromkeys(differences(part, with_settings(part, whole.applied, None)))
    return list(found)


def _spans(tsert: TsertFile, entry: Entry) -> list[Span]:
    _, frame = tsert.frame(entry.key, entry.revision, "base")
    return sorted(segment_spans(tsert.segments(frame), frame.info.rate))


def with_details(duplicate: Stored) -> Stored:
    """With the metadata and spans that the first storing would have given."""
    with snapshot(duplicate.path) as tsert:
        metadata, _ = tsert.frame(duplicate.entry.key, duplicate.entry.revision, "base")
        return duplicate._replace(metadata=metadata, spans=_spans(tsert, duplicate.entry))
