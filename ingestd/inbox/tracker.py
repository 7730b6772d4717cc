"""Which files are there, and since when each has been unchanged. No I/O, and no clock."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping

from ingestd.formats.parsing.source import Source
from ingestd.formats.registry import Role
from ingestd.formats.sets import FileSet, group

Known = Callable[[str], Mapping[str, int]]
"""For a folder, the signatures of the files that were dealt with in an earlier run."""
_FAMILY = re.compile(r"[^. (]*")


def _family(name: str) -> str:
    """Cheap to find, and shared by all that could form a set with this file."""
    family = _FAMILY.match(name)
    assert family
    return family[0].lower()


class Tracker:
    def __init__(self, known: Known) -> None:
        self._known = known
        self._files: dict[str, dict[str, int]] = {}
        self._unsettled: dict[str, dict[str, float]] = defaultdict(dict)
        self._unpaired: dict[str, set[str]] = {}
        self.changed: list[str] = []
        """Paths that have changed or gone. The caller empties it."""

    def folders_under(self, top: str) -> set[str]:
        if top not in self._files:
            return set()
        return {f for f in self._files if f == top or f.startswith(os.path.join(top, ""))}

    def has(self, path: str) -> bool:
        folder, name = os.path.split(path)
        return name in self._files.get(folder, ())

    def see_folder(self, folder: str, files: dict[str, int], now: float) -> None:
        before = self._files.get(folder, {})
        self._files[folder] = files
        if files == before:
            return
        new = [name for name, signature in files.items() if before.get(name) != signature]
        # Asking costs a query for the whole folder, so a single newcomer is simply taken as new.
        known = self._known(folder) if len(new) > 1 or not before else {}
        for name in (*new, *(before.keys() - files.keys())):
            if name in before or known.get(name) != files[name]:
                self._unsettle(folder, name, now, was_there=name in before)

    def see_file(self, path: str, signature: int | None, now: float) -> None:
        folder, name = os.path.split(path)
        before = self._files.get(folder, {}).get(name)
        if signature == before:
            return
        if signature is None:
            del self._files[folder][name]
        else:
            self._files.setdefault(folder, {})[name] = signature
        self._unsettle(folder, name, now, was_there=before is not None)

    def forget_folder(self, folder: str) -> None:
        self.changed += [os.path.join(folder, name) for name in self._files.pop(folder, ())]
        self._unsettled.pop(folder, None)
        self._unpaired.pop(folder, None)

    def _unsettle(self, folder: str, name: str, now: float, *, was_there: bool) -> None:
        self._unsettled[folder][name] = now
        if was_there:
            self.changed.append(os.path.join(folder, name))

    def backdate(self, path: str, since: float) -> None:
        folder, name = os.path.split(path)
        self._unsettled[folder][name] = min(since, self._unsettled[folder][name])

    def unsettled(self) -> Iterator[tuple[str, float]]:
        for folder, names in self._unsettled.items():
            for name, since in names.items():
                yield os.path.join(folder, name), since

    def take_settled(self, quiet_since: float) -> list[FileSet]:
        """The sets in which something has changed, and nothing since `quiet_since`."""
        sets = []
        for folder, names in list(self._unsettled.items()):
            settled = [name for name, since in names.items() if since <= quiet_since]
            for name in settled:
                del names[name]
            if settled:
                sets += self._sets_around(folder, set(map(_family, settled)))
            if not names:
                del self._unsettled[folder]
        return sorted(sets, key=lambda found: found.main.path)

    def _sets_around(self, folder: str, families: set[str]) -> list[FileSet]:
        # A file that lacked its partner is looked at again: one of the two may be misnamed.
        families |= self._unpaired.pop(folder, set())
        sets = group(
            Source(os.path.join(folder, name), signature)
            for name, signature in self._files.get(folder, {}).items()
            if _family(name) in families
        )
        if unpaired := [s for s in sets if s.kind.role is Role.HEADER or s.lacks_header]:
            self._unpaired[folder] = {_family(found.main.name) for found in unpaired}
        moving = self._unsettled[folder]
        return [s for s in sets if not any(m.name in moving for m in (*s.members, *s.spares))]
