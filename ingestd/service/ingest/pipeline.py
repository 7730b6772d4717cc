"""The blocking work on one set: first examining it, then storing it."""

import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import Literal, NamedTuple, TypeAlias

from ingestd.archive import (
    Appender,
    CalibrationStore,
    Catalogue,
    Placement,
    Series,
    Stored,
    with_details,
)
from ingestd.clock import SECOND, rate_label
from ingestd.config import Config
from ingestd.errors import (
    BadDataError,
    DamagedFileError,
    IncompleteError,
    IngestdError,
    SourceChangedError,
)
from ingestd.formats import (
    FileSet,
    Recording,
    Role,
    Salvage,
    blaming,
    open_set,
    read_supplement,
    resolve_by_content,
    sets_in_zip,
    supplement_kind,
)
from ingestd.model import Calibration, CalibrationNeed, Header, RecordingInfo, Tick
from ingestd.service.ingest.review import Review, Reviewer
from ingestd.service.state import Receipt
from ingestd.text import printable

LARGE_BYTES = 64 << 20


class Delivery(NamedTuple):
    found: FileSet
    inbox: Path
    salvage: Salvage = None
    interrupted: bool = False
    """An earlier process died while it worked on this set."""


class Plan(NamedTuple):
    """What the scheduler needs to know of a recording before it is stored."""

    found: FileSet
    placement: Placement
    instrument: str
    start_ns: int
    awaited: tuple[CalibrationNeed, ...]
    recording: Recording | None
    """Kept for a large file only, where finding the header may have taken a pass over it."""


class Supplement(NamedTuple):
    item: Calibration | RecordingInfo
    name: str
    is_new: bool = False


class Unpacked(NamedTuple):
    sets: list[FileSet]
    nothing_else: bool


class Ignored(NamedTuple):
    warning: str = ""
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


Outcome: TypeAlias = Plan | Supplement | Unpacked | Ignored | Success | Failure


class Pipeline:
    def __init__(self, config: Config, report_damage: Callable[[DamagedFileError], None]) -> None:
        self.config = config
        self.catalogue = Catalogue(config.root, report_damage)
        self.calibrations = CalibrationStore(config.root)
        self._reviewers: dict[Series, Reviewer] = defaultdict(Reviewer)

    def step(self, tick: Tick, delivery: Delivery, plan: Plan | None) -> Outcome:
        """Examine a set, or store it once it has a plan. No failure escapes as an exception."""
        try:
            with blaming(delivery.found.main):
                return self._store(delivery, plan, tick) if plan else self._examine(delivery, tick)
        except Exception as error:  # noqa: BLE001 (one set must never stop the others)
            return failure_from(error)

    def keep(self, supplement: Supplement) -> Outcome:
        try:
            return supplement._replace(is_new=self.calibrations.add(supplement.item))
        except OSError as error:
            return failure_from(error)

    def _examine(self, delivery: Delivery, tick: Tick) -> Outcome:
        found = resolve_by_content(delivery.found)
        if not found:
            return Ignored()
        if found.claim.role is Role.ZIP and found.main.member is None:
            return Unpacked(*sets_in_zip(found, self.config.inbox.ignore))
        if found.claim.role is Role.SUPPLEMENT:
            if isinstance(item := read_supplement(found), Calibration):
                return Supplement(item, item.key)
            return Supplement(item, f"{supplement_kind(found)}:{item.recording}")
        if delivery.inbox not in self.config.inbox.paths:
            return Ignored(for_good=False)  # this folder is only for calibrations, so far
        if self._is_header_of_removed_data(found, tick):
            return Ignored("housekeeping has removed this header's recording, so it is not applied")
        recording = open_set(found, tick, delivery.salvage)
        header = recording.header
        placement = place(header, delivery, self.config)
        return Plan(
            found,
            placement,
            header.instrument,
            header.start_ns + placement.offset_ns,
            tuple(need for need in header.needs if need.awaited),
            recording if recording.size > LARGE_BYTES else None,
        )

    def _is_header_of_removed_data(self, found: FileSet, tick: Tick) -> bool:
        """A lone header whose data are stored, and will not come again."""
        if found.claim.role is not Role.HEADER or self.config.housekeeping.sources == "keep":
            return False
        origin = found.claim.instrument.origin_of(found.main) if found.claim.instrument else None
        return bool(origin and self.catalogue.from_origin(origin, tick))

    def _append(
        self, delivery: Delivery, plan: Plan, tick: Tick
    ) -> tuple[Recording, Placement, Stored]:
        recording = plan.recording or open_set(plan.found, tick, delivery.salvage)
        recording.tick = tick
        placement = place(recording.header, delivery, self.config)
        appender = Appender(recording, placement, self.config, self.catalogue, self.calibrations)
        return recording, placement, appender.store()

    def _store(self, delivery: Delivery, plan: Plan, tick: Tick) -> Success:
        config = self.config
        try:
            recording, placement, stored = self._append(delivery, plan, tick)
        except DamagedFileError:  # the catalogue now steers clear of that file
            recording, placement, stored = self._append(
                delivery, plan._replace(recording=None), tick
            )
        file = self.catalogue.refresh(stored.path)
        receipt = Receipt(
            str(stored.path.relative_to(config.root)),
            stored.entry.key,
            stored.entry.content,
            len(file.manifest.rows) if file else 0,
            # Files that were paired by their content alone are kept, in case that was wrong.
            removable=not (
                recording.partial or recording.leaves_bytes_unread or delivery.found.spares
            ),
        )
        is_new = stored.outcome != "duplicate"
        if (
            not is_new
            and delivery.interrupted
            and file
            and file.usable
            and not stored.is_superseded
        ):
            # It died after the commit, and so before it could report on the data.
            stored, is_new = with_details(stored), True
        return Success(
            stored, placement, receipt, self._review(stored, placement) if is_new else None
        )

    def _review(self, stored: Stored, placement: Placement) -> Review | Failure:
        try:
            files = self.catalogue.of_series(placement.series)
            return self._reviewers[placement.series].review(files, stored, self.config.qc)
        except Exception as error:  # noqa: BLE001 (the set is stored, and must be announced)
            return failure_from(error)


def step_in_child(
    tick: Tick, config: Config, delivery: Delivery, plan: Plan | None
) -> Iterator[Outcome]:
    outcome = Pipeline(config, lambda _damage: None).step(tick, delivery, plan)
    yield outcome._replace(recording=None) if isinstance(outcome, Plan) else outcome


def place(header: Header, delivery: Delivery, config: Config) -> Placement:
    main = delivery.found.main
    folders = (
        *Path(main.path).parent.relative_to(delivery.inbox).parts,
        *PurePosixPath(main.member or "").parent.parts,
    )
    levels = dict(zip(config.inbox.folder_levels, map(printable, folders), strict=False))
    instrument = printable(header.instrument)
    folder_name = levels.get("station", instrument)
    key = (
        folder_name
        if folder_name in config.stations and instrument not in config.stations
        else instrument
    )
    station = config.station(key)
    series = Series(
        station.survey or levels.get("survey") or config.archive.survey,
        station.name or folder_name,
        rate_label(header.rate),
    )
    series.folder(config.root)  # refuses a name that cannot be a folder's
    return Placement(series, station, key, round((station.time_offset or 0) * SECOND))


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
