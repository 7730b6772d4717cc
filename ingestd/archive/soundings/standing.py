"""Whether a stored sounding still tells of the archive's data as they are."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from enum import Enum, auto
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.catalogue import Catalogue
from ingestd.archive.layout import (
    ROW,
    SOUNDING_FOLDER,
    STATE_FOLDER,
    Entry,
    Kind,
    Series,
    TimestepMetadata,
    instrument_hash,
    period_span,
)
from ingestd.archive.read import DamagedFileWarning, Files
from ingestd.archive.soundings.estimating import by_station
from ingestd.archive.window_files import REMAKE, Window, WindowFiles
from ingestd.errors import DamagedFileError, QueryError
from ingestd.model import Tick, no_tick, sha256_hex, to_json
from ingestd.signal import ALL_TIME, Span
from ingestd.text import printable


class Standing(Enum):
    CURRENT = auto()
    OUTDATED = auto()
    KEPT = auto()
    """Some of its data are dropped, damaged or lost, so it cannot be made again."""
    GONE = auto()
    """Its data were withdrawn, or are now another station's or another time's."""


class _Timesteps:
    """A station's live ones, at all rates, in order."""

    def __init__(self, rates: dict[str, Files]) -> None:
        self._files = [item for files in rates.values() for item in files.items()]
        parts = [m.rows[m.current[m.live]] for _, m in self._files]
        rows = np.concatenate(parts) if parts else np.empty(0, ROW)
        order = np.argsort(rows["first_ns"], kind="stable")
        self._owners = np.repeat(np.arange(len(parts)), [len(each) for each in parts])[order]
        self._keys, self.firsts, self.ends = (
            rows[name][order] for name in ("key", "first_ns", "end_ns")
        )
        self._documents = np.ascontiguousarray(rows["document"][order, :8]).view("<u8")[:, 0]
        self.reach = np.maximum.accumulate(self.ends)

    def _within(self, span: Span) -> NDArray[np.intp]:
        first, stop = (
            np.searchsorted(self.reach, span.start_ns, "right"),
            np.searchsorted(self.firsts, span.end_ns),
        )
        return first + np.flatnonzero(self.ends[first:stop] > span.start_ns)

    def documents(self, span: Span) -> str:
        """Empty if there are none."""
        within = self._within(span)
        return f"{int(self._documents[within].sum()):x}" if len(within) else ""

    def entries(self, span: Span) -> Iterator[tuple[Path, Entry]]:
        for at in self._within(span):
            path, manifest = self._files[self._owners[at]]
            yield path, manifest.timestep(self._keys[at])


class StationData:
    """The archive's data at one moment, by station."""

    def __init__(self, catalogue: Catalogue, tick: Tick = no_tick) -> None:
        self._catalogue, self._tick = catalogue, tick
        series: dict[Series, Files] = defaultdict(dict)
        self._absent: dict[Path, list[Span]] = defaultdict(list)
        for file in catalogue.everything(tick):
            if file.series and len(file.manifest.live):
                series[file.series][file.path] = file.manifest
            elif file.damaged and file.name:
                self._absent[file.path.parent].append(period_span(file.name.period) or ALL_TIME)
            elif file.dropped and len(live := file.manifest.live):
                firsts, ends = (file.manifest.column(name)[live] for name in ("first_ns", "end_ns"))
                self._absent[file.path.parent].append(Span(int(firsts.min()), int(ends.max())))
        self.stations = by_station(series)
        self._timesteps: dict[Series, _Timesteps] = {}

    def timesteps(self, station: Series) -> _Timesteps:
        if station not in self._timesteps:
            self._timesteps[station] = _Timesteps(self.stations.get(station, {}))
        return self._timesteps[station]

    def documents(self, station: Series, remote: Series | None, span: Span) -> str:
        return " ".join(
            self.timesteps(each).documents(span) for each in filter(None, (station, remote))
        )

    def metadata(self, station: Series, span: Span) -> Iterator[TimestepMetadata]:
        for path, entry in self.timesteps(station).entries(span):
            self._tick(0)
            with self._catalogue.reading(path) as tsert:
                own = tsert.frame(entry.key, entry.revision, "base")[0]
            yield own

    def meaning(self, station: Series, remote: Series | None, span: Span) -> str:
        described = [
            sorted(
                to_json(
                    [
                        m.samples_sha256,
                        m.start_ns,
                        m.channels,
                        m.position,
                        m.spam_polarity,
                        [u.id for u in m.calibrations],
                    ]
                ).decode()
                for m in self.metadata(each, span)
            )
            for each in filter(None, (station, remote))
        ]
        return sha256_hex(to_json(described))

    def lacks_data(self, station: Series, span: Span) -> bool:
        folder = station.folder(self._catalogue.root)
        return self._catalogue.is_out_of_reach(folder) or any(map(span.meets, self._absent[folder]))

    def standing(self, window: Window) -> Standing:
        station, remote, span = window.station, window.remote, window.span
        if not self.timesteps(station).documents(span):
            return Standing.GONE if self._is_elsewhere(window) else Standing.KEPT
        if window.documents == self.documents(station, remote, span):
            return Standing.CURRENT
        if any(self.lacks_data(each, span) for each in filter(None, (station, remote))):
            return Standing.KEPT
        is_same = window.meaning == self.meaning(station, remote, span)
        return Standing.CURRENT if is_same else Standing.OUTDATED

    def _is_elsewhere(self, window: Window) -> bool:
        origin, folder = window.provenance, window.station.folder(self._catalogue.root)
        instrument = instrument_hash(origin.instrument, origin.is_original)
        found = self._catalogue.recorded_during(
            instrument, origin.rate, Span(origin.stamp_ns, origin.stamp_ns + 1)
        )
        return bool(found) and not any(
            entry.kind == Kind.TIMESTEP
            and (file.dropped or file.path.parent == folder)
            and entry.span.meets(window.span)
            for file, entry in found
        )


def archive_around(path: Path) -> Path:
    """A station's folder, or one of its files, has its soundings a level or two above."""
    near = (path, *path.absolute().parents[:3])
    return next(
        (
            each
            for each in near
            if (each / SOUNDING_FOLDER).is_dir() or (each / STATE_FOLDER).is_dir()
        ),
        path,
    )


def valid_windows(
    data: StationData, stored: dict[Path, Window | None], span: Span = ALL_TIME
) -> list[Window]:
    windows = (each for each in stored.values() if each and each.span.meets(span))
    return [each for each in windows if data.standing(each) in (Standing.CURRENT, Standing.KEPT)]


def stored_windows(path: Path, station: str, survey: str | None, span: Span) -> list[Window]:
    root = archive_around(path)
    files, data = WindowFiles(root), StationData(Catalogue(root))
    known = {*files.stations(), *data.stations}
    found = [e for e in known if e.station == station and survey in (None, e.survey or "")]
    if len(found) > 1:
        raise QueryError(f"several surveys have station {station!r}", "Give the survey.")
    if not found:
        names = ", ".join(sorted(each.label for each in known)) or "nothing"
        raise QueryError(
            f"there is no station {station!r}", f"The archive has: {names}.", path=printable(root)
        )
    stored = files.of(found[0])
    for each in (each for each, window in stored.items() if not window):
        error = DamagedFileError("the sounding is damaged", REMAKE, path=printable(each))
        warnings.warn(f"left out: {error}", DamagedFileWarning, stacklevel=3)
    return valid_windows(data, stored, span)
