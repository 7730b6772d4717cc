"""What all that change an archive share: the choice of a file, and a transaction on it."""

import math
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ingestd import durable
from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.layout import DROPPED_SUFFIX, ORIGINAL, FileName, Series, period_label
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.editor import Editor
from ingestd.archive.write.retention import replace_by_manifest
from ingestd.config import Config
from ingestd.errors import IngestdError
from ingestd.model import Tick

_USUAL_COMPRESSION = 0.8
BYTES_BESIDE_SAMPLES = 24 << 10
"""What a timestep's metadata and HDF5's own structures take."""


class ArchiveWriter:
    """Safe to share between threads. `config` may be replaced at any time."""

    def __init__(self, config: Config, catalogue: Catalogue) -> None:
        self.config, self.catalogue = config, catalogue
        self.calibrations = CalibrationStore(catalogue)
        self.failed_versions: dict[str, IngestdError] = {}
        """By name, the last reason why a version could not be made."""

    @contextmanager
    def editing(self, path: Path, tick: Tick) -> Iterator[Editor]:
        """One commit, to a new file if there is none. Needs the station's lock."""
        config = self.config
        if is_new := not os.path.lexists(path):
            # The folders above may have been made by a process that died before syncing.
            for folder in path.relative_to(config.root).parents[1:]:
                durable.sync_folder(config.root / folder)
        with self.catalogue.writing(
            path, config.archive.reader_wait_seconds, tick, new=is_new
        ) as tsert:
            yield (editor := Editor(tsert, self.calibrations, config.versions, tick))
            editor.finish()
        self.failed_versions |= editor.failed_versions

    def destination(
        self, series: Series, starts: Collection[int], sample_bytes: int, *, is_original: bool
    ) -> Path:
        """The file for new timesteps of one period. Needs the station's lock."""
        limits, folder = self.config.archive, series.folder(self.config.root)
        name = FileName(series.station, series.rate, period_label(min(starts), limits.period))
        parts = [
            f for f in self.catalogue.of_series(series) if f.name and f.name.period == name.period
        ]
        if not parts:
            return folder / str(name)

        def has_room(file: ArchiveFile) -> bool:
            size = file.path.stat().st_size if file.usable else math.inf
            more = sample_bytes * _USUAL_COMPRESSION + len(starts) * BYTES_BESIDE_SAMPLES
            return size + more <= limits.max_file_size

        def clashes(file: ArchiveFile, *, with_own_kind: bool) -> bool:
            """REDA finds a timestep by its start, so no file may have one twice."""
            manifest = file.manifest
            keys = manifest.live if with_own_kind else manifest.held
            is_own = (manifest.column("instrument")[keys] >= ORIGINAL) == is_original
            taken = manifest.column("start_ns")[keys[is_own == with_own_kind]]
            return not set(starts).isdisjoint(
                taken[(taken >= min(starts)) & (taken <= max(starts))].tolist()
            )

        last = parts[-1]
        assert last.name
        # An export and its original go to two parts, and the same two serve for the next pair.
        for file in reversed(parts[-2:] if clashes(last, with_own_kind=False) else parts[-1:]):
            if has_room(file) and not any(
                clashes(file, with_own_kind=own) for own in (True, False)
            ):
                return file.path
        return folder / str(name._replace(part=last.name.part + 1))

    def remove_emptied(self, series: Series, tick: Tick) -> None:
        """Remove what moves have left of a series. Needs the station's lock."""
        following = None
        for file in reversed(self.catalogue.of_series(series)):
            assert file.name
            is_last_part = not following or following.period != file.name.period
            if file.damaged or len(file.manifest.held):
                following = file.name
            elif is_last_part:
                os.unlink(file.path)
                durable.sync_folder(file.path.parent)
            elif file.usable:  # `verify` would miss a part before the others
                replace_by_manifest(file)
            for path in (file.path, Path(f"{file.path}{DROPPED_SUFFIX}")):
                self.catalogue.refresh(path)
            tick(0)
        folder = series.folder(self.config.root)
        with suppress(OSError):  # unless they are empty
            folder.rmdir()
            if series.survey:
                folder.parent.rmdir()
