"""Which format a file belongs to, by its name. A new instrument is one entry here."""

import re
from collections.abc import Callable
from enum import Enum
from typing import NamedTuple

from ingestd.formats.parsing.recording import Recording, Salvage
from ingestd.formats.parsing.source import Source
from ingestd.formats.parsing.unpacking import open_source
from ingestd.formats.phoenix.calibration import read_phoenix_calibration
from ingestd.formats.phoenix.recmeta import read_recmeta
from ingestd.formats.phoenix.ts_json import PhoenixRecording
from ingestd.formats.spam.pairing import header_by_content, origin_of
from ingestd.formats.spam.response import read_rsp, read_rspx
from ingestd.formats.spam.series import SpamRecording
from ingestd.model import Calibration, Origin, RecordingInfo, Tick
from ingestd.text import decode


class SeriesFormat(NamedTuple):
    suffix: str
    open: Callable[[Source, tuple[Source, ...], Tick, Salvage], Recording]
    header_suffixes: tuple[str, ...] = ()
    """One of these files must come with the data; the first is preferred."""
    find_header: Callable[[Source, tuple[Source, ...]], Source | None] | None = None
    header_origin: Callable[[Source], Origin] | None = None


class SupplementFormat(NamedTuple):
    """A calibration, or other file that describes recordings without being one."""

    suffix: str
    read: Callable[[Source], Calibration | RecordingInfo]


PHOENIX = SeriesFormat(".ts.json", PhoenixRecording)
SERIES_FORMATS = (
    PHOENIX,
    SeriesFormat(".raw", SpamRecording, (".xtrx", ".xtr"), header_by_content, origin_of),
)
RXCAL = SupplementFormat(".rxcal.json", read_phoenix_calibration)
RECMETA = SupplementFormat("recmeta.json", read_recmeta)
SUPPLEMENT_FORMATS = (
    RXCAL,
    SupplementFormat(".scal.json", read_phoenix_calibration),
    RECMETA,
    SupplementFormat(".rsp", read_rsp),
    SupplementFormat(".rspx", read_rspx),
)


class Role(Enum):
    DATA = "data"
    HEADER = "header"
    SUPPLEMENT = "supplement"
    OTHER_JSON = "other JSON"
    ZIP = "zip file"
    PHOENIX_BINARY = "Phoenix binary"


SUPPLEMENTING = (Role.SUPPLEMENT, Role.OTHER_JSON, Role.ZIP)
"""The roles of files that are, or may hold, a calibration."""


class Kind(NamedTuple):
    role: Role
    stem: str
    """Lower case. The members of a set share it."""
    format: SeriesFormat | SupplementFormat | None = None
    preference: int = 0


_SUFFIXES: list[tuple[str, Role, SeriesFormat | SupplementFormat | None, int]] = [
    *((series.suffix, Role.DATA, series, 0) for series in SERIES_FORMATS),
    *(
        (suffix, Role.HEADER, series, preference)
        for series in SERIES_FORMATS
        for preference, suffix in enumerate(series.header_suffixes)
    ),
    *((extra.suffix, Role.SUPPLEMENT, extra, 0) for extra in SUPPLEMENT_FORMATS),
    (".json", Role.OTHER_JSON, None, 0),
]
COPY_MARK = re.compile(r"( ?\(\d+\)| - copy( \(\d+\))?| copy( \d+)?)$")
_UNSUPPORTED = re.compile(
    r"\.(tar|tar\.gz|tgz|7z|rar|bz2|xz|zst|(ts\.json|cal\.json|xtrx?)\.(txt|xml))$"
)
_PHOENIX_BINARY = re.compile(r"(\d+_[0-9a-f]{8})_\w+_[0-9a-f]{8}\.(td_\w+|bin)")


def classify(name: str) -> Kind | None:
    lower = name.lower()
    zipped = lower.endswith(".zip")
    if lower.endswith((".zip", ".gz")):
        lower = lower.rpartition(".")[0]
        if "." in lower[-20:]:
            lower = COPY_MARK.sub("", lower)  # "name.ts.json (1).gz"
    if lower.endswith(".json") and not lower.endswith(".ts.json"):
        lower = COPY_MARK.sub("", lower[:-5]) + ".json"  # "name.ts (1).json"
    for suffix, role, file_format, preference in _SUFFIXES:
        if lower.endswith(suffix):
            stem = lower[: -len(suffix)]
            if zipped and role is not Role.HEADER:
                return Kind(Role.ZIP, stem)
            return Kind(role, stem, file_format, preference)
    if zipped:
        return Kind(Role.ZIP, lower)
    binary = _PHOENIX_BINARY.fullmatch(lower)
    return Kind(Role.PHOENIX_BINARY, binary[1]) if binary else None


def is_unsupported_package(name: str) -> bool:
    """Not read, but likely to hold recordings, and so worth a word."""
    return bool(_UNSUPPORTED.search(name.lower()))


def identify_json(source: Source) -> SeriesFormat | SupplementFormat | None:
    """The format of a JSON file that was renamed by hand, from the keys near its start."""
    with open_source(source) as reader:
        head = decode(reader.read_fully(1 << 16)).lower()
    if re.search(r'"cal_data"|"file_type"\s*:\s*"(receiver|sensor).calibration"', head):
        return RXCAL
    if re.search(
        r'"file_type"\s*:\s*"timeseries|"data"\s*:\s*\[\s*\{\s*"([eh]\d|time_stamp)"', head
    ):
        return PHOENIX
    return RECMETA if '"chconfig"' in head and '"instid"' in head else None
