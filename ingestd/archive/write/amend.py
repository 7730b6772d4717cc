"""Changes to stored timesteps that leave `base` alone: late calibrations, and derived versions."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.layout import TimestepMetadata, TsertFile, timestep_entry, update_site
from ingestd.archive.transaction import snapshot
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.describe import supplement, supplement_in
from ingestd.archive.write.versions import derive_versions, pipelines_of
from ingestd.config import Config, VersionConfig
from ingestd.errors import IngestdError
from ingestd.model import Tick

_TIMESTEPS_PER_COMMIT = 50


class Amended(NamedTuple):
    metadata: TimestepMetadata
    failed_versions: dict[str, IngestdError]


class CalibrationAttacher:
    """Gives timesteps the calibrations and recording notes that came after them."""

    def __init__(self, catalogue: Catalogue, calibrations: CalibrationStore) -> None:
        self._catalogue, self._calibrations = catalogue, calibrations
        self._calibration_count = 0
        self._recordings: list[int] = []
        # Groups of timesteps that the store cannot improve. With them, few files need opening.
        self._served: set[tuple[int, ...]] = set()

    def files(self, tick: Tick) -> list[ArchiveFile]:
        """Begin a pass over the archive."""
        if (count := self._calibrations.calibration_count()) != self._calibration_count:
            self._calibration_count, self._served = count, set()
        self._recordings = self._calibrations.recording_hashes()
        files = self._catalogue.everything(tick) if count or self._recordings else []
        return [file for file in files if file.usable and file.name]

    def attach(self, file: ArchiveFile, config: Config, tick: Tick) -> Iterator[Amended]:
        keys = self._improvable(file)
        # Rebuilding a version frees space, and later writes there would be held in memory.
        step = 1 if config.versions else _TIMESTEPS_PER_COMMIT
        wait = config.archive.reader_wait_seconds
        for first in range(0, len(keys), step):
            with (
                station_lock(file.path.parent, tick),
                self._catalogue.writing(file.path, wait, tick) as tsert,
            ):
                done = [
                    _attach(tsert, key, self._calibrations, config, tick)
                    for key in keys[first : first + step]
                ]
            yield from done

    def _improvable(self, file: ArchiveFile) -> list[int]:
        manifest = file.manifest
        due = np.isin(manifest.column("awaited_recording"), self._recordings)
        states, starts = manifest.column("calibration_state"), manifest.column("start_ns")
        for state in set(states.tolist()):
            keys = np.flatnonzero(states == state)
            # A calibration that betters one of these timesteps betters the first or the last.
            ends = keys[[starts[keys].argmin(), starts[keys].argmax()]]
            if (group := (state, *starts[ends].tolist())) in self._served:
                continue
            with snapshot(file.path) as tsert:
                if any(self._gains(tsert, key) for key in ends):
                    due[keys] |= [self._gains(tsert, key) for key in keys]
                else:
                    self._served.add(group)
        return [int(key) for key in np.flatnonzero(due)]

    def _gains(self, tsert: TsertFile, key: int | np.intp) -> bool:
        return bool(supplement(tsert.metadata(tsert.manifest.timestep(key)), self._calibrations)[1])


def _attach(
    tsert: TsertFile, key: int, calibrations: CalibrationStore, config: Config, tick: Tick
) -> Amended:
    metadata = supplement_in(tsert, tsert.metadata(tsert.manifest.timestep(key)), calibrations)
    update_site(tsert, metadata, config.station(metadata.instrument, metadata.station))
    stored = pipelines_of(metadata)
    pipelines = {**config.versions, **stored}
    calibrated = {name: version for name, version in pipelines.items() if version.calibrates}
    return _derive(tsert, key, metadata, calibrated, tick)


def _derive(
    tsert: TsertFile,
    key: int,
    metadata: TimestepMetadata,
    versions: Mapping[str, VersionConfig],
    tick: Tick,
) -> Amended:
    entry = tsert.manifest.timestep(key)
    metadata, failed = derive_versions(tsert, key, metadata, versions, tick)
    tsert.record_timestep(timestep_entry(key, metadata, entry.first_ns, entry.end_ns), metadata)
    return Amended(metadata, failed)


def derive_timestep(
    path: Path,
    key: int,
    versions: Mapping[str, VersionConfig],
    catalogue: Catalogue,
    reader_wait: float,
    tick: Tick,
    *,
    rebuild: bool,
) -> tuple[list[str], dict[str, IngestdError]]:
    """Returns the versions built, and those that could not be. Safe beside the daemon."""
    with station_lock(path.parent, tick):
        with snapshot(path) as tsert:
            metadata = tsert.metadata(tsert.manifest.timestep(key))
        stored = {} if rebuild else pipelines_of(metadata)
        due = {name: version for name, version in versions.items() if stored.get(name) != version}
        if not due:
            return [], {}
        with catalogue.writing(path, reader_wait, tick) as tsert:
            _, failed = _derive(tsert, key, metadata, due, tick)
    return [name for name in due if name not in failed], failed
