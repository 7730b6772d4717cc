"""The blocking work on one set: first examining it, then storing it."""

import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from ingestd.archive import (
    ORIGINAL,
    Action,
    Appender,
    ArchiveWriter,
    Catalogue,
    Delivered,
    Kind,
    Manifest,
    Placement,
    Received,
    Series,
    Stored,
    Tidied,
    needs_of,
    place_new,
    settle,
    store_together,
    with_details,
)
from ingestd.config import Config
from ingestd.errors import (
    BadDataError,
    DamagedFileError,
    EmptyFileError,
    IncompleteError,
    IngestdError,
    SourceChangedError,
)
from ingestd.formats import (
    FileSet,
    Lacking,
    Recording,
    Role,
    Salvage,
    Unread,
    blaming,
    folders_above,
    open_set,
    read_supplement,
    resolve_by_content,
    sets_in_zip,
    supplement_kind,
    unread_in_zip,
)
from ingestd.inbox import look_at
from ingestd.model import Calibration, CalibrationNeed, RecordingInfo, Tick
from ingestd.service.ingest.review import Review, Reviewer
from ingestd.service.state import Receipt, requests
from ingestd.signal import ALL_TIME, Span

LARGE_BYTES = 64 << 20
_MOMENT_SECONDS = 0.1
_QUICKLY_EXAMINED_BYTES = 4 << 20
_DAMAGED_FILES_STEPPED_AROUND = 2


class Delivery(NamedTuple):
    found: FileSet
    inbox: Path
    salvage: Salvage = None
    interrupted: bool = False
    """An earlier process died while it worked on this set."""
    last_in_ledger: str | None = None
    was_waiting: bool = False
    """It was found before the service had caught up."""
    plausible_dates: Span = ALL_TIME


class Plan(NamedTuple):
    """What the scheduler needs to know of a recording before it is stored."""

    found: FileSet
    placement: Placement
    instrument: str
    start_ns: int
    stamp_ns: int
    awaited: tuple[CalibrationNeed, ...]
    recording: Recording | None
    """Kept for a large file only, where finding the header may have taken a pass over it."""
    size: int


class Job(NamedTuple):
    delivery: Delivery
    plan: Plan


class Supplement(NamedTuple):
    item: Calibration | RecordingInfo
    name: str
    received: Received | None = None


class Unpacked(NamedTuple):
    sets: list[FileSet]
    nothing_else: bool
    unread: Unread | None


class Ignored(NamedTuple):
    warning: str = ""
    remedy: str = ""
    for_good: bool = True


class Failure(NamedTuple):
    kind: Literal["incomplete", "rejected", "retry", "changed"]
    reason: str
    remedy: str = ""
    file: str = ""
    place: str = ""
    traceback: str = ""


class Success(NamedTuple):
    stored: Stored
    placement: Placement
    receipt: Receipt
    review: Review | Failure | None
    manifest: Manifest | None
    """Of the file, after the commit."""
    disagreements: list[str]
    tidied: list[Tidied]
    revives: bool = False
    """Its recording is in the archive in its other form, and was withdrawn there."""

    @property
    def outcome(self) -> str:
        """As the events and the metrics count it."""
        names = {Action.STORE: "ingested", Action.REVISE: "revised", Action.RESTORE: "revised"}
        return names.get(self.stored.action, "duplicate")


class Growing(NamedTuple):
    """More may come to the set. `then` is what becomes of it, once that is no longer awaited."""

    lacking: Lacking
    then: Plan | Ignored


Outcome: TypeAlias = Growing | Plan | Supplement | Unpacked | Ignored | Success | Failure


