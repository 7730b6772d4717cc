"""Checking the contents of one open file against its checksums."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
    kept_topography,
    read_tree,
    version_names,
)
from ingestd.clock import iso
from ingestd.errors import DamagedFileError
from ingestd.model import Tick, sha256_hex, to_json
from ingestd.text import printable

_REBUILD = "Rebuild the version with `ingestd derive --rebuild`."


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
                np.array_equal(index["axis1"], tsert.manifest.live)
                and np.array_equal(index["block0_values"], starts[tsert.manifest.live, None])
                and frames.is_labelled(index, ("value",), "integer"),
                "the index of timesteps does not match the manifest",
            )
        with self._part("the list of timesteps"):
            strangers = set(h5["ERT_DATA"]) - set(map(str, tsert.manifest.held))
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
        for entry in tsert.manifest.device_histories().values():
            with self._part("the history of a device's calibrations"):
                tsert.device_history(entry)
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
            versions = version_names(metadata := self._tsert.metadata(entry))
            kept_topography(
                self._tsert, metadata.applied.topography_sha256 if metadata.applied else None
            )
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
                if is_derived:
                    self._check_copy(frame, "filters", to_json(frame.info.filters).decode())
                elif version != "base":
                    own = self._tsert.manifest.revisions(entry.key)[metadata.revision]
                    self._check_copy(frame, "metadata", self._tsert.metadata_text(own))
                self._check_details(frame)

    def _check_copy(self, frame: FrameRef, attribute: str, document: str) -> None:
        copy = str(self._tsert.h5[frame.path].attrs[attribute])
        with suppress(ValueError):
            if copy == document or json.loads(copy) == json.loads(document):
                return
        raise DamagedFileError(f"the {attribute} attribute was changed")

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
        checksums = frame.info.checksums
        with self._part("the time index", **about):
            matches = self._tsert.digest(frame, None, self._tick) == checksums.index
            _require(matches, "the time index does not match its checksum")
        for column, name in enumerate(frame.info.columns):
            with self._part("a chunk of samples", channel=name, **about):
                digest = self._tsert.digest(frame, column, self._tick)
                _require(
                    digest == checksums.channels[name], "the samples do not match their checksum"
                )


def _require(holds: object, reason: str) -> None:
    if not holds:
        raise DamagedFileError(printable(reason))
