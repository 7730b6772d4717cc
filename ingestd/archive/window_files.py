"""Stored soundings: a checksummed JSON file for each station and window, which retention leaves."""

from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from msgspec import Struct

from ingestd import durable
from ingestd.archive.atomic import require_in_place, station_lock
from ingestd.archive.checked_json import load_checked, save_checked
from ingestd.archive.layout import SOUNDING_FOLDER, Series
from ingestd.clock import to_datetime
from ingestd.estimator import Sounding
from ingestd.model import Channel, Position
from ingestd.signal import ALL_TIME, Span

REMAKE = (
    "ingestd makes it again if its data are in the archive. "
    "Otherwise run `ingestd repair --from COPY`, or delete it."
)
_COMPLEX = ("impedance", "tipper", "from_remote")
_ARRAYS = ("period", *_COMPLEX, "impedance_error", "tipper_error", "coherence")
_DIGITS = 10


class Provenance(Struct, frozen=True):
    """Of a window's first timestep: enough to find its settings, and the timestep if it moves."""

    instrument: str
    folders: tuple[str, ...]
    own_start_ns: int
    rate: str
    stamp_ns: int
    is_original: bool


class Window(Struct, frozen=True, kw_only=True):
    """A sounding, or the reason why there is none."""

    station: Series
    span: Span
    provenance: Provenance
    remote: Series | None
    """The one that was used."""
    offered: str
    """A digest of the remote's timesteps that were on offer, whether they were of use or not."""
    mains_hz: tuple[float, ...]
    documents: str
    """A digest of the timesteps' documents. It changes with whatever happens to them."""
    meaning: str
    """A digest of their samples, times, channels and calibrations."""
    written_by: str
    position: Position = Position()
    channels: dict[str, Channel] = {}
    values: dict[str, Any] = {}
    """The arrays, with a complex number as two."""
    reason: str = ""
    remedy: str = ""
    is_sliver: bool = False
    """It has no sounding, and hardly any data."""
    renames: int = 0
    """How often it has followed its station to another name, with its data gone."""

    def sounding(self) -> Sounding:
        arrays: dict[str, Any] = dict.fromkeys(_ARRAYS)
        for name, values in self.values.items():
            arrays[name] = np.array(values, float)
            if name in _COMPLEX:
                arrays[name] = arrays[name].view(complex)[..., 0]
        return Sounding(
            **arrays,
            station=self.station.station,
            survey=self.station.survey,
            remote=self.remote.label if self.remote else None,
            start=np.datetime64(self.span.start_ns, "ns"),
            end=np.datetime64(self.span.end_ns, "ns"),
            position=self.position,
            channels=self.channels,
        )


def as_lists(sounding: Sounding, names: tuple[str, ...] = _ARRAYS) -> dict[str, Any]:
    """For JSON, which has neither complex numbers nor NaN."""

    def plain(values: Any) -> Any:
        if isinstance(values, complex):
            return plain([values.real, values.imag])
        if isinstance(values, list):
            return list(map(plain, values))
        return float(f"{values:.{_DIGITS}g}") if np.isfinite(values) else None

    arrays = {name: getattr(sounding, name) for name in names}
    return {name: plain(each.tolist()) for name, each in arrays.items() if each is not None}


class WindowFiles:
    def __init__(self, root: Path) -> None:
        self.folder = root / SOUNDING_FOLDER

    def path_of(self, station: Series, span: Span) -> Path:
        name = f"{to_datetime(span.start_ns):%Y-%m-%dT%H%M%S}_{span.seconds:.0f}s"
        return station.folder(self.folder) / f"{name}.json"

    def paths(self) -> list[Path]:
        return sorted(
            p for depth in ("*", "*/*") for p in self.folder.glob(f"{depth}/[0-9]*s.json")
        )

    def stations(self) -> set[Series]:
        folders = (
            p
            for depth in ("*", "*/*")
            for p in self.folder.glob(depth)
            if p.is_dir() and any(p.glob("*s.json"))
        )
        names = ([None, *map(unquote, each.relative_to(self.folder).parts)] for each in folders)
        return {Series(each[-2], each[-1] or "", "") for each in names}

    def of(
        self, station: Series, latest: int = 0, within: Span = ALL_TIME
    ) -> dict[Path, Window | None]:
        """In order; all, or only the latest. None stands for a damaged one."""
        found: dict[Path, Window | None] = {}
        first, stop = (f"{to_datetime(instant_ns):%Y-%m-%dT%H%M%S}" for instant_ns in within)
        for path in sorted(station.folder(self.folder).glob("[0-9]*s.json"))[-latest:]:
            with suppress(FileNotFoundError):
                found |= {path: self.load(path)} if first <= path.name < stop else {}
        return found

    def under_other_names(self, window: Window) -> dict[Path, Window]:
        own = self.path_of(window.station, window.span)
        paths = (p for depth in ("*", "*/*") for p in self.folder.glob(f"{depth}/{own.name}"))
        found = {path: self.load(path) for path in paths if path != own}
        return {
            p: each for p, each in found.items() if each and each.provenance == window.provenance
        }

    def load(self, path: Path) -> Window | None:
        window = load_checked(path, Window)
        return window if window and self.path_of(window.station, window.span) == path else None

    def save(self, window: Window) -> None:
        require_in_place(self.folder.parent)
        with station_lock(self.folder):
            save_checked(self.path_of(window.station, window.span), window)

    def remove(self, path: Path) -> None:
        with station_lock(self.folder):
            path.unlink(missing_ok=True)
            durable.sync_folder(path.parent)
            with suppress(OSError):  # unless it is empty
                path.parent.rmdir()
