"""Reading one instrument file, given only its path."""

import glob
import os

from ingestd.errors import BadDataError
from ingestd.formats.instrument import Claim, FileSet, Role
from ingestd.formats.parsing import LoadedRecording, Recording, Source
from ingestd.formats.registry import INSTRUMENTS, classify, file_kinds
from ingestd.formats.sets import (
    group_into_sets,
    open_set,
    read_supplement,
    resolve_by_content,
    set_folder,
    sets_in_zip,
)
from ingestd.formats.unclaimed import unread_among
from ingestd.model import Calibration
from ingestd.text import printable


def sets_at(path: str | os.PathLike[str], *, may_be_foreign: bool = False) -> list[FileSet]:
    """The set that a file belongs to, or the sets inside it if it is a zip file."""
    location = os.path.abspath(path)
    if not os.path.isfile(location):
        raise BadDataError("there is no such file", "Check the path.", path=printable(path))
    sets = []
    if claim := classify(os.path.basename(location)):
        around = group_into_sets(map(Source, _neighbours(location, claim)))
        sets = [found for found in around if Source(location) in found.members]
        sets = [found for found in sets if found.main.path == location] or sets[:1]
        sets = sets or group_into_sets([Source(location)])
    if sets and sets[0].claim.role is Role.ZIP:
        sets = sets_in_zip(sets[0])[0]
    resolved = [known for found in sets if (known := resolve_by_content(found))]
    if resolved or may_be_foreign:
        return resolved
    unread = unread_among([(os.path.basename(location), bytes)])
    if unread and unread.remedy:
        raise BadDataError(unread.reason, unread.remedy, path=printable(path))
    kinds = file_kinds(
        lambda i: (*i.data_suffixes, *i.header_suffixes, *i.supplement_readers), "and"
    )
    raise BadDataError(
        "neither the name nor the content is that of an instrument file",
        f"ingestd takes {kinds} files, also as .gz or in a .zip.",
        path=printable(path),
    )


def _neighbours(location: str, claim: Claim) -> list[str]:
    top = glob.escape(set_folder(os.path.dirname(location), claim))
    return sorted(glob.glob(top + "/*" * (claim.levels_up + 1), include_hidden=True))


def _only(path: str | os.PathLike[str], role: Role) -> FileSet:
    sets = sets_at(path)
    fitting = [found for found in sets if found.claim.role is role] or sets[:1]
    if len(fitting) > 1:
        reason = f"the zip file holds {len(fitting)} such files"
        raise BadDataError(reason, "Unpack it and name one.", path=printable(path))
    return fitting[0]


def open_recording(path: str | os.PathLike[str]) -> Recording:
    """Read a recording's header. `stream()` then gives the samples in bounded memory."""
    return open_set(_only(path, Role.DATA))


def read_recording(path: str | os.PathLike[str]) -> LoadedRecording:
    """All of a recording: `.header`, `.times` in UTC, `.channels` in volts, and `.notes`."""
    return open_recording(path).load()


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read the calibration of a receiver or a sensor. docs/formats.md lists the files."""
    found = _only(path, Role.SUPPLEMENT)
    if found.claim.role is Role.SUPPLEMENT and isinstance(
        item := read_supplement(found), Calibration
    ):
        return item
    kinds = ", ".join(kind for each in INSTRUMENTS for kind in each.calibration_files.values())
    raise BadDataError("this is not a calibration", f"Name an {kinds}.", path=printable(path))
