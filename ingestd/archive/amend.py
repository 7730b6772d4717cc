"""Changes to stored timesteps that leave `base` alone: late calibrations, and derived versions."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingestd.archive.catalogue import Catalogue, Listed
from ingestd.archive.describe import supplement
from ingestd.archive.library import Library
from ingestd.archive.locks import station_lock
from ingestd.archive.manifest import timestep_entry
from ingestd.archive.naming import Series
from ingestd.archive.records import TimestepMetadata
from ingestd.archive.site import update_site
from ingestd.archive.transaction import snapshot
from ingestd.archive.tsert import TsertFile
from ingestd.archive.versions import derive_versions, pipelines_of
from ingestd.clock import rate_label
from ingestd.config import Config, VersionConfig
from ingestd.errors import IngestdError
from ingestd.model import Tick

_TIMESTEPS_PER_COMMIT = 50


class Amended(NamedTuple):
    path: Path
    metadata: TimestepMetadata
    failed_versions: dict[str, IngestdError]


def attach_late(
    file: Listed, catalogue: Catalogue, library: Library, config: Config, tick: Tick
) -> Iterator[Amended]:
    """Give a file's timesteps the calibrations and recording notes that came after them."""
    keys = _improvable(file, library)
    # Rebuilding a version frees space that later writes of the same commit would be held for.
    step = 1 if config.versions else _TIMESTEPS_PER_COMMIT
    for first in range(0, len(keys), step):
        with (
            station_lock(file.path.parent, tick),
            catalogue.writing(file.path, config.archive.reader_wait_seconds, tick) as tsert,
        ):
            done = [
                Amended(file.path, *_attach(tsert, key, library, config, tick))
                for key in keys[first : first + step]
            ]
        yield from done


def _improvable(file: Listed, library: Library) -> list[int]:
    manifest = file.manifest
    due = np.isin(manifest.column("awaited_recording"), library.recording_hashes())
    states = manifest.column("calibration_state")
    with snapshot(file.path) as tsert:
        for state, key in zip(*np.unique(states, return_index=True), strict=True):
            metadata = tsert.metadata(tsert.manifest.timestep(key))
            if supplement(metadata, library)[1]:
                due |= states == state
    return [int(key) for key in np.flatnonzero(due)]


def _attach(
    tsert: TsertFile, key: int, library: Library, config: Config, tick: Tick
) -> tuple[TimestepMetadata, dict[str, IngestdError]]:
    metadata, calibrations = supplement(tsert.metadata(tsert.manifest.timestep(key)), library)
    for content_id, calibration in calibrations.items():
        tsert.add_calibration(content_id, calibration)
    if metadata.start_ns == tsert.manifest.column("start_ns").max():
        series = Series(metadata.survey, metadata.station, rate_label(metadata.sample_rate))
        update_site(tsert, series, metadata, config.station(metadata.instrument, metadata.station))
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
) -> tuple[TimestepMetadata, dict[str, IngestdError]]:
    entry = tsert.manifest.timestep(key)
    metadata, failed = derive_versions(tsert, key, metadata, versions, tick)
    tsert.record_timestep(timestep_entry(key, metadata, entry.first_ns, entry.end_ns), metadata)
    return metadata, failed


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
