"""What an instrument says for itself: its files, their sets, and what to tell the operator."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import Any, ClassVar, NamedTuple

from msgspec import Struct

from ingestd.errors import CalibrationError
from ingestd.formats.parsing import Recording, Salvage, Source
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    Channel,
    Origin,
    Polarity,
    Position,
    RecordingInfo,
    Tick,
)

COPY_MARK = re.compile(r"( ?\(\d+\)| - copy( \(\d+\))?| copy( \d+)?)$")
"""What file managers and browsers add to the name of a copy, in lower case."""
SupplementReaders = Mapping[str, Callable[[Source], Calibration | RecordingInfo]]


class Role(Enum):
    DATA = "data"
    HEADER = "header"
    SUPPLEMENT = "supplement"
    OTHER_JSON = "other JSON"
    ZIP = "zip file"


class Turn(NamedTuple):
    """A file's place among those that an instrument writes one after another, for each input."""

    unit: str
    start: int
    """Of the recording, in seconds since 1970."""
    sequence: int
    input: str


class Claim(NamedTuple):
    """What a file is, going by its name."""

    role: Role
    stem: str
    """Lower case. The members of a set share it."""
    instrument: "Instrument | None" = None
    suffix: str = ""
    """As the instrument lists it."""
    levels_up: int = 0
    """How far above the file's own folder lies the one that holds its whole set."""
    turn: Turn | None = None
    """For a kind of file that has no mark of its end."""

    @property
    def may_hold_calibration(self) -> bool:
        return self.role in (Role.SUPPLEMENT, Role.OTHER_JSON, Role.ZIP)


class Claimed(NamedTuple):
    source: Source
    claim: Claim


class FileSet(Struct, frozen=True):
    """A main file, the headers named like it with the preferred one first, and further data files.

    `spares` are the folder's unclaimed headers, for a data file that has none of its own.
    """

    main: Source
    claim: Claim
    headers: tuple[Source, ...] = ()
    parts: tuple[Source, ...] = ()
    spares: tuple[Source, ...] = ()
    turns: tuple[Turn, ...] = ()
    """Of `main` and each of `parts`, where they have them."""

    @property
    def members(self) -> tuple[Source, ...]:
        return (self.main, *self.parts, *self.headers)

    @property
    def key(self) -> str:
        """What the set is known by, from one state of its files to the next."""
        return self.main.location

    @property
    def signatures(self) -> list[int | None]:
        return [member.signature for member in self.members]

    @property
    def lacks_header(self) -> bool:
        instrument = self.claim.instrument
        needs_one = self.claim.role is Role.DATA and instrument and instrument.header_suffixes
        return bool(needs_one) and not self.headers


