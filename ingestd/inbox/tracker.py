"""Which files are there, and since when each has been unchanged. No I/O, and no clock."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set

from ingestd.formats import FileSet, Role, Source, classify, group_into_sets, set_folder

Known = Callable[[str], Mapping[str, int]]
"""For a folder, the signatures of the files that were dealt with in an earlier run."""
_FAMILY = re.compile(r"[^. (]*")


def _family(name: str) -> str:
    """Cheap to find, and shared by all that could form a set with this file."""
    family = _FAMILY.match(name)
    assert family
    return family[0].lower()


def _spread_set(folder: str, name: str) -> tuple[str, str] | None:
    """The top folder and the stem of the file's set, if that has members in several folders."""
    claim = classify(name)
    return (set_folder(folder, claim), claim.stem) if claim and claim.levels_up else None


class Tracker:
    def __init__(self, known: Known) -> None:
        self._known = known
        self._files: dict[str, dict[str, int]] = {}
        self._unsettled: dict[str, dict[str, float]] = defaultdict(dict)
        self._unpaired: dict[str, set[str]] = {}
        self._spread: dict[tuple[str, str], set[tuple[str, str]]] = defaultdict(set)
        """The folders and names of the members of each set that spans folders."""
        self.changed: list[str] = []
        """Paths that have changed or gone. The caller empties it."""

    def folders(self) -> Set[str]:
        return self._files.keys()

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
        self._index(folder, before.keys() ^ files.keys())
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
        self._index(folder, [name])
        self._unsettle(folder, name, now, was_there=before is not None)

    def _index(self, folder: str, names: Iterable[str]) -> None:
        """These files have come or gone."""
        for name in names:
            if spread := _spread_set(folder, name):
                self._spread[spread].add((folder, name))
                if name not in self._files.get(folder, ()):
                    self._spread[spread].remove((folder, name))
                if not self._spread[spread]:
                    del self._spread[spread]

    def forget_folder(self, folder: str) -> None:
        self._index(folder, gone := self._files.pop(folder, {}))
        self.changed += [os.path.join(folder, name) for name in gone]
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
        spread: set[tuple[str, str]] = set()
        for folder, names in list(self._unsettled.items()):
            settled = [name for name, since in names.items() if since <= quiet_since]
            for name in settled:
                del names[name]
            spread.update(filter(None, (_spread_set(folder, name) for name in settled)))
            if plain := [name for name in settled if not _spread_set(folder, name)]:
                sets += self._sets_around(folder, set(map(_family, plain)))
            if not names:
                del self._unsettled[folder]
        sets += self._sets_across_folders(spread)
        return sorted(sets, key=lambda found: found.main.path)

    def _sets_around(self, folder: str, families: set[str]) -> list[FileSet]:
        # A file that lacked its partner is looked at again: one of the two may be misnamed.
        families |= self._unpaired.pop(folder, set())
        sets = group_into_sets(
            Source(os.path.join(folder, name), signature)
            for name, signature in self._files.get(folder, {}).items()
            if _family(name) in families and not _spread_set(folder, name)
        )
        if unpaired := [s for s in sets if s.claim.role is Role.HEADER or s.lacks_header]:
            self._unpaired[folder] = {_family(found.main.name) for found in unpaired}
        return list(filter(self._is_settled, sets))

    def _sets_across_folders(self, wanted: set[tuple[str, str]]) -> list[FileSet]:
        return [
            found
            for spread in wanted
            for found in group_into_sets(
                Source(os.path.join(folder, name), self._files[folder][name])
                for folder, name in self._spread.get(spread, ())
            )
            if self._is_settled(found)
        ]

    def _is_settled(self, found: FileSet) -> bool:
        places = (os.path.split(member.path) for member in (*found.members, *found.spares))
        return not any(name in self._unsettled.get(folder, ()) for folder, name in places)
