"""Finding the files of a series, for readers."""

import warnings
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.layout import FileName, Manifest, Series, archive_files, unreadable_folder
from ingestd.archive.transaction import snapshot
from ingestd.clock import rate_label
from ingestd.errors import DamagedFileError, QueryError
from ingestd.formats import same_rate
from ingestd.model import Calibration
from ingestd.text import printable

Files = dict[Path, Manifest]


class DamagedFileWarning(UserWarning):
    """A file could not be opened and was left out, so its data show as a gap."""


class SeriesFinder:
    """Looks at the folder anew for each query, and rereads only the files that changed."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._catalogue = Catalogue(root)
        self.damaged: list[DamagedFileError] = []
        """The files that the last query had to leave out."""

    def all(self, station: str | None = None, rate: float | None = None) -> dict[Series, Files]:
        """The station and rate only spare the opening of files whose names rule them out."""
        found: dict[Series, Files] = defaultdict(dict)
        self.damaged = []

        def leave_out(folder: Path, error: OSError) -> None:
            self.damaged.append(unreadable_folder(folder, error))

        for path in archive_files(self.root, on_unreadable=leave_out):
            name = FileName.parse(path.name) if path != self.root else None
            if name and not _matches(Series(None, name.station, name.rate), station, rate, None):
                continue
            try:
                file = self._catalogue.refresh(path)  # None if retention was quicker
            except PermissionError as error:
                reason = f"the file cannot be read ({error.strerror})"
                self.damaged.append(
                    DamagedFileError(reason, "Check its permissions.", path=printable(path))
                )
                continue
            if file and file.damaged:
                self.damaged.append(file.damaged)
            elif file and file.series and len((manifest := self._without_moved(file)).live):
                found[file.series][path] = manifest
        return dict(sorted(found.items(), key=lambda item: (item[0].label, float(item[0].rate))))

    def _without_moved(self, file: ArchiveFile) -> Manifest:
        """In the middle of a move a timestep is in two files, and counts in the new one."""
        manifest, series = file.manifest, file.series
        if not manifest.leaving or not series:
            return manifest
        self._catalogue.expire()

        def has_arrived(key: int) -> bool:
            own = manifest.timestep(key)
            others = self._catalogue.recorded_during(own.instrument, series.rate, own.stamp_span)
            return any(
                other.path != file.path
                and entry.key not in other.manifest.leaving
                and own.content in other.manifest.contents(entry.key)
                for other, entry in others
            )

        return manifest.hiding(list(filter(has_arrived, manifest.leaving)))

    def matching(
        self, station: str | None, rate: float | None, survey: str | None
    ) -> dict[Series, Files]:
        everything = self.all(station, rate)
        found = {s: files for s, files in everything.items() if _matches(s, station, rate, survey)}
        if self.damaged and not found:
            raise self.damaged[0]
        for error in self.damaged:
            warnings.warn(f"left out: {error}", DamagedFileWarning, stacklevel=4)
        if not found and station is not None:
            wanted = f"station {station!r}" + (f" at {rate_label(rate)} Hz" if rate else "")
            raise QueryError(
                f"there are no data for {wanted}",
                f"The archive has: {_names(self.all()) or 'nothing'}.",
                path=printable(self.root),
            )
        return found

    def one(self, station: str, rate: float | None, survey: str | None) -> tuple[Series, Files]:
        found = self.matching(station, rate, survey)
        if len(found) > 1:
            lacking = "rate" if len({series.survey for series in found}) == 1 else "survey and rate"
            raise QueryError(f"there are several series: {_names(found)}", f"Give the {lacking}.")
        return next(iter(found.items()))


def _matches(series: Series, station: str | None, rate: float | None, survey: str | None) -> bool:
    return (
        (station is None or str(station) == series.station)
        and (rate is None or same_rate(float(series.rate), rate))
        and (survey is None or survey == (series.survey or ""))
    )


def _names(found: dict[Series, Files]) -> str:
    return ", ".join(f"{series.label} at {series.rate} Hz" for series in found)


def read_calibrations(series: Iterable[Files]) -> list[Calibration]:
    """Those in use. A file also keeps the ones that corrections have replaced."""
    found: dict[str, Calibration] = {}
    for path, manifest in (item for files in series for item in files.items()):
        if manifest.calibrations().keys() - found.keys():
            states = manifest.column("calibration_state")[manifest.live]
            with snapshot(path) as tsert:
                for key in manifest.live[np.unique(states, return_index=True)[1]].tolist():
                    metadata, _ = tsert.frame(key, manifest.timestep(key).revision, "base")
                    for use in (use for use in metadata.calibrations if use.id not in found):
                        found[use.id] = tsert.calibration(use.id)
    return sorted(found.values(), key=lambda item: (item.key, item.time_ns or 0))
