"""Files grouped into sets by their names, and the opening of a set."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import PurePosixPath

from msgspec.structs import replace

from ingestd.errors import BadDataError, IncompleteError
from ingestd.formats.ignoring import name_filter
from ingestd.formats.instrument import Claim, Claimed, FileSet, Headers, Instrument, Role
from ingestd.formats.parsing import Recording, Salvage, Source, blaming, list_zip, zip_heads
from ingestd.formats.registry import classify, file_kinds, identify_json
from ingestd.formats.unclaimed import HEAD_BYTES, Unread, unread_among
from ingestd.model import Calibration, RecordingInfo, Tick, no_tick
from ingestd.text import printable

_MOST_SPARES = 50
_DESKTOP_FILE = re.compile(r"\.DS_Store|\._.+|Thumbs\.db|desktop\.ini")


def set_folder(folder: str, claim: Claim) -> str:
    """The folder that holds the whole set of a file in `folder`."""
    for _ in range(claim.levels_up):
        folder = os.path.dirname(folder)
    return folder


def group_into_sets(sources: Iterable[Source]) -> list[FileSet]:
    """The sets among files that have one `set_folder`."""
    files = [Claimed(source, claim) for source in sources if (claim := classify(source.name))]
    by_instrument: dict[Instrument, list[Claimed]] = defaultdict(list)
    beside_zips, sets = Headers(files), []
    for source, claim in files:
        if claim.instrument:
            by_instrument[claim.instrument].append(Claimed(source, claim))
        else:
            headers = beside_zips.take(source, claim) if claim.role is Role.ZIP else ()
            sets.append(FileSet(source, claim, headers))
    for instrument, own_files in by_instrument.items():
        own = [
            found
            for found in instrument.form_sets(own_files)
            if found.claim.role is not Role.HEADER or not beside_zips.is_taken(found.claim.stem)
        ]
        spares = tuple(found.main for found in own if found.claim.role is Role.HEADER)
        sets += [replace(s, spares=spares[:_MOST_SPARES]) if s.lacks_header else s for s in own]
    return sets


def sets_in_zip(zipped: FileSet, ignore: Sequence[str] = ()) -> tuple[list[FileSet], bool]:
    """The sets inside a zip file, and whether every member belongs to one."""
    members, ignores = list_zip(zipped.main), name_filter(ignore)
    folders: dict[str, list[Source]] = defaultdict(list)
    for member in members:
        names = (member.member or "").split("/")
        if not _is_ignored(names, ignores) and (claim := classify(member.name)):
            folders[set_folder("/".join(names[:-1]), claim)].append(member)
    sets = [
        found
        for sources in folders.values()
        for found in group_into_sets([*sources, *zipped.headers])
        if found.main.member is not None
    ]
    used = {member for found in sets for member in found.members}
    return sets, all(each in used or _DESKTOP_FILE.fullmatch(each.name) for each in members)


def unread_in_zip(zipped: FileSet, ignore: Sequence[str] = ()) -> Unread | None:
    ignores = name_filter(ignore)
    # The first bytes must be taken while the zip file is open.
    found = [
        unread
        for name, head in zip_heads(zipped.main, HEAD_BYTES)
        if not _is_ignored(name.split("/"), ignores) and (unread := unread_among([(name, head)]))
    ]
    return min(found)._replace(files=len(found)) if found else None


def _is_ignored(names: list[str], ignores: Callable[[str], bool]) -> bool:
    return any(ignores(name) for name in names if name not in (".", ".."))


def resolve_by_content(found: FileSet) -> FileSet | None:
    """Settle by content what the names left open. None: the file is not an instrument's."""
    if found.claim.role is Role.OTHER_JSON:
        claim = identify_json(found.main, found.claim.stem)
        return replace(found, claim=claim) if claim else None
    if found.spares and found.claim.instrument:
        header = found.claim.instrument.header_among(found.main, found.spares)
        return replace(found, headers=(header,) if header else (), spares=())
    return found


def read_supplement(found: FileSet) -> Calibration | RecordingInfo:
    assert found.claim.instrument
    return found.claim.instrument.supplement_readers[found.claim.suffix](found.main)


def supplement_kind(found: FileSet) -> str:
    """The first word of its suffix."""
    return found.claim.suffix.lstrip(".").partition(".")[0]


def open_set(
    found: FileSet,
    tick: Tick = no_tick,
    salvage: Salvage = None,
    notes_on: Callable[[str], RecordingInfo | None] | None = None,
) -> Recording:
    """Without `notes_on`, the notes on a recording are looked for beside its files."""
    path, role, instrument = (
        printable(found.main.location),
        found.claim.role,
        found.claim.instrument,
    )
    if not instrument or role is Role.SUPPLEMENT:
        recordings = file_kinds(lambda each: each.data_suffixes, "or")
        remedy = "Unpack it." if role is Role.ZIP else f"Name a {recordings} file."
        raise BadDataError(f"this is a {role.value}, not a recording", remedy, path=path)
    if role is Role.HEADER:
        wanted = " or ".join(instrument.data_suffixes)
        reason = f"there is no {wanted} file of the same name for this header"
        raise IncompleteError(reason, "Deliver it to the same folder.", path=path)
    if found.lacks_header:
        reason = f"there is no {' or '.join(instrument.header_suffixes)} header of the same name"
        raise IncompleteError(reason, "Deliver it to the same folder.", path=path)
    recording = instrument.open(found, tick, salvage)
    if recording.header.is_original and (name := recording.header.recording):
        with blaming(found.main):
            recording.take_notes(notes_on(name) if notes_on else _notes_beside(found, name))
    return recording


def _notes_beside(found: FileSet, recording: str) -> RecordingInfo | None:
    assert found.claim.instrument
    near = os.path.dirname(found.main.path)
    paths = (
        os.path.join(folder, name)
        for folder in {near, set_folder(near, found.claim)}
        for name in os.listdir(folder)
    )
    sources = [*map(Source, sorted(paths)), *(list_zip(found.main) if found.main.member else ())]
    infos = [
        item
        for source in sources
        if found.claim.instrument.info_file in source.name.lower()
        and (claim := classify(source.name))
        and claim.role is Role.SUPPLEMENT
        and isinstance(item := read_supplement(FileSet(source, claim)), RecordingInfo)
        and item.recording == recording
    ]
    return max(infos, key=lambda info: (bool(info.inputs), info.rank), default=None)


def folders_above(found: FileSet, top: str) -> tuple[str, ...]:
    """From `top` down to the set, also within a zip file. An input's own folder is not one."""
    main, turn = found.main, found.claim.turn
    outside = PurePosixPath(main.path).parent.relative_to(top).parts
    names = (*outside, *PurePosixPath(main.member or "").parent.parts)
    is_in_own = turn and re.fullmatch(r"[0-9a-f]", "".join(names[-1:]), re.IGNORECASE)
    return tuple(map(printable, names[:-1] if is_in_own else names))
