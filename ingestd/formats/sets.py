"""Files grouped into sets by their names, and the opening of a set."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

from msgspec import Struct
from msgspec.structs import replace

from ingestd.errors import BadDataError, IncompleteError
from ingestd.formats.ignoring import name_filter
from ingestd.formats.parsing.recording import Recording, Salvage
from ingestd.formats.parsing.source import Source
from ingestd.formats.parsing.unpacking import list_zip
from ingestd.formats.registry import (
    COPY_MARK,
    Kind,
    Role,
    SeriesFormat,
    classify,
    identify_json,
)
from ingestd.model import Tick, no_tick
from ingestd.text import printable

_MOST_SPARES = 50


class FileSet(Struct, frozen=True):
    """A main file and the headers named like it, the preferred one first.

    `spares` are the folder's unclaimed headers, for a data file that has none of its own.
    """

    main: Source
    kind: Kind
    headers: tuple[Source, ...] = ()
    spares: tuple[Source, ...] = ()

    @property
    def members(self) -> tuple[Source, ...]:
        return (self.main, *self.headers)

    @property
    def signatures(self) -> list[int | None]:
        return [member.signature for member in self.members]

    @property
    def lacks_header(self) -> bool:
        return self.kind.role is Role.DATA and _needs_header(self.kind) and not self.headers


def group(sources: Iterable[Source]) -> list[FileSet]:
    """The sets among the files of one folder. A header that nothing claims is a set by itself."""
    mains: list[tuple[Source, Kind]] = []
    headers: dict[str, list[tuple[Source, Kind]]] = defaultdict(list)
    for source in sources:
        if kind := classify(source.name):
            (headers[kind.stem] if kind.role is Role.HEADER else mains).append((source, kind))
    claimed: set[str] = set()
    sets = []
    for source, kind in mains:
        own: tuple[Source, ...] = ()
        if kind.role is Role.ZIP or _needs_header(kind):
            stem = kind.stem if kind.stem in headers else COPY_MARK.sub("", kind.stem)
            claimed.add(stem)
            own = _by_preference(headers.get(stem, []), source)
        sets.append(FileSet(source, kind, own))
    orphans = [
        FileSet(min(entries, key=lambda entry: entry[1].preference)[0], entries[0][1])
        for stem, entries in headers.items()
        if stem not in claimed and COPY_MARK.sub("", stem) not in claimed
    ]
    spares = tuple(orphan.main for orphan in orphans[:_MOST_SPARES])
    return orphans + [
        replace(found, spares=spares) if found.lacks_header else found for found in sets
    ]


def _needs_header(kind: Kind) -> bool:
    return isinstance(kind.format, SeriesFormat) and bool(kind.format.header_suffixes)


def _by_preference(headers: list[tuple[Source, Kind]], data: Source) -> tuple[Source, ...]:
    # Where names differ only in letter case, the header spelled like the data file is its own.
    stem = data.name.partition(".")[0]
    ranked = sorted(
        headers, key=lambda h: (h[0].name.partition(".")[0] != stem, h[1].preference, h[0].name)
    )
    return tuple(source for source, _ in ranked)


def unpack(zipped: FileSet, ignore: Sequence[str] = ()) -> tuple[list[FileSet], bool]:
    """The sets inside a zip file, and whether every member belongs to one."""
    members, ignores = list_zip(zipped.main), name_filter(ignore)
    folders: dict[str, list[Source]] = defaultdict(list)
    for member in members:
        names = re.split(r"[/\\]", member.member or "")
        if not any(ignores(name) for name in names if name not in (".", "..")):
            folders[member.location.removesuffix(member.name)].append(member)
    sets = [
        found
        for sources in folders.values()
        for found in group([*sources, *zipped.headers])
        if found.main.member is not None
    ]
    used = {member for found in sets for member in found.members}
    return sets, used.issuperset(members)


def resolve(found: FileSet) -> FileSet | None:
    """Settle by content what the names left open. None: the file is not an instrument's."""
    kind = found.kind
    if kind.role is Role.OTHER_JSON:
        if not (file_format := identify_json(found.main)):
            return None
        role = Role.DATA if isinstance(file_format, SeriesFormat) else Role.SUPPLEMENT
        return replace(found, kind=Kind(role, kind.stem, file_format))
    if found.spares and isinstance(kind.format, SeriesFormat) and kind.format.find_header:
        header = kind.format.find_header(found.main, found.spares)
        return replace(found, headers=(header,) if header else (), spares=())
    return found


def open_set(found: FileSet, tick: Tick = no_tick, salvage: Salvage = None) -> Recording:
    path, file_format = printable(found.main.location), found.kind.format
    if found.kind.role is Role.PHOENIX_BINARY:
        raise BadDataError(
            "this is part of a binary Phoenix recording, which ingestd does not read",
            "Export the recording's time series and calibrations as JSON with EMpower.",
            path=path,
        )
    if not isinstance(file_format, SeriesFormat):
        remedy = "Unpack it." if found.kind.role is Role.ZIP else "Name a ts.json or RAW file."
        raise BadDataError(f"this is a {found.kind.role.value}, not a recording", remedy, path=path)
    if found.kind.role is Role.HEADER:
        reason = f"there is no {file_format.suffix.upper()} file of the same name for this header"
        raise IncompleteError(reason, "Deliver it to the same folder.", path=path)
    if found.lacks_header:
        wanted = " or ".join(suffix.upper() for suffix in file_format.header_suffixes)
        reason = f"there is no {wanted} header of the same name"
        raise IncompleteError(reason, "Deliver it to the same folder.", path=path)
    return file_format.open(found.main, found.headers, tick, salvage)
