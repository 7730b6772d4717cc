"""Taking over from 1.0.0 what only its ledger, or the settings of the time, can tell."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ingestd.archive import (
    ArchiveFile,
    Marks,
    Selected,
    TimestepMetadata,
    described,
    differences_under,
    in_commits,
    is_folder_unknown,
    is_of_first_release,
    place_stored,
    settings_digest,
    station_lock,
)
from ingestd.errors import BadDataError, DamagedFileError
from ingestd.model import Tick
from ingestd.service.ingest import Context
from ingestd.service.state import Done, LedgerTable
from ingestd.text import printable


class Upgrade:
    def __init__(self, context: Context) -> None:
        self._context, self._writer = context, context.pipeline.writer
        self._with_folders = Marks(LedgerTable(context.ledger, "folders noted", str))
        self._doubted = Marks(LedgerTable(context.ledger, "revisions doubted", str))

    def doubt_revisions(self, tick: Tick) -> bool:
        """1.0.0 ignored a file that was changed back. Reading it again gives the warning."""
        ledger, forgot = self._context.ledger, False
        for file in self._files(self._doubted, tick):
            revised = file.manifest.column("revision") > 1
            keys = [key for key in self._doubted.unseen(file) if revised[key]]
            with suppress(DamagedFileError, FileNotFoundError):
                for _, metadata, sources in self._with_sources(file, keys, tick):
                    contents = {done.receipt.content for done in sources}
                    if is_of_first_release(metadata) and metadata.content_sha256 not in contents:
                        for done in sources:
                            ledger.forget_file(done.source.path)
                            forgot = True
                self._doubted.set(file)
        return forgot

    def note_folders(self, tick: Tick) -> None:
        """Once a folder's section has changed, nothing else says which timesteps are its own."""
        config = self._context.config
        if not config.inbox.folder_levels or not self._context.is_caught_up:
            return
        settings = settings_digest(config)
        for file in self._files(self._with_folders, tick):
            unseen = self._with_folders.unseen(file, settings)
            with suppress(DamagedFileError, FileNotFoundError, BadDataError):
                found = [
                    (key, folders)
                    for key, metadata, sources in self._with_sources(file, unseen, tick)
                    if (folders := self._folders(metadata, sources)) is not None
                ]
                for batch in in_commits(found):
                    self._write(file.path, batch, tick)
                self._with_folders.set(file, settings)

    def _files(self, marks: Marks, tick: Tick) -> list[ArchiveFile]:
        catalogue = self._writer.catalogue
        files = [f for f in catalogue.everything(tick) if f.usable and catalogue.is_in_place(f)]
        marks.keep_only(files)
        return files

    def _with_sources(
        self, file: ArchiveFile, keys: list[int], tick: Tick
    ) -> Iterator[tuple[int, TimestepMetadata, list[Done]]]:
        assert file.series
        selected = Selected(file, file.series, keys)
        for entry, metadata in described(self._writer.catalogue, selected, tick):
            yield entry.key, metadata, self._context.ledger.done_for(file.place, entry.key)

    def _folders(self, metadata: TimestepMetadata, sources: list[Done]) -> tuple[str, ...] | None:
        config = self._context.config
        if not is_folder_unknown(metadata, config):
            return None
        # The folders within a zip file are not in the ledger.
        lay_in = {
            tuple(map(printable, Path(done.owner).parent.relative_to(done.inbox).parts))
            for done in sources
            if not done.owner.lower().endswith(".zip")
        }
        placements = [place_stored(metadata, config, folders) for folders in sorted(lay_in)]
        if placements:
            return min(placements, key=lambda each: len(differences_under(metadata, each))).folders
        likely = place_stored(metadata, config)
        return None if differences_under(metadata, likely) else likely.folders

    def _write(self, path: Path, batch: list[tuple[int, tuple[str, ...]]], tick: Tick) -> None:
        with station_lock(path.parent, tick):
            if batch := [each for each in batch if self._writer.catalogue.locate(path, each[0])]:
                with self._writer.editing(path, tick) as editor:
                    for key, folders in batch:
                        if is_folder_unknown(editor.metadata(key), self._context.config):
                            editor.note_folders(key, folders)
