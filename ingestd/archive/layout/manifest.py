"""A file's table of contents: one row for everything that was ever committed to it.

Rows are only added. Each holds the checksum of a document, each document the checksums of its
data, and the file's root the checksum of the table; so nothing can go missing unnoticed.
"""

import hashlib
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout.records import TimestepMetadata, sources_digest
from ingestd.model import sha256_hex, to_json

Rows = NDArray[np.void]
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


class Kind(IntEnum):
    TIMESTEP = 1
    CALIBRATION = 2
    SITE = 3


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
    """The `short_hash` of the serial or site in the header."""
    samples: int = 0
    calibration_state: int = 0
    """Equal for timesteps that need, and have, the same calibrations."""
    awaited_recording: int = 0
    """The `short_hash` of the recording whose `RecordingInfo` is lacking, else 0."""
    sources: str = "00" * 32
    content: str = "00" * 32
    document: str = "00" * 32


def short_hash(value: object) -> int:
    return int(sha256_hex(to_json(value))[:15], 16)


def timestep_entry(key: int, metadata: TimestepMetadata, first_ns: int, end_ns: int) -> Entry:
    lacks_info = metadata.recording and not metadata.recording_info
    uses = [use.id for use in metadata.calibrations]
    return Entry(
        kind=Kind.TIMESTEP,
        key=key,
        revision=metadata.revision,
        start_ns=metadata.start_ns,
        first_ns=first_ns,
        end_ns=end_ns,
        stamp_ns=metadata.time_corrections.stamp_ns,
        instrument=short_hash(metadata.instrument),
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

    def __init__(self, rows: Rows | None = None) -> None:
        self.rows = np.empty(0, ROW) if rows is None else rows
        self._columns: dict[str, NDArray[np.int64]] = {}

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
    def current(self) -> NDArray[np.intp]:
        """The latest row of each timestep, by key."""
        numbers = self.of_kind(Kind.TIMESTEP)
        latest = np.zeros(int(self.rows["key"][numbers].max(initial=-1)) + 1, np.intp)
        np.maximum.at(latest, self.rows["key"][numbers], numbers)
        return latest

    def column(self, name: str) -> NDArray[np.int64]:
        """One field of the current timesteps, by key. Not to be changed."""
        if name not in self._columns:
            self._columns[name] = self.rows[name][self.current]
        return self._columns[name]

    def timestep(self, key: int | np.intp) -> Entry:
        return self.entry(self.current[key])

    def timesteps(self) -> list[Entry]:
        return self.entries(self.current)

    def revisions(self, key: int) -> dict[int, Entry]:
        """The latest row of each revision of a timestep."""
        return {entry.revision: entry for entry in self._rows_of(key)}

    def contents(self, key: int) -> set[str]:
        """The digests of all that a timestep has held."""
        return {entry.content for entry in self._rows_of(key)}

    def _rows_of(self, key: int) -> list[Entry]:
        mine = (self.rows["kind"] == Kind.TIMESTEP) & (self.rows["key"] == key)
        return self.entries(np.flatnonzero(mine))

    @cached_property
    def _stamp_range(self) -> range:
        stamps = self.rows["stamp_ns"][self.of_kind(Kind.TIMESTEP)]
        return range(stamps.min(), stamps.max() + 1) if len(stamps) else range(0)

    def stamped(self, instrument: int, stamp_ns: int) -> list[Entry]:
        """Every row, superseded or not, of the recording that began with this original stamp."""
        if stamp_ns not in self._stamp_range:
            return []
        mine = (self.rows["instrument"] == instrument) & (self.rows["stamp_ns"] == stamp_ns)
        return self.entries(np.flatnonzero(mine))

    def calibrations(self) -> dict[str, Entry]:
        return {entry.content: entry for entry in self.entries(self.of_kind(Kind.CALIBRATION))}

    def site(self) -> Entry:
        return self.entry(self.of_kind(Kind.SITE)[-1])
