"""Whether another archive has what is about to be deleted here."""

import os
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from ingestd.archive import ArchiveFile, Catalogue, Entry, Verifier, VerifyTask
from ingestd.model import Tick


class NamedCopy:
    """It is only read. What cannot be reached counts as not copied."""

    def __init__(self) -> None:
        self._catalogues: dict[Path, Catalogue] = {}

    def look_again(self) -> None:
        for catalogue in self._catalogues.values():
            catalogue.expire()

    def has_changed(self, tick: Tick) -> bool:
        """Since it was last consulted."""
        before = sum(each.changes_from_outside for each in self._catalogues.values())
        for catalogue in self._catalogues.values():
            with suppress(OSError):
                catalogue.everything(tick, fresh=True)
        return before != sum(each.changes_from_outside for each in self._catalogues.values())

    def has_file(self, root: Path, file: ArchiveFile, tick: Tick) -> bool:
        """Every timestep, with every correction."""
        self.look_again()
        with Verifier(tick) as verifier:
            return self._has(root, file, file.manifest.timesteps(), verifier, is_current=True)

    def has_content(self, root: Path, file: ArchiveFile, entry: Entry, verifier: Verifier) -> bool:
        return self._has(root, file, [entry], verifier, is_current=False)

    def _has(
        self,
        root: Path,
        own: ArchiveFile,
        entries: Iterable[Entry],
        verifier: Verifier,
        *,
        is_current: bool,
    ) -> bool:
        assert own.series
        catalogue = self._catalogues.setdefault(root, Catalogue(root))
        keys: dict[Path, list[int]] = defaultdict(list)
        documents: dict[Path, set[bytes]] = {}
        try:
            for entry in entries:
                for file, other in catalogue.recorded_during(
                    entry.instrument, own.series.rate, entry.stamp_span
                ):
                    if file.path not in documents:
                        documents[file.path] = file.manifest.documents()
                    if (
                        file.usable
                        and not os.path.samefile(file.path, own.path)
                        and entry.content in file.manifest.contents(other.key)
                        and (
                            not is_current or bytes.fromhex(entry.document) in documents[file.path]
                        )
                    ):
                        keys[file.path].append(other.key)
                        break
                else:
                    return False
        except OSError:
            return False
        tasks = (VerifyTask(path, quick=False, keys=tuple(each)) for path, each in keys.items())
        return not any(list(verifier.check(task)) for task in tasks)
