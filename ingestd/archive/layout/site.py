"""A file's ELECTRODES, TOPOGRAPHY and METADATA.

Coordinates are metres from the station's centre: x north, y east. z is the elevation.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from msgspec.structs import asdict
from numpy.typing import NDArray

from ingestd.archive.layout import frames
from ingestd.archive.layout.manifest import Kind
from ingestd.archive.layout.naming import escape
from ingestd.archive.layout.records import Site, TimestepMetadata
from ingestd.archive.layout.tsert import ELECTRODES, TOPOGRAPHY, TsertFile
from ingestd.model import sha256_hex, to_json
from ingestd.text import printable


def keep_topography(tsert: TsertFile, points: NDArray[np.float64]) -> None:
    """So that TOPOGRAPHY can follow whichever timestep becomes the latest, with no settings."""
    if (path := _topography_path(sha256_hex(points.tobytes()))) not in tsert.h5:
        tsert.put(path, points)


def kept_topography(tsert: TsertFile, sha256: str | None) -> NDArray[np.float64] | None:
    if not sha256:
        return None
    if (path := _topography_path(sha256)) in tsert.h5:
        return tsert.checked(path, sha256)
    is_current = len(tsert.manifest.of_kind(Kind.SITE)) and tsert.site().topography_sha256 == sha256
    return tsert.checked(f"{TOPOGRAPHY}/block0_values", sha256) if is_current else None


def configured_topography(tsert: TsertFile) -> str | None:
    """The checksum of the file's TOPOGRAPHY, unless that is only the station's centre."""
    if not len(tsert.manifest.of_kind(Kind.SITE)):
        return None
    points = tsert.h5[f"{TOPOGRAPHY}/block0_values"]
    is_centre = len(points) == 1 and not points[0, :2].any()
    return None if is_centre else tsert.site().topography_sha256


def _topography_path(sha256: str) -> str:
    return f"HISTORY/topography_{sha256[:16]}"


def update_site(tsert: TsertFile, metadata: TimestepMetadata) -> None:
    """Describe the station as this timestep found it."""
    series = metadata.series
    elevation = metadata.position.elevation_m or 0.0
    electrodes = _electrodes(metadata, elevation)
    points = kept_topography(
        tsert, metadata.applied.topography_sha256 if metadata.applied else None
    )
    topography = np.array([(0, 0, elevation)], "<f8") if points is None else points
    positions = np.array(list(electrodes.values()) or [(0, 0, elevation)], "<f8")
    site = Site(
        survey=series.survey,
        station=series.station,
        rate=series.rate,
        metadata=as_attributes(_tree(metadata, list(electrodes) or ["centre"])),
        electrodes_sha256=sha256_hex(positions.tobytes()),
        topography_sha256=sha256_hex(topography.tobytes()),
    )
    described = len(tsert.manifest.of_kind(Kind.SITE))
    if described and tsert.manifest.site().document == sha256_hex(to_json(site)):
        return
    before = tsert.site() if described else None
    if not before or before.electrodes_sha256 != site.electrodes_sha256:
        _replace_points(tsert, ELECTRODES, positions)
    if not before or before.topography_sha256 != site.topography_sha256:
        _replace_points(tsert, TOPOGRAPHY, topography)
    _write_tree(
        tsert.h5.require_group("METADATA"), site.metadata, before.metadata if before else {}
    )
    tsert.record_site(site)


def _replace_points(tsert: TsertFile, path: str, points: NDArray[np.float64]) -> None:
    tsert.remove(path)
    frames.write_points(tsert.h5, path, points)


def _electrodes(metadata: TimestepMetadata, elevation: float) -> dict[str, tuple[float, ...]]:
    electrodes: dict[str, tuple[float, ...]] = {}
    for channel in metadata.channels:
        if channel.dipole_m and channel.azimuth_deg is not None:
            azimuth, tilt = math.radians(channel.azimuth_deg), math.radians(channel.tilt_deg or 0)
            level = math.cos(tilt)
            way = (level * math.cos(azimuth), level * math.sin(azimuth), -math.sin(tilt))
            for end, sign in (("-", -1), ("+", 1)):
                x, y, z = (round(sign * part * channel.dipole_m / 2, 9) + 0.0 for part in way)
                electrodes[channel.name + end] = (x, y, elevation + z)
    return electrodes


def _tree(metadata: TimestepMetadata, electrodes: list[str]) -> dict[str, Any]:
    position, channels = metadata.position, metadata.channels
    return {
        **metadata.settings,
        "station": metadata.station,
        "survey": metadata.survey,
        "instrument": metadata.instrument,
        "format": metadata.format,
        "sample_rate": metadata.sample_rate,
        "position": asdict(position),
        "channels": {
            channel.name: {**asdict(channel), "reversed": channel.reversed or None}
            for channel in channels
        },
        "coordinates": "metres from the station's centre; x north, y east, z elevation",
        "electrodes": electrodes,
    }


def as_attributes(tree: dict[str, Any], spell: Callable[[str], str] = escape) -> dict[str, Any]:
    """With only what HDF5 holds safely: tables, finite numbers, and text as text."""
    result: dict[str, Any] = {}
    for name, value in tree.items():
        if isinstance(value, dict):
            result[spell(name)] = as_attributes(value, spell)
        elif isinstance(value, list | tuple):
            result[spell(name)] = printable(", ".join(map(str, value)))
        elif isinstance(value, int | float) and abs(value) < 1 << 63:
            result[spell(name)] = value
        elif value is not None:
            result[spell(name)] = "\n".join(map(printable, str(value).split("\n")))
    return result


def _write_tree(group: Any, tree: dict[str, Any], before: dict[str, Any]) -> None:
    """Write only what changed: a GPS position does with every recording."""
    for name, old in before.items():
        if name not in tree or isinstance(old, dict) != isinstance(tree[name], dict):
            del (group if isinstance(old, dict) else group.attrs)[name]
    for name, value in tree.items():
        old = before.get(name)
        if isinstance(value, dict):
            _write_tree(group.require_group(name), value, old if isinstance(old, dict) else {})
        elif value != old:
            group.attrs[name] = value


def read_tree(group: Any) -> dict[str, Any]:
    return {**group.attrs, **{name: read_tree(group[name]) for name in group}}
