"""One device's calibrations, or one recording's notes, and which of them are in force. No I/O."""

from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from ingestd.archive.layout import Change, DeviceHistory
from ingestd.archive.write.precedence import is_changed_back, is_news
from ingestd.clock import now_iso
from ingestd.model import Calibration, RecordingInfo, sha256_hex, to_json

Supplement: TypeAlias = Calibration | RecordingInfo
RECORDING_PREFIX = "recording:"
_PUTS_FIRST = ("stored", "revised", "restored", "reverted")


class Received(NamedTuple):
    outcome: Literal["new", "known", "overruled", "withdrawn"]
    content_id: str
    rival: Supplement | None = None
    """The one that it replaces, or that has replaced it."""


def key_of(item: Supplement) -> str:
    return item.key if isinstance(item, Calibration) else RECORDING_PREFIX + item.recording


class Device(Struct, frozen=True, dict=True):
    history: DeviceHistory
    calibrations: dict[str, Calibration] = {}
    infos: dict[str, RecordingInfo] = {}

    @cached_property
    def items(self) -> dict[str, Supplement]:
        return {**self.calibrations, **self.infos}

    @cached_property
    def _ranks(self) -> dict[str | None, tuple[bool, int]]:
        """What was only found in an older archive has no known order, and ranks below the rest."""
        found = {
            c.content: (False, n) for n, c in enumerate(self.history.changes) if c.action == "found"
        }
        return found | {
            c.content: (True, n)
            for n, c in enumerate(self.history.changes)
            if c.action in _PUTS_FIRST
        }

    @cached_property
    def withdrawn(self) -> set[str | None]:
        last = {
            c.content: c.action
            for c in self.history.changes
            if c.action in ("withdrawn", "reinstated")
        }
        return {content for content, action in last.items() if action == "withdrawn"}

    @property
    def is_contested(self) -> bool:
        """Whether the order or the choice cannot be told from the calibrations alone."""
        return any(
            change.action not in ("stored", "found", "seen") for change in self.history.changes
        )

    def in_force(self, instant_ns: int, in_use: str | None = None) -> str | None:
        """The last made before the instant, or failing that the first."""
        usable = {i: each for i, each in self.items.items() if i not in self.withdrawn}
        if not usable:
            return None
        date = max(map(_date, usable.values()), key=lambda made: _date_merit(made, instant_ns))
        rivals = self._whole_ones(date)
        # In 1.0.0 a new one without a date served only from then on, and that choice stays.
        is_choice_kept = not date and in_use in rivals and not self._ranks[rivals[-1]][0]
        return in_use if is_choice_kept else rivals[-1]

    def counts(self, content_id: str) -> bool:
        return self.in_force(_date(self.items[content_id]), content_id) == content_id

    def leads(self, content_id: str) -> bool:
        """Whether it is known to count before all others of its date."""
        rivals = self._whole_ones(_date(self.items[content_id]))
        return rivals[-1:] == [content_id] and (len(rivals) == 1 or self._ranks[content_id][0])

    def _whole_ones(self, date: int) -> list[str]:
        """Of one date, with the one that counts last."""
        same = {
            i: each
            for i, each in self.items.items()
            if _date(each) == date and i not in self.withdrawn
        }
        whole = [
            i for i, each in same.items() if not any(_is_cut_copy(each, o) for o in same.values())
        ]
        return sorted(whole, key=self._ranks.__getitem__)

    def plus(
        self, action: str, content_id: str, place: str | None = None, reason: str = ""
    ) -> "Device":
        change = Change(
            action=action, time=now_iso(), content=content_id, place=place, reason=reason
        )
        return replace(self, history=replace(self.history, changes=(*self.history.changes, change)))

    def holding(self, item: Supplement) -> "Device":
        """With the item's values. One that the history does not know is noted as found."""
        content_id = item.content_id()
        if content_id in self.items:
            return self
        known = (
            self
            if content_id in self._ranks
            else self.plus("found", content_id, reason=item.source.name)
        )
        if isinstance(item, Calibration):
            return replace(known, calibrations={**self.calibrations, content_id: item})
        return replace(known, infos={**self.infos, content_id: item})

    def receiving(
        self, item: Supplement, place: str, *, is_first_reading: bool = False
    ) -> tuple["Device", Received]:
        """`is_first_reading`: the store is new, and the inbox is being read in order of arrival."""
        content_id, changes = item.content_id(), self.history.changes
        rivals = self._whole_ones(_date(item))
        leader = self.items[rivals[-1]] if rivals and rivals[-1] != content_id else None
        if known := next((i for i, each in self.infos.items() if _is_restated(each, item)), None):
            return self, Received("known", known)
        # Stored timesteps keep their notes, unless the history says that others have replaced them.
        replaces = leader and isinstance(item, RecordingInfo) and _is_cut_copy(leader, item)
        if leader and (_is_cut_copy(item, leader) or _is_cut_copy(leader, item)):
            leader = None
        if content_id not in self._ranks:
            action = "revised" if leader or replaces else "stored"
            noted = self.plus(action, content_id, place, item.source.name)
            return noted.holding(item), Received("new", content_id, leader)
        device = self.holding(item)
        if device is not self:  # the history knew of it, and only its values were lost
            device, received = device.receiving(item, place)
            return device, received._replace(
                outcome="new"
            ) if received.outcome == "known" else received
        if content_id in self.withdrawn:
            return self, Received("withdrawn", content_id)
        same_date = [
            i for i in self._ranks if i in self.items and _date(self.items[i]) == _date(item)
        ]
        is_unranked = is_first_reading and not self._ranks[content_id][0]
        outranks = leader and is_unranked and self._ranks[rivals[-1]][0]
        if outranks or (leader and is_changed_back(changes, content_id, place, str(same_date[0]))):
            return self.plus("restored", content_id, place, item.source.name), Received(
                "new", content_id, leader
            )
        if len(same_date) > 1 and is_news(changes, content_id, place):
            device = self.plus("seen", content_id, place)
        return device, Received("overruled" if leader else "known", content_id, leader)

    def remembering(self, kept: DeviceHistory) -> "Device":
        """With a history that an archive file kept. What was read again since was no delivery."""
        ours = {change.identity: change for change in self.history.changes}
        if all(change.identity in ours for change in kept.changes):
            return self
        known, theirs = (
            {change.content for change in kept.changes},
            {c.identity for c in kept.changes},
        )
        later = (
            replace(change, action="seen")
            if change.action in ("stored", "revised") and change.content in known
            else change
            for identity, change in ours.items()
            if identity not in theirs
        )
        return replace(self, history=replace(kept, changes=(*kept.changes, *later)))