class Instrument:
    """A subclass needs `name`, `data_suffixes` and `open`. The rest have defaults.

    Suffixes are spelled as operators know them, and match in any letter case.
    """

    name: ClassVar[str] = ""
    """Stored with each timestep as its `format`, so it never changes."""
    data_suffixes: ClassVar[tuple[str, ...]] = ()
    header_suffixes: ClassVar[tuple[str, ...]] = ()
    """One of these files must come with the data; the first is preferred."""
    supplement_readers: ClassVar[SupplementReaders] = {}
    """By suffix."""
    text_suffixes: ClassVar[tuple[str, ...]] = ()
    """Of files to which an editor may add .txt or .xml. Such a file gets a warning."""
    companions: ClassVar[tuple[str, ...]] = ()
    """The names, in lower case, of other files that the instrument leaves beside its data."""
    unread_suffixes: ClassVar[Mapping[str, tuple[str, str]]] = {}
    """Of its files that are not read: what each is, and what to do."""
    calibration_files: ClassVar[Mapping[str, str]] = {}
    """What the operator is to deliver, by the first word of a calibration's key."""
    info_file: ClassVar[str] = "notes"
    """The name of the file that gives a `RecordingInfo`."""
    early_stamps: ClassVar[str] = ""
    """The reason to give where a `RecordingInfo` says that the stamps may be early."""
    highest_continuous_hz: ClassVar[float] = math.inf
    """Above this rate, the instrument records only in bursts."""

    def __init__(self) -> None:
        self._roles = [
            *((suffix.lower(), Role.DATA, suffix) for suffix in self.data_suffixes),
            *((suffix.lower(), Role.HEADER, suffix) for suffix in self.header_suffixes),
            *((suffix.lower(), Role.SUPPLEMENT, suffix) for suffix in self.supplement_readers),
        ]

    def claim(self, name: str) -> Claim | None:
        """`name` is in lower case, and without .gz or .zip."""
        for ending, role, suffix in self._roles:
            if name.endswith(ending):
                return Claim(role, name[: -len(ending)], self, suffix)
        return None

    def identify(self, head: str) -> str | None:
        """The suffix that a renamed JSON file should have, from its start in lower case."""
        return None

    def form_sets(self, files: list[Claimed]) -> list[FileSet]:
        """Every file must end up in a set. A header that no data file takes is one by itself."""
        headers = Headers(files)
        sets = [
            FileSet(source, claim, headers.take(source, claim) if claim.role is Role.DATA else ())
            for source, claim in files
            if claim.role is not Role.HEADER
        ]
        return [*headers.untaken(), *sets]

    def header_among(self, data: Source, spares: tuple[Source, ...]) -> Source | None:
        """The header that belongs to a data file by its content, though not by its name."""
        return None

    def origin_of(self, header: Source) -> Origin | None:
        """The recording that a lone header describes."""
        return None

    def open(self, found: FileSet, tick: Tick, salvage: Salvage) -> Recording:
        """Raises `IncompleteError` until the set is whole, or `BadDataError` if it cannot be."""
        raise NotImplementedError

    def calibration_needs(
        self, serial: str, channels: tuple[Channel, ...]
    ) -> tuple[CalibrationNeed, ...] | None:
        """With these sensors. None if the needs never change from those in the header."""
        return None

    def channel_at(self, header: Any, info: RecordingInfo) -> Channel | None:
        """What the notes say is at the input of an original's channel, given that one's header."""
        return None

    def sensor_name(self, given: str, recorded: Channel) -> str:
        """The setting `sensor`, spelled as a header would."""
        return given

    def reread_header(
        self, original: dict[str, Any], channels: tuple[Channel, ...]
    ) -> tuple[tuple[Channel, ...], Position] | None:
        """What a stored header says of these channels. Only timesteps of 1.0.0 need this."""
        return None

    def device_name(self, key: str, channel: Channel) -> str:
        """What the operator calls the device that a calibration's key stands for."""
        return key.replace(":", " ", 1)

    def is_unused(self, channel: str) -> bool:
        """Whether the name marks an input with nothing connected, which gets no quality alerts."""
        return False

    def millivolts_per_volt(self, channel: Channel, polarity: Polarity) -> float:
        if channel.scaling is not None:
            reason = f"this release does not know how the instrument scales {channel.name}"
            raise CalibrationError(reason, "Upgrade ingestd, or read volts.")
        return 1000.0


class Headers:
    """Hands the headers among some files to the data files of the same stem."""

    def __init__(self, files: Iterable[Claimed]) -> None:
        self._by_stem: dict[str, list[Claimed]] = defaultdict(list)
        self._taken: set[str] = set()
        for file in files:
            if file.claim.role is Role.HEADER:
                self._by_stem[file.claim.stem].append(file)

    def take(self, data: Source, claim: Claim) -> tuple[Source, ...]:
        """The preferred one first."""
        stem = claim.stem if claim.stem in self._by_stem else COPY_MARK.sub("", claim.stem)
        self._taken.add(stem)
        spelling = data.name.partition(".")[0]

        def rank(header: Claimed) -> tuple[bool, int, str]:
            # Where names differ only in letter case, the one spelled like the data file is its own.
            name = header.source.name
            return name.partition(".")[0] != spelling, _preference(header), name

        return tuple(header.source for header in sorted(self._by_stem.get(stem, ()), key=rank))

    def is_taken(self, stem: str) -> bool:
        return stem in self._taken or COPY_MARK.sub("", stem) in self._taken

    def untaken(self) -> list[FileSet]:
        return [
            FileSet(*min(headers, key=_preference))
            for stem, headers in self._by_stem.items()
            if not self.is_taken(stem)
        ]


def _preference(header: Claimed) -> int:
    assert header.claim.instrument
    return header.claim.instrument.header_suffixes.index(header.claim.suffix)
