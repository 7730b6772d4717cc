"""Changes to stored timesteps that leave `base` alone: late supplements, and derived versions."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, Marks
from ingestd.archive.layout import TsertFile, instrument_hash
from ingestd.archive.write.describe import with_supplements
from ingestd.archive.write.editor import Edited
from ingestd.archive.write.released import read_metadata
from ingestd.archive.write.versions import pipelines_of
from ingestd.archive.write.writer import ArchiveWriter
from ingestd.config import VersionConfig
from ingestd.errors import IngestdError
from ingestd.model import Tick, sha256_hex, to_json

_TIMESTEPS_PER_COMMIT = 50


class CalibrationAttacher:
    """Gives timesteps the calibrations and recording notes that have come into force since."""

    def __init__(self, writer: ArchiveWriter, marks: Marks) -> None:
        self._writer, self._store, self._marks = writer, writer.calibrations, marks
        self._generation = 0
        self._recordings: list[int] = []
        self._corrected: dict[int, str] = {}
        """By instrument, a digest of the histories of its corrected notes."""
        # Groups of timesteps that the store cannot improve. With them, few files need opening.
        self._served: set[tuple[object, ...]] = set()

    def files(self, tick: Tick) -> list[ArchiveFile]:
        """Begin a pass over the archive."""
        self._store.recall_once(tick)
        if (generation := self._store.generation()) != self._generation:
            self._generation, self._served = generation, set()
        self._recordings, self._corrected = self._store.recording_hashes(), {}
        for device in self._store.corrected_recordings():
            # Notes that 1.0.0 kept name no instrument, so a decision about them concerns all.
            instrument = max((info.instrument for info in device.infos.values()), default="")
            key = instrument_hash(instrument) if instrument else 0
            self._corrected[key] = sha256_hex(to_json([self._corrected.get(key), device.history]))
        files = self._writer.catalogue.everything(tick) if generation or self._recordings else []
        return [file for file in files if file.usable and file.name]

    def attach(self, listed: ArchiveFile, tick: Tick) -> Iterator[Edited]:
        """Yields the timesteps whose supplements it has changed."""
        catalogue, path = self._writer.catalogue, listed.path
        if not (file := catalogue.refresh(path)) or not file.usable:
            return
        instruments = {0, *file.manifest.units.tolist()}
        corrections = "".join(
            digest for key, digest in sorted(self._corrected.items()) if key in instruments
        )
        keys = self._outdated(file, self._marks.unseen(file, corrections) if corrections else [])
        # Rebuilding a version frees space, and later writes there would be held in memory.
        step = 1 if self._writer.config.versions else _TIMESTEPS_PER_COMMIT
        for first in range(0, len(keys), step):
            with station_lock(path.parent, tick):
                if not (
                    held := [
                        key for key in keys[first : first + step] if catalogue.locate(path, key)
                    ]
                ):
                    continue
                with self._writer.editing(path, tick) as editor:
                    done = [(editor.metadata(key).history, editor.supplement(key)) for key in held]
            yield from (edited for history, edited in done if edited.metadata.history != history)
        if corrections:
            self._marks.set(file, corrections)

    def _outdated(self, file: ArchiveFile, doubtful: list[int]) -> list[int]:
        manifest, held = file.manifest, file.manifest.held
        awaiting = held[np.isin(manifest.column("awaited_recording")[held], self._recordings)]
        suspects, groups = {*doubtful, *awaiting.tolist()}, {}
        states, starts = manifest.column("calibration_state")[held], manifest.column("start_ns")
        for state in set(states.tolist()):
            keys = held[states == state]
            # A calibration that betters one of these timesteps betters the first or the last.
            ends = keys[[starts[keys].argmin(), starts[keys].argmax()]]
            group = (file.path, len(manifest.device_histories()), state, *starts[ends].tolist())
            if group not in self._served:
                groups[group] = ends.tolist(), keys.tolist()
        if not suspects and not groups:
            return []
        with self._writer.catalogue.reading(file.path) as tsert:
            for group, (ends, keys) in groups.items():
                if any(self._is_outdated(tsert, key) for key in ends):
                    suspects.update(keys)
                else:
                    self._served.add(group)
            # One timestep is enough to bring each history into the file.
            lacking: set[str] = set()
            return [key for key in sorted(suspects) if self._is_outdated(tsert, key, lacking)]

    def _is_outdated(self, tsert: TsertFile, key: int, lacking: set[str] | None = None) -> bool:
        if key not in tsert.manifest.held:
            return False
        metadata, lacking = read_metadata(tsert, key), set() if lacking is None else lacking
        histories = self._store.histories_for(metadata)
        new = {each.key for each in histories if not tsert.has_device_history(each)} - lacking
        lacking |= new
        return bool(new) or with_supplements(metadata, self._store)[0] != metadata


def derive_timestep(
    writer: ArchiveWriter,
    path: Path,
    key: int,
    versions: Mapping[str, VersionConfig],
    tick: Tick,
    *,
    rebuild: bool,
) -> tuple[list[str], dict[str, IngestdError]]:
    """Returns the versions built, and those that could not be. Safe beside the daemon."""
    with station_lock(path.parent, tick):
        if not (located := writer.catalogue.locate(path, key)):
            return [], dict.fromkeys(
                versions, IngestdError("the timestep has moved", "Run this again.")
            )
        with writer.catalogue.reading(path) as tsert:
            metadata = tsert.metadata(located.entry)
        stored = {} if rebuild else pipelines_of(replace(metadata, owed_versions={}))
        due = {name: version for name, version in versions.items() if stored.get(name) != version}
        if not due:
            return [], {}
        with writer.editing(path, tick) as editor:
            failed = editor.derive(key, due).failed_versions
    return [name for name in due if name not in failed], failed