class Pipeline:
    def __init__(self, config: Config, report_damage: Callable[[DamagedFileError], None]) -> None:
        self.catalogue = Catalogue(config.root, report_damage)
        self.writer = ArchiveWriter(config, self.catalogue)
        self.calibrations = self.writer.calibrations
        self._reviewers: dict[Series, Reviewer] = defaultdict(Reviewer)

    @property
    def config(self) -> Config:
        return self.writer.config

    def step(self, tick: Tick, delivery: Delivery, plan: Plan | None) -> Outcome:
        """Examine a set, or store it once it has a plan. No failure escapes as an exception."""
        try:
            with blaming(delivery.found.main):
                return self._store(delivery, plan, tick) if plan else self._examine(delivery, tick)
        except Exception as error:  # noqa: BLE001 (one set must never stop the others)
            return failure_from(error)

    def examine_some(self, tick: Tick, deliveries: Sequence[Delivery]) -> list[Outcome]:
        """As many as are done in a moment. None that may be slow, while others wait behind it."""
        outcomes, deadline = list[Outcome](), time.monotonic() + _MOMENT_SECONDS
        for delivery in deliveries:
            status = look_at(delivery.found.main.path) if deliveries[1:] else None
            if status and status.st_size > _QUICKLY_EXAMINED_BYTES:
                break
            outcomes.append(self.step(tick, delivery, None))
            if time.monotonic() > deadline:
                break
        return outcomes

    def store_some(self, tick: Tick, jobs: Sequence[Job]) -> list[Outcome]:
        """Of waiting sets of one series, the first; and more, if they can share its commit."""
        opened: list[tuple[Recording, Appender]] = []

        def appenders() -> Iterator[Appender]:
            for delivery, plan in jobs:
                recording = self._open(delivery, plan, tick)
                opened.append((recording, Appender(self.writer, recording, _delivered(delivery))))
                yield opened[-1][1]

        done: list[Stored] = []
        for _ in range(2):  # the second time, without the set that failed
            if not jobs[1:]:
                break
            try:
                self.catalogue.of_series(jobs[0].plan.placement.series)
                done = store_together(self.writer, next(each := appenders()), each, tick)
                break
            except Exception:  # noqa: BLE001 (the set meets it again when its turn comes, alone)
                jobs, opened = jobs[: max(1, len(opened) - 1)], []
        outcomes: list[Outcome] = []
        for (delivery, _), (recording, appender), stored in zip(jobs, opened, done, strict=False):
            try:
                outcomes.append(self._success(delivery, recording, appender, stored, []))
            except Exception as error:  # noqa: BLE001 (as in `step`)
                outcomes.append(failure_from(error))
        return outcomes or [self.step(tick, *jobs[0])]

    def keep(self, supplement: Supplement, delivery: Delivery, tick: Tick) -> Outcome:
        try:
            received = self.calibrations.receive(
                supplement.item,
                delivery.found.main.location,
                tick,
                was_waiting=delivery.was_waiting,
            )
        except Exception as error:  # noqa: BLE001 (as in `step`)
            return failure_from(error)
        return supplement._replace(received=received)

    def _examine(self, delivery: Delivery, tick: Tick) -> Outcome:
        found = resolve_by_content(delivery.found)
        if not found:
            return Ignored()
        if found.claim.role is Role.ZIP and found.main.member is None:
            sets, nothing_else = sets_in_zip(found, ignore := self.config.inbox.ignore)
            return Unpacked(
                sets, nothing_else, None if nothing_else else unread_in_zip(found, ignore)
            )
        if found.claim.role is Role.SUPPLEMENT:
            if isinstance(item := read_supplement(found), Calibration):
                return Supplement(item, item.key)
            return Supplement(item, f"{supplement_kind(found)}:{item.recording}")
        if delivery.inbox not in self.config.inbox.paths:
            return Ignored(for_good=False)  # this folder is only for calibrations, so far
        if self._is_header_of_removed_data(found, tick):
            return Ignored("housekeeping has removed this header's recording, so it is not applied")
        self.calibrations.recall_once(tick)
        try:
            recording = open_set(found, tick, delivery.salvage, self.calibrations.notes_on)
        except EmptyFileError as error:
            if not found.turns:
                raise
            inputs = tuple(turn.input for turn in found.turns)
            return Growing(Lacking(inputs), Ignored(error.reason, error.remedy))
        header, lacking = recording.header, recording.lacking
        info = self.calibrations.notes_on(header.recording)
        placement = place_new(header, _folders(delivery), self.config, info)
        plan = Plan(
            found,
            placement,
            header.instrument,
            header.start_ns + placement.applied.time_offset_ns,
            header.stamp_ns,
            tuple(need for need in needs_of(header, placement.applied, info) if need.awaited),
            recording if recording.size > LARGE_BYTES and not lacking else None,
            recording.size,
        )
        return Growing(lacking, plan) if lacking else plan

    def _is_header_of_removed_data(self, found: FileSet, tick: Tick) -> bool:
        """A lone header whose data are stored, and will not come again."""
        if found.claim.role is not Role.HEADER or self.config.housekeeping.sources == "keep":
            return False
        origin = found.claim.instrument.origin_of(found.main) if found.claim.instrument else None
        return bool(origin and self.catalogue.from_origin(origin, tick))

    def _store(self, delivery: Delivery, plan: Plan, tick: Tick) -> Success:
        for _ in range(_DAMAGED_FILES_STEPPED_AROUND):
            try:
                return self._try_to_store(delivery, plan, tick)
            except DamagedFileError:  # the catalogue now steers clear of that file
                plan = plan._replace(recording=None)
        return self._try_to_store(delivery, plan, tick)

    def _open(self, delivery: Delivery, plan: Plan, tick: Tick) -> Recording:
        self.calibrations.recall_once(tick)
        notes_on = self.calibrations.notes_on
        recording = plan.recording or open_set(plan.found, tick, delivery.salvage, notes_on)
        recording.tick = tick
        return recording

    def _try_to_store(self, delivery: Delivery, plan: Plan, tick: Tick) -> Success:
        recording = self._open(delivery, plan, tick)
        self.catalogue.of_series(plan.placement.series)  # one of its files may have been restored
        twins = self.catalogue.from_origin(recording.header.origin, tick)
        tidied = (
            list(settle(self.writer, twins[0].file.path, twins[0].entry.key, tick))
            if twins[1:]
            else []
        )
        stored = (appender := Appender(self.writer, recording, _delivered(delivery))).store()
        if stored.shares_samples:
            with suppress(IngestdError, OSError):  # it is stored, and the audit tries this again
                tidied += settle(self.writer, stored.path, stored.entry.key, tick)
        if tidied:
            with suppress(OSError):  # then only an alert stays for too long
                changed = requests.Correction(tuple({each.series for each in tidied}))
                requests.post_correction(self.config.root, changed)
        return self._success(delivery, recording, appender, stored, tidied)

    def _success(
        self,
        delivery: Delivery,
        recording: Recording,
        appender: Appender,
        stored: Stored,
        tidied: list[Tidied],
    ) -> Success:
        file = self.catalogue.refresh(stored.path)
        is_untaken = stored.action is Action.EXCERPT and stored.entry.kind == Kind.WITHDRAWN
        # Files that were paired by their content alone are kept, in case that was wrong.
        is_all_stored = not (
            recording.partial or recording.leaves_bytes_unread or delivery.found.spares
        )
        receipt = Receipt(
            str(stored.path.relative_to(self.config.root)),
            stored.entry.key,
            stored.content,
            len(file.manifest.rows) if file else 0,
            removable=is_all_stored
            and not (
                recording.may_change or recording.disagreements or stored.unapplied or is_untaken
            ),
        )
        is_news = stored.action in (Action.STORE, Action.REVISE, Action.RESTORE)
        if stored.action is Action.DUPLICATE and delivery.interrupted and file and file.usable:
            # It died after the commit, and so before it could report on the data.
            stored, is_news = with_details(stored), True
        review = (
            self._review(stored, delivery)
            if is_news and stored.entry.kind == Kind.TIMESTEP
            else None
        )
        manifest = file.manifest if file else None
        return Success(
            stored,
            appender.placement,
            receipt,
            review,
            manifest,
            recording.disagreements,
            tidied,
            is_news and self._revives(stored),
        )

    def _revives(self, stored: Stored) -> bool:
        """Without a tick: the set is stored, and a stop must not keep that from being said."""
        own = stored.entry
        others = self.catalogue.recorded_during(
            own.instrument ^ ORIGINAL, stored.series.rate, own.stamp_span
        )
        return own.kind == Kind.TIMESTEP and any(e.entry.kind == Kind.WITHDRAWN for e in others)

    def _review(self, stored: Stored, delivery: Delivery) -> Review | Failure:
        try:
            files = self.catalogue.of_series(stored.series)
            if _was_added_by(delivery, stored):  # later ones may have shared its commit
                files = [
                    file._replace(manifest=file.manifest.up_to(stored.entry.key))
                    if file.path == stored.path
                    else file
                    for file in files
                ]
            reviewer = self._reviewers[stored.series]
            return reviewer.review(files, stored, self.config.qc, delivery.plausible_dates)
        except Exception as error:  # noqa: BLE001 (the set is stored, and must be announced)
            return failure_from(error)


