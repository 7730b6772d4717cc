"""A file's table of contents: one row for everything that was ever committed to it.

Rows are only added. Each holds the checksum of a document, each document the checksums of its
data, and the file's root the checksum of the table; so nothing can go missing unnoticed.
"""

import hashlib
from collections.abc import Sequence
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout.records import TimestepMetadata, sources_digest
from ingestd.model import sha256_hex, to_json
from ingestd.signal import Span
from ingestd.text import printable

Rows = NDArray[np.void]
Holdings = dict[str, tuple[int, bool]]
"""By content, its timestep's start, and whether that is withdrawn."""
_DIGEST = ("u1", (32,))
ROW = np.dtype(
    [
        ("kind", "<i8"),
        ("key", "<i8"),
        ("revision", "<i8"),
        ("start_ns", "<i8"),
        ("first_ns", "<i8"),
        ("end_ns", "<i8"),
        ("stamp_ns", "<i8"),
        ("instrument", "<i8"),
        ("samples", "<i8"),
        ("calibration_state", "<i8"),
        ("awaited_recording", "<i8"),
        ("sources", *_DIGEST),
        ("content", *_DIGEST),
        ("document", *_DIGEST),
    ]
)


ORIGINAL = 1 << 61
"""In `instrument`, marks the instrument's own files. They and an export never revise each other."""


class Kind(IntEnum):
    TIMESTEP = 1
    CALIBRATION = 2
    SITE = 3
    DEVICE_HISTORY = 4
    LEAVING = 5
    """The timestep is being copied to another file, and counts here only until it is there."""
    WITHDRAWN = 6
    COVERED = 7
    """Another timestep holds all its samples, and more."""
    MOVED = 8
    """The timestep is in another file now, and nothing of it is left in this one."""
    MERGED = 9
    """The timestep has all that another archive's had, when its document was this one."""


_TIMESTEP_STATES = np.zeros(max(Kind) + 1, bool)
_TIMESTEP_STATES[[Kind.TIMESTEP, Kind.WITHDRAWN, Kind.COVERED, Kind.MOVED]] = True


class Entry(NamedTuple):
    """One row. `first_ns` is before `start_ns` only if a file's blocks were out of order."""

    kind: int
    key: int = 0
    revision: int = 0
    start_ns: int = 0
    first_ns: int = 0
    end_ns: int = 0
    stamp_ns: int = 0
    instrument: int = 0
    """The `instrument_hash` of the serial or site in the header."""
    samples: int = 0
    calibration_state: int = 0
    """Equal for timesteps that need, and have, the same calibrations."""
    awaited_recording: int = 0
    """The `short_hash` of the recording whose `RecordingInfo` is lacking, else 0."""
    sources: str = "00" * 32
    content: str = "00" * 32
    document: str = "00" * 32

    @property
    def span(self) -> Span:
        return Span(self.first_ns, self.end_ns)

    @property
    def is_original(self) -> bool:
        return bool(self.instrument & ORIGINAL)

    @property
    def stamp_span(self) -> Span:
        """Its extent by the instrument's own clock, which no setting changes."""
        shift = self.stamp_ns - self.start_ns
        return Span(self.first_ns + shift, self.end_ns + shift)


def short_hash(value: object) -> int:
    return int(sha256_hex(to_json(value))[:15], 16)


@lru_cache(maxsize=256)
def instrument_hash(instrument: str, is_original: bool = False) -> int:
    return short_hash(printable(instrument)) | ORIGINAL * is_original


def timestep_entry(key: int, metadata: TimestepMetadata, extent: Span, kind: int) -> Entry:
    lacks_info = metadata.recording and not metadata.recording_info
    uses = [use.id for use in metadata.calibrations]
    return Entry(
        kind=kind,
        key=key,
        revision=metadata.revision,
        start_ns=metadata.start_ns,
        first_ns=extent.start_ns,
        end_ns=extent.end_ns,
        stamp_ns=metadata.time_corrections.stamp_ns,
        instrument=instrument_hash(metadata.instrument, metadata.is_original),
        samples=metadata.base.rows,
        calibration_state=short_hash([metadata.calibration_needs, uses]),
        awaited_recording=short_hash(metadata.recording) if lacks_info else 0,
        sources=sources_digest(metadata.sources),
        content=metadata.content_sha256,
    )


