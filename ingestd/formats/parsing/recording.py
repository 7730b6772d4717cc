"""What every time-series format provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.clock import sample_times
from ingestd.formats.parsing.source import Source
from ingestd.model import (
    Channel,
    Header,
    Nanoseconds,
    Position,
    RecordingInfo,
    Samples,
    SegmentEnd,
    SourceRecord,
    Tick,
    Values,
)

Salvage: TypeAlias = Literal["whole_part", "keep_zeros"] | None
"""What to do with an unfinished file: take its whole part, take that and its zeros, or refuse."""
Stream: TypeAlias = Generator[Samples | SegmentEnd, None, None]
_MOST_NOTES = 20
_ROUNDING = {
    **dict.fromkeys(
        ("dipole_m", "azimuth_deg", "tilt_deg", "declination_deg", "elevation_m"), 0.051
    ),
    **dict.fromkeys(("latitude", "longitude"), 1e-5),
    **dict.fromkeys(("sensor", "scaling"), 0),
}


class Lacking(NamedTuple):
    """What may yet come to a set whose files have no mark of their end."""

    short: tuple[str, ...] = ()
    """The inputs whose files are not full."""
    absent: tuple[str, ...] = ()
    notes_on: str | None = None
    """The recording, if its `RecordingInfo` is lacking."""
    lull_seconds: float = math.inf
    """After so long without a new file, an upload of the instrument's files is not under way."""


class LoadedRecording(Struct, frozen=True):
    header: Header
    times: NDArray[np.datetime64]
    channels: dict[str, Values]
    notes: tuple[str, ...]


class Recording(ABC):
    """An instrument file whose header has been read.

    `header`, `notes`, `checksums` and `partial` are final once `stream` has run to its end.
    """

    header: Header
    size: int
    """Roughly how many bytes there are to parse."""

    def __init__(self, sources: tuple[Source, ...], tick: Tick) -> None:
        self.sources = sources
        self.tick = tick
        self.checksums: tuple[SourceRecord, ...] = ()
        self.notes: list[str] = []
        self.disagreements: list[str] = []
        """What a member of the set states, and is not believed in. That member is kept."""
        self.partial = False
        self.leaves_bytes_unread = False
        self.info: RecordingInfo | None = None
        self.lacking: Lacking | None = None
        self.may_change = False
        """What is stored may not be all that its files will hold, so they must stay."""

    def take_notes(self, info: RecordingInfo | None) -> None:
        """Before `stream`, with what is known of `header.recording`."""
        self.info = info

    @abstractmethod
    def stream(self) -> Stream:
        """Each segment's samples, channels in any order, followed by its `SegmentEnd`."""

    def note(self, text: str) -> None:
        """Record something that the operator should hear of, but that does not stop the set."""
        if len(self.notes) >= _MOST_NOTES:
            text = "further warnings were left out"
        if text not in self.notes:
            self.notes.append(text)

    def load(self) -> LoadedRecording:
        """The whole recording in memory. Short channels are padded with NaN."""
        parts: dict[str, list[Values]] = {}
        rows: dict[str, int] = {}
        times: list[Nanoseconds] = []
        done = 0

        def pad(name: str, target: int) -> None:
            missing = target - rows.get(name, 0)
            parts.setdefault(name, []).append(np.full(missing, np.nan, self.header.dtype))
            rows[name] = target

        for item in self.stream():
            if isinstance(item, Samples):
                if item.channel not in parts:
                    pad(item.channel, done)
                parts[item.channel].append(item.values)
                rows[item.channel] += len(item.values)
                continue
            end = max(rows.values())
            for name in parts:
                pad(name, end)
            times.append(sample_times(item.start_ns, self.header.rate, 0, end - done))
            done = end
        for channel in self.header.channels:
            pad(channel.name, done)
        return LoadedRecording(
            self.header,
            np.concatenate(times).view("datetime64[ns]"),
            {c.name: np.concatenate(parts[c.name]) for c in self.header.channels},
            tuple(self.notes),
        )


def stated_differences(
    channels: Iterable[Channel], position: Position, others: Iterable[Channel], elsewhere: Position
) -> list[str]:
    """Where two headers both state a value, and not the same but for rounding."""
    by_name = {channel.name: channel for channel in others}
    pairs: list[tuple[str, Channel | Position, Channel | Position]] = [
        *((f"{each.name} ", each, by_name[each.name]) for each in channels if each.name in by_name),
        ("", position, elsewhere),
    ]
    found = []
    for label, one, other in pairs:
        for name, slack in _ROUNDING.items():
            ours, theirs = getattr(one, name, None), getattr(other, name, None)
            is_stated = None not in (ours, theirs) and name not in (*one.assumed, *other.assumed)
            if is_stated and (abs(ours - theirs) > slack if slack else ours != theirs):  # type: ignore[operator]
                found.append(f"{label}{name} {ours} against {theirs}")
    return found


def joined_runs(runs: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each run is a first sample and a stop. Those that meet or touch become one."""
    joined: list[tuple[int, int]] = []
    for first, stop in sorted(runs):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(stop, joined[-1][1])
        else:
            joined.append((first, stop))
    return joined


def same_rate(one: Fraction | float, other: Fraction | float) -> bool:
    """Equal but for the digits that headers round away."""
    return math.isclose(one, other, rel_tol=1e-4)