def _date(item: Supplement) -> int:
    return item.time_ns or 0 if isinstance(item, Calibration) else 0


def _date_merit(made_ns: int, instant_ns: int) -> tuple[bool, int]:
    return (True, made_ns) if made_ns <= instant_ns else (False, -made_ns)


def _is_restated(known: RecordingInfo, item: Supplement) -> bool:
    """While it records, an instrument rewrites its notes, each time with its latest elevation."""
    if not isinstance(item, RecordingInfo) or item.rank or item.as_of == known.as_of:
        return False
    moved = replace(item, elevation_m=known.elevation_m)
    return item.content_id() != known.content_id() == moved.content_id()


def _is_cut_copy(part: Supplement, whole: Supplement) -> bool:
    """Or, among notes, one that the other goes before in any order of arrival."""

    def points(calibration: Calibration) -> set[tuple[float, float]]:
        return {
            p for c in calibration.curves for p in zip(c.frequency_hz, c.magnitude, strict=True)
        }

    if isinstance(part, RecordingInfo) and isinstance(whole, RecordingInfo):
        as_first_read = sha256_hex(to_json(whole.first_fields()))
        return part.rank < whole.rank or part.content_id() == as_first_read != whole.content_id()
    if not isinstance(part, Calibration) or not isinstance(whole, Calibration):
        return False
    return part.points() < whole.points() and points(part) <= points(whole)