def to_rows(entry: Entry) -> Rows:
    values: list[Any] = [list(bytes.fromhex(v)) if isinstance(v, str) else v for v in entry]
    return np.array([tuple(values)], ROW)


class Manifest:
    """Immutable. Queries take arrays of row numbers, so that long tables cost little."""

    def __init__(self, rows: Rows | None = None, hidden: Sequence[int] = ()) -> None:
        self._hidden = hidden
        self.rows = np.empty(0, ROW) if rows is None else rows
        self._columns: dict[str, NDArray[np.int64]] = {}

    def __reduce__(self) -> tuple[type["Manifest"], tuple[Rows, Sequence[int]]]:
        return Manifest, (self.rows, self._hidden)

    @classmethod
    def from_bytes(cls, data: bytes) -> "Manifest":
        return cls(np.frombuffer(data, ROW))

    def plus(self, entry: Entry) -> "Manifest":
        return Manifest.from_bytes(b"".join((self.rows.data, to_rows(entry).data)))

    def checksum(self) -> bytes:
        return self._digest

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(self.rows.data).digest()

    def entry(self, number: int) -> Entry:
        values = self.rows[number].item()
        return Entry._make(v.tobytes().hex() if isinstance(v, np.ndarray) else v for v in values)

    def entries(self, numbers: NDArray[np.intp]) -> list[Entry]:
        return [self.entry(number) for number in numbers]

    def of_kind(self, kind: Kind) -> NDArray[np.intp]:
        return np.flatnonzero(self.rows["kind"] == kind)

    @cached_property
    def _timestep_rows(self) -> NDArray[np.intp]:
        return np.flatnonzero(_TIMESTEP_STATES.take(self.rows["kind"], mode="clip"))

    @cached_property
    def live(self) -> NDArray[np.intp]:
        """The keys of the timesteps that reads see."""
        is_live = self.column("kind") == Kind.TIMESTEP
        is_live[list(self._hidden)] = False
        return np.flatnonzero(is_live)

    @cached_property
    def held(self) -> NDArray[np.intp]:
        """The keys of the timesteps that are in the file, whether reads see them or not."""
        return np.flatnonzero(self.column("kind") != Kind.MOVED)

    @cached_property
    def leaving(self) -> list[int]:
        marks = self.of_kind(Kind.LEAVING)
        keys = self.rows["key"][marks]
        return sorted(set(keys[marks > self.current[keys]].tolist()))

    def up_to(self, key: int) -> "Manifest":
        """Without the timesteps that came after this one."""
        if key == len(self.current) - 1:
            return self
        later = self._timestep_rows[self.rows["key"][self._timestep_rows] > key]
        return Manifest(np.delete(self.rows, later))

    def hiding(self, keys: Sequence[int]) -> "Manifest":
        return Manifest(self.rows, keys)

    def mark(self) -> str:
        """Lets `rows_since` tell later whether a file has only grown."""
        return f"{len(self.rows)} {self.checksum().hex()}"

    def rows_since(self, mark: str) -> Rows | None:
        """None if this manifest does not continue the one that gave the mark."""
        count, digest = mark.split()
        start = self.rows[: int(count)]
        known = self.checksum().hex() if len(start) == len(self.rows) else sha256_hex(start.data)
        return self.rows[int(count) :] if known == digest else None

    def keys_changed_since(self, mark: str | None) -> NDArray[np.intp]:
        """Of the held timesteps; all of them without a mark that fits."""
        new = self.rows_since(mark) if mark else None
        return (
            self.held
            if new is None
            else self.held[self.current[self.held] >= len(self.rows) - len(new)]
        )

    @cached_property
    def current(self) -> NDArray[np.intp]:
        """The latest row of each timestep, by key."""
        numbers = self._timestep_rows
        latest = np.zeros(int(self.rows["key"][numbers].max(initial=-1)) + 1, np.intp)
        np.maximum.at(latest, self.rows["key"][numbers], numbers)
        return latest

    def column(self, name: str) -> NDArray[np.int64]:
        """One field of every timestep, live or not, by key. Not to be changed."""
        if name not in self._columns:
            self._columns[name] = self.rows[name][self.current]
        return self._columns[name]

    @cached_property
    def units(self) -> NDArray[np.int64]:
        """By key, the plain `instrument_hash` of every timestep."""
        return self.column("instrument") & ~ORIGINAL

    def slots(self) -> list[tuple[int, bool]]:
        """The start of each live timestep, and whether it is an original. No two are the same."""
        starts, marks = self.column("start_ns")[self.live], self.column("instrument")[self.live]
        return list(zip(starts.tolist(), (marks >= ORIGINAL).tolist(), strict=True))

    def timestep(self, key: int | np.intp) -> Entry:
        return self.entry(self.current[key])

    def timesteps(self) -> list[Entry]:
        """Those that are held."""
        return self.entries(self.current[self.held])

    def revisions(self, key: int) -> dict[int, Entry]:
        """The latest row of each revision of a timestep."""
        return {entry.revision: entry for entry in self.rows_of(key)}

    def contents(self, key: int) -> set[str]:
        """The digests of all that a timestep has held."""
        return {entry.content for entry in self.rows_of(key)}

    def every_content(self) -> list[tuple[int, str]]:
        """With its key, for all the held timesteps."""
        rows = self.rows[self._held_rows]
        return [
            (int(key), content.tobytes().hex())
            for key, content in zip(rows["key"], rows["content"], strict=True)
        ]

    @staticmethod
    def holdings(rows: Rows) -> Holdings:
        """Of the timesteps among some rows, each as its last row has it."""
        rows = rows[_TIMESTEP_STATES.take(rows["kind"], mode="clip")]
        contents = (content.tobytes().hex() for content in rows["content"])
        states = zip(
            rows["start_ns"].tolist(), (rows["kind"] == Kind.WITHDRAWN).tolist(), strict=True
        )
        return dict(zip(contents, states, strict=True))

    def documents(self) -> set[bytes]:
        """Every state of a timestep that the file has had, or has taken in by a merge."""
        merged = self.of_kind(Kind.MERGED)
        merged = merged[np.isin(self.rows["key"][merged], self.held)]
        return {each.tobytes() for each in self.rows["document"][[*self._held_rows, *merged]]}

    def latest_document(self) -> str:
        return self.entry(self._held_rows[-1]).document if len(self._held_rows) else ""

    def rows_of(self, key: int) -> list[Entry]:
        """Empty for a timestep that is not held."""
        return self.entries(self._held_rows[self.rows["key"][self._held_rows] == key])

    @cached_property
    def _held_rows(self) -> NDArray[np.intp]:
        numbers = self._timestep_rows
        return numbers[np.flatnonzero(self.column("kind")[self.rows["key"][numbers]] != Kind.MOVED)]

    @cached_property
    def _stamps(self) -> tuple[NDArray[np.int64], NDArray[np.int64], Span]:
        numbers = self._held_rows
        shift = self.rows["stamp_ns"][numbers] - self.rows["start_ns"][numbers]
        firsts, ends = (self.rows[name][numbers] + shift for name in ("first_ns", "end_ns"))
        return firsts, ends, Span(int(firsts.min()), int(ends.max())) if len(ends) else Span(0, 0)

    @cached_property
    def _instruments(self) -> set[int]:
        return set(self.rows["instrument"].tolist())

    def recorded_during(self, instrument: int, stamps: Span) -> list[int]:
        """The held timesteps of an instrument that, in any revision, reach into these stamps."""
        firsts, ends, whole = self._stamps
        if not whole.meets(stamps) or instrument not in self._instruments:
            return []
        rows = self.rows[self._held_rows[(firsts < stamps.end_ns) & (ends > stamps.start_ns)]]
        return sorted(set(rows["key"][rows["instrument"] == instrument].tolist()))

    def device_histories(self) -> dict[int, Entry]:
        """The latest row of each, by the `short_hash` of the device's key."""
        return {entry.key: entry for entry in self.entries(self.of_kind(Kind.DEVICE_HISTORY))}

    def calibrations(self) -> dict[str, Entry]:
        return {entry.content: entry for entry in self.entries(self.of_kind(Kind.CALIBRATION))}

    def site(self) -> Entry:
        return self.entry(self.of_kind(Kind.SITE)[-1])
