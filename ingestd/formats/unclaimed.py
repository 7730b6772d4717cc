"""Files that no instrument claims: which look like data, and which are notes, logs or pictures."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ingestd.formats.registry import INSTRUMENTS, classify
from ingestd.text import decode, marked_encoding

HEAD_BYTES = 2048
_OTHER_MAKERS = {
    "Metronix": re.compile(r"\.atss?$"),
    "LEMI": re.compile(r"\.(b42\d|t\d\d|lem)$|^\d{12}\.txt$"),
    "miniSEED": re.compile(r"\.(m?seed\d?|miniseed|msd|ms)$|\.d\.\d{4}\.\d{3}$"),
    "Zonge": re.compile(r"\.z3d$"),
    "MTU-5A": re.compile(r"\.(ts[2-5lh]|tbl)$"),
}
_NO_DATA = re.compile(
    r"\.(log(\.\d+)?|bak|old|md|rtf|pdf|docx?|xlsx?|pptx?|od[tsp]|pages|numbers|msg|eml|html?"
    r"|jpe?g|png|gif|bmp|tiff?|heic|heif|webp|svg|dng|cr2|nef|mov|mp4|avi|m4a|mp3|aae"
    r"|km[lz]|gpx|gpkg|shp|shx|dbf|xyz|edi|ini|db|lnk|exe|dll|pyc|md5|sha\d+)~?$"
    # Upload tools give these to a file until it is whole.
    r"|\.(part|partial|filepart|tmp|temp|crdownload|download|opdownload|!sync|uploading)$"
)
_NOT_OF_A_NUMBER = re.compile(r"[^\d\s.,;:+\-/eE]")
_FEWEST_TABLE_LINES = 5


class Unread(NamedTuple):
    """One of the files that look like data, why it is not read, and how many there are."""

    name: str
    reason: str
    remedy: str
    files: int = 1


def unread_among(files: Iterable[tuple[str, Callable[[], bytes]]]) -> Unread | None:
    """Each file comes with a way to its first bytes, for when its name says nothing."""
    first, count = None, 0
    for name, head in sorted(files, key=lambda file: file[0]):
        if found := _judge(name, head):
            first, count = first or found, count + 1
    return first._replace(files=count) if first else None


def _judge(name: str, head: Callable[[], bytes]) -> Unread | None:
    lower = name.rpartition("/")[2].lower().removesuffix(".gz")
    if classify(lower) or any(lower in each.companions for each in INSTRUMENTS):
        return None
    for instrument in INSTRUMENTS:
        for suffix, (what, remedy) in instrument.unread_suffixes.items():
            if lower.endswith(suffix):
                return Unread(name, f"{name} is {what}", remedy)
    if maker := next((maker for maker, ends in _OTHER_MAKERS.items() if ends.search(lower)), None):
        return Unread(name, f"{name} looks like {maker} data, which ingestd does not read", "")
    if _NO_DATA.search(lower) or not _looks_like_data(head()):
        return None
    return Unread(name, f"{name} looks like data, in no format that ingestd reads", "")


def _looks_like_data(head: bytes) -> bool:
    """Bytes that are no text, or a table of numbers."""
    if not marked_encoding(head) and re.search(rb"[\0-\x06\x10-\x19]", head):
        return True
    lines = [line for line in decode(head).splitlines() if line.strip()]
    rows = [line for line in lines if len(_NOT_OF_A_NUMBER.findall(line)) <= len(line) // 20]
    return len(rows) >= max(_FEWEST_TABLE_LINES, len(lines) // 2)
