"""Reading one instrument file, given only its path."""

import os

from ingestd.errors import BadDataError
from ingestd.formats.parsing.recording import LoadedRecording, Recording
from ingestd.formats.parsing.source import Source
from ingestd.formats.registry import Role, SupplementFormat, classify
from ingestd.formats.sets import FileSet, group, open_set, resolve, unpack
from ingestd.model import Calibration
from ingestd.text import printable


def sets_at(path: str | os.PathLike[str]) -> list[FileSet]:
    """The set that a file belongs to, or the sets inside it if it is a zip file."""
    location = os.path.abspath(path)
    folder = os.path.dirname(location)
    if not os.path.isfile(location):
        raise BadDataError("there is no such file", "Check the path.", path=printable(path))
    neighbours = [Source(os.path.join(folder, name)) for name in sorted(os.listdir(folder))]
    sets = [found for found in group(neighbours) if Source(location) in found.members]
    if not sets and (kind := classify(os.path.basename(location))):
        sets = [FileSet(Source(location), kind)]
    sets = [found for found in sets if found.main.path == location] or sets[:1]
    if sets and sets[0].kind.role is Role.ZIP:
        sets = unpack(sets[0])[0]
    if resolved := [known for found in sets if (known := resolve(found))]:
        return resolved
    raise BadDataError(
        "neither the name nor the content is that of an instrument file",
        "ingestd takes ts.json, rxcal.json, scal.json, recmeta.json, RAW, XTR, XTRX, RSP and "
        "RSPX files, also as .gz or in a .zip.",
        path=printable(path),
    )


def _only(path: str | os.PathLike[str], role: Role) -> FileSet:
    sets = sets_at(path)
    fitting = [found for found in sets if found.kind.role is role] or sets[:1]
    if len(fitting) > 1:
        reason = f"the zip file holds {len(fitting)} such files"
        raise BadDataError(reason, "Unpack it and name one.", path=printable(path))
    return fitting[0]


def open_recording(path: str | os.PathLike[str]) -> Recording:
    """Read the header of a ts.json or RAW. `stream()` then gives the samples in bounded memory."""
    return open_set(_only(path, Role.DATA))


def read_recording(path: str | os.PathLike[str]) -> LoadedRecording:
    """All of a ts.json or RAW: `.header`, `.times` in UTC, `.channels` in volts, and `.notes`."""
    return open_recording(path).load()


def read_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read an rxcal.json, scal.json, RSP or RSPX file."""
    found = _only(path, Role.SUPPLEMENT)
    if isinstance(found.kind.format, SupplementFormat):
        calibration = found.kind.format.read(found.main)
        if isinstance(calibration, Calibration):
            return calibration
    remedy = "Name an rxcal.json, scal.json, RSP or RSPX file."
    raise BadDataError("this is not a calibration", remedy, path=printable(path))
