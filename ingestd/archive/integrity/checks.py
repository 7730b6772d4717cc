"""Checking the contents of one open file against its checksums."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from msgspec import Struct

from ingestd.archive.damage import is_refusal_to_read
from ingestd.archive.layout import (
    ELECTRODES,
    RESTORE,
    TOPOGRAPHY,
    Entry,
    FrameRef,
    TsertFile,
    calibration_attributes,
    frames,
    read_tree,
    version_names,
)
from ingestd.clock import iso
from ingestd.errors import DamagedFileError
from ingestd.model import Tick, sha256_hex, to_json
from ingestd.text import printable

_REBUILD = "Rebuild the version with `ingestd derive --rebuild`."
_ROWS_PER_READ = 1 << 19


class Finding(Struct, frozen=True, kw_only=True):
    file: str
    timestep: str | None = None
    version: str | None = None
    channel: str | None = None
    reason: str
    remedy: str = RESTORE


class Checker:
    """Collects findings. No damage to one part keeps the others from being checked."""

    def __init__(self, tsert: TsertFile, file: str, tick: Tick) -> None:
        self._tsert, self._file, self._tick = tsert, file, tick
        self.findings: list[Finding] = []

    @contextmanager
    def _part(self, what: str, **where: Any) -> Iterator[None]:
        try:
            yield
        except DamagedFileError as error:
            self.findings.append(Finding(file=self._file, reason=error.reason, **where))
        except Exception as error:
            if not is_refusal_to_read(error):
                raise
            reason = printable(f"{what} is missing or cannot be read ({error})")
            self.findings.append(Finding(file=self._file, reason=reason, **where))

    def check_file(self) -> None:
        """All but the timesteps."""
        tsert, h5 = self._tsert, self._tsert.h5
        with self._part("the format's attributes"):
            stated = h5.attrs["file_format"], h5.attrs["format_version"]
            _require(stated == ("tsert", 0.1), "the format's attributes were changed")
        with self._part("the index of timesteps"):
            index, starts = h5["INDEX/index"], tsert.manifest.column("start_ns")
            _require(
                np.array_equal(index["axis1"], np.arange(len(starts)))
                and np.array_equal(index["block0_values"], starts[:, None])
                and frames.is_labelled(index, ("value",), "integer"),
                "the index of timesteps does not match the manifest",
            )
        with self._part("the list of timesteps"):
            strangers = set(h5["ERT_DATA"]) - set(map(str, range(len(tsert.manifest.current))))
            _require(not strangers, f"ERT_DATA holds {sorted(strangers)[:5]}, unknown to ingestd")
        with self._part("the station's description"):
            site = tsert.site()
            _require(read_tree(h5["METADATA"]) == site.metadata, "METADATA was changed")
            points = {ELECTRODES: site.electrodes_sha256, TOPOGRAPHY: site.topography_sha256}
            for path, sha256 in points.items():
                rows = len(tsert.checked(f"{path}/block0_values", sha256))
                _require(
                    frames.is_labelled(h5[path], ("x", "y", "z"), "integer")
                    and np.array_equal(h5[path]["axis1"], np.arange(rows)),
                    f"the labels of {path} were changed",
                )
        for content_id in tsert.manifest.calibrations():
            with self._part(f"calibration {content_id[:16]}"):
                labels = calibration_attributes(tsert.calibration(content_id))
                stored = dict(h5[f"CALIBRATIONS/{content_id[:16]}"].attrs)
                _require(stored == labels, f"the labels of calibration {content_id[:16]} changed")

    def check_timestep(self, entry: Entry, *, quick: bool) -> None:
        """With `quick`, everything but the samples and their times."""
        self._tick(0)
        where = {"timestep": f"{iso(entry.start_ns)} (key {entry.key})"}

        versions: list[str] = []
        with self._part("the metadata", **where):
            _require(str(entry.key) in self._tsert.h5["ERT_DATA"], "the timestep was removed")
            versions = version_names(self._tsert.metadata(entry))
            group = self._tsert.h5[f"ERT_DATA/{entry.key}"]
            copy = sha256_hex(str(group.attrs["metadata"]).encode(errors="replace"))
            _require(copy == entry.document, "the metadata attribute does not match its checksum")
            strangers = set(group) - set(versions)
            _require(
                not strangers, f"the timestep holds {sorted(strangers)[:5]}, unknown to ingestd"
            )
        for version in versions:
            is_derived = version != "base" and not version.startswith("superseded_")
            about = {**where, "version": version, "remedy": _REBUILD if is_derived else RESTORE}
            with self._part("the frame", **about):
                metadata, frame = self._tsert.frame(entry.key, entry.revision, version)
                self._check_shape(frame)
                if not quick:
                    self._check_samples(frame, about)
                attribute = "filters" if is_derived else "metadata"
                if version != "base":
                    expected = to_json(frame.info.filters if is_derived else metadata).decode()
                    stored = self._tsert.h5[frame.path].attrs[attribute]
                    _require(stored == expected, f"the {attribute} attribute was changed")
                self._check_details(frame)

    def _check_shape(self, frame: FrameRef) -> None:
        group, info = self._tsert.h5[frame.path], frame.info
        values, times = group["block0_values"], group["axis1"]
        _require(
            (values.shape, values.dtype.name, times.shape, times.dtype.name)
            == ((info.rows, len(info.columns)), info.dtype, (info.rows,), "int64"),
            "the frame's shape or type was changed",
        )

    def _check_details(self, frame: FrameRef) -> None:
        is_labelled = frames.is_labelled(
            self._tsert.h5[frame.path], frame.info.columns, frames.TIME
        )
        _require(is_labelled, "the frame's labels changed")
        self._tsert.segments(frame)
        self._tsert.envelope(frame)

    def _check_samples(self, frame: FrameRef, about: dict[str, str]) -> None:
        group, checksums = self._tsert.h5[frame.path], frame.info.checksums
        with self._part("the time index", **about):
            matches = self._digest(group["axis1"], frame.info.rows) == checksums.index
            _require(matches, "the time index does not match its checksum")
        for column, name in enumerate(frame.info.columns):
            with self._part("a chunk of samples", channel=name, **about):
                digest = self._digest(group["block0_values"], frame.info.rows, column)
                _require(
                    digest == checksums.channels[name], "the samples do not match their checksum"
                )

    def _digest(self, dataset: Any, rows: int, *column: int) -> str:
        digest = hashlib.sha256()
        for first in range(0, rows, _ROWS_PER_READ):
            block = dataset[(slice(first, first + _ROWS_PER_READ), *column)]
            digest.update(block.data)
            self._tick(block.nbytes)
        return digest.hexdigest()


def _require(holds: object, reason: str) -> None:
    if not holds:
        raise DamagedFileError(printable(reason))