def step_in_child(
    tick: Tick, config: Config, delivery: Delivery, plan: Plan | None
) -> Iterator[Outcome]:
    outcome = Pipeline(config, lambda _damage: None).step(tick, delivery, plan)
    yield outcome._replace(recording=None) if isinstance(outcome, Plan) else outcome


def _folders(delivery: Delivery) -> tuple[str, ...]:
    return folders_above(delivery.found, str(delivery.inbox))


def _was_added_by(delivery: Delivery, stored: Stored) -> bool:
    """Now, or just before a crash."""
    if stored.action is Action.STORE:
        return True
    history = stored.metadata.history if stored.metadata else ()
    is_from_here = bool(history) and history[0].place == delivery.found.main.location
    return is_from_here and stored.entry.revision == 1 and not delivery.last_in_ledger


def _delivered(delivery: Delivery) -> Delivered:
    return Delivered(delivery.found.main.location, _folders(delivery), delivery.last_in_ledger)


def failure_from(error: Exception) -> Failure:
    """Only bad data are rejected. Whatever else went wrong may pass, and is tried again."""
    if isinstance(error, IngestdError):
        details = error.reason, error.remedy, error.path, error.place
        if isinstance(error, BadDataError):
            return Failure("rejected", *details)
        if isinstance(error, IncompleteError):
            return Failure("incomplete", *details)
        if isinstance(error, SourceChangedError):
            return Failure("changed", *details)
        return Failure("retry", error.cause, error.remedy)
    if isinstance(error, OSError | MemoryError):
        return Failure("retry", str(error) or "out of memory")
    return Failure(
        "retry",
        f"ingestd failed: {error!r}",
        "Keep the file, and report the traceback.",
        traceback="".join(traceback.format_exception(error)),
    )
