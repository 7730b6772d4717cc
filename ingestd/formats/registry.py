"""The instruments that ingestd reads, and which of them a file belongs to."""

import importlib
import re
from collections.abc import Callable, Iterable

from ingestd.formats.instrument import COPY_MARK, Claim, Instrument, Role
from ingestd.formats.parsing import Source, open_source
from ingestd.text import decode

_FOLDERS = (
    "phoenix",
    "phoenix_binary",
    "spam",
)
INSTRUMENTS: list[Instrument] = [
    importlib.import_module(f"ingestd.formats.{folder}").INSTRUMENT for folder in _FOLDERS
]
_UNKNOWN = Instrument()
_OTHER_PACKAGE = re.compile(r"\.(tar|tar\.gz|tgz|7z|rar|bz2|xz|zst)$")
_IDENTIFYING_BYTES = 1 << 16


def instrument_named(name: str) -> Instrument:
    """By a timestep's `format`. That of a later release gets the defaults."""
    return next((instrument for instrument in INSTRUMENTS if instrument.name == name), _UNKNOWN)


def classify(name: str) -> Claim | None:
    lower = name.lower()
    zipped = lower.endswith(".zip")
    if zipped or lower.endswith(".gz"):
        lower = lower.rpartition(".")[0]
        if "." in lower[-20:]:
            lower = COPY_MARK.sub("", lower)  # "name.json (1).gz"
    claim = _claim(lower)
    if not claim and lower.endswith(".json"):
        stem = COPY_MARK.sub("", lower.removesuffix(".json"))  # "name.suffix (1).json"
        claim = _claim(f"{stem}.json") or Claim(Role.OTHER_JSON, stem)
    # One member of a set, zipped by itself, must still be grouped with the others.
    if zipped and not (claim and (claim.role is Role.HEADER or claim.turn)):
        return Claim(Role.ZIP, claim.stem if claim else lower)
    return claim


def _claim(name: str) -> Claim | None:
    for instrument in INSTRUMENTS:
        if claim := instrument.claim(name):
            return claim
    return None


def is_unsupported_package(name: str) -> bool:
    """Not read, but likely to hold recordings, and so worth a word."""
    stem, _, ending = name.lower().rpartition(".")
    if ending in ("txt", "xml"):
        return any(stem.endswith(each.lower()) for i in INSTRUMENTS for each in i.text_suffixes)
    return bool(_OTHER_PACKAGE.search(name.lower()))


def identify_json(source: Source, stem: str) -> Claim | None:
    """What a JSON file that was renamed by hand is, from the keys near its start."""
    with open_source(source) as reader:
        head = decode(reader.read_fully(_IDENTIFYING_BYTES)).lower()
    for instrument in INSTRUMENTS:
        if suffix := instrument.identify(head):
            return instrument.claim(stem + suffix.lower())
    return None


def file_kinds(suffixes_of: Callable[[Instrument], Iterable[str]], last_word: str) -> str:
    """Some suffixes of every instrument, as a list within a sentence."""
    *others, last = (each.lstrip(".") for i in INSTRUMENTS for each in suffixes_of(i))
    return f"{', '.join(others)} {last_word} {last}" if others else last
