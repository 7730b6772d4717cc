"""The layout inside one archive file. docs/archive.md describes it."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ingestd.archive.layout import frames
from ingestd.archive.layout.manifest import ROW, Entry, Kind, Manifest, short_hash, to_rows
from ingestd.archive.layout.records import DeviceHistory, FrameInfo, Site, TimestepMetadata
from ingestd.errors import DamagedFileError, QueryError
from ingestd.model import Calibration, Tick, from_json, sha256_hex, to_json
from ingestd.text import printable

FORMATS = (1, 2)
"""A file says 2 once it holds a revision or a correction, which 1.0.0 would misread or undo."""
RESTORE = "Run `ingestd repair`, with `--from COPY` if there is one; or restore the file."
UPGRADE = "Upgrade ingestd."
ELECTRODES = "ELECTRODES/ELECTRODE_POSITIONS"
TOPOGRAPHY = "TOPOGRAPHY/topography"
_ROWS_PER_READ = 1 << 19
T = TypeVar("T")


class FrameRef(NamedTuple):
    """Where one version of a timestep lies."""

    key: int
    version: str
    tag: str
    """The suffix of its details: the revision for recorded data, else the version's name."""
    info: FrameInfo

    @property
    def path(self) -> str:
        return f"ERT_DATA/{self.key}/{self.version}"


class TsertFile:
    """Typed access to an open file. Everything read through it is checked against its checksum,
    but for the samples, which deflate checks.

    Documents are read from datasets and never from their copies in attributes: HDF5 keeps those in
    a heap without checksums, where damage can hang the process.
    """

    def __init__(self, file: Any, check_disk: Callable[[], None]) -> None:
        self.h5 = file
        self.check_disk = check_disk

    @classmethod
    def new(cls, file: Any, check_disk: Callable[[], None]) -> "TsertFile":
        file.attrs.update(file_format="tsert", format_version=0.1, ingestd_format=FORMATS[0])
        for name in ("ERT_DATA", "DETAILS", "CALIBRATIONS"):
            file.create_group(name)
        frames.create_index(file, "INDEX/index")
        file.create_dataset("MANIFEST", (0,), ROW, maxshape=(None,), chunks=(64,))
        file.attrs["manifest_sha256"] = np.frombuffer(Manifest().checksum(), np.uint8)
        return cls(file, check_disk)

    @classmethod
    def existing(cls, file: Any, check_disk: Callable[[], None]) -> "TsertFile":
        found = file.attrs.get("ingestd_format")
        if not isinstance(found, np.integer):
            raise DamagedFileError("ingestd did not write this file", "Move it out of the archive.")
        if found not in FORMATS:
            reason = f"the file has format {found}, and this release reads up to {FORMATS[-1]}"
            raise DamagedFileError(reason, UPGRADE)
        return cls(file, check_disk)

    @cached_property
    def manifest(self) -> Manifest:
        table = self.h5["MANIFEST"]
        manifest = Manifest(table[()] if table.dtype == ROW else None)
        if not self._has_manifest(manifest):
            raise DamagedFileError("the manifest does not match its checksum", RESTORE)
        return manifest

    @cached_property
    def _manifest_table(self) -> Any:
        return self.h5["MANIFEST"]

    def _has_manifest(self, manifest: Manifest) -> bool:
        return manifest.checksum() == np.asarray(self.h5.attrs["manifest_sha256"]).tobytes()

    def offer(self, known: Manifest) -> None:
        """Use a manifest read earlier, if it is still the file's: reading grows with its length."""
        if self._has_manifest(known):
            self.manifest = known

    def read_outline(self) -> None:
        """Visit every group, and read the tables that commits extend."""
        self.h5.visit(lambda _name: None)
        for name in ("axis1", "block0_values"):
            self.h5[f"INDEX/index/{name}"][()]
        keys = set(map(str, self.manifest.held))
        if set(self.h5["ERT_DATA"]) != keys or set(self.h5["DETAILS"]) != {*keys, "site"}:
            raise DamagedFileError("the timesteps are not those that the manifest lists", RESTORE)

    def require_format_2(self) -> None:
        if self.h5.attrs["ingestd_format"] != 2:
            self.h5.attrs.modify("ingestd_format", 2)

    def append_row(self, entry: Entry) -> Entry:
        self.manifest = self.manifest.plus(entry)
        frames.append_rows(self._manifest_table, to_rows(entry))
        self.h5.attrs.modify("manifest_sha256", np.frombuffer(self.manifest.checksum(), np.uint8))
        return entry

    def _record(self, entry: Entry, path: str, document: bytes) -> Entry:
        self.put(path, np.frombuffer(document, np.uint8))
        return self.append_row(entry._replace(document=sha256_hex(document)))

    def put(self, path: str, data: NDArray[Any]) -> None:
        self.remove(path)
        frames.write_array(self.h5, path, data)

    def remove(self, path: str) -> None:
        if path.encode() in self.h5.id:
            del self.h5[path]

    def checked(self, path: str, sha256: str) -> NDArray[Any]:
        data: NDArray[Any] = np.asarray(self.h5[path][()])
        if sha256_hex(data.tobytes()) != sha256:
            raise DamagedFileError(f"{path} does not match its checksum", RESTORE)
        return data

    def _document(self, path: str, entry: Entry, kind: type[T]) -> T:
        return from_json(self.checked(path, entry.document).tobytes(), kind)

    def metadata(self, entry: Entry) -> TimestepMetadata:
        path = f"DETAILS/{entry.key}/metadata_{entry.revision}"
        return self._document(path, entry, TimestepMetadata)

    def metadata_text(self, entry: Entry) -> str:
        path = f"DETAILS/{entry.key}/metadata_{entry.revision}"
        return self.checked(path, entry.document).tobytes().decode()

    def record_revision(self, entry: Entry, metadata: TimestepMetadata, *, is_base: bool) -> Entry:
        """Store a revision's metadata once its frames are written. `base` must be recorded last."""
        document, name = to_json(metadata), "" if is_base else f"/superseded_{entry.revision}"
        self.h5[f"ERT_DATA/{entry.key}{name}"].attrs["metadata"] = document.decode()
        return self._record(entry, f"DETAILS/{entry.key}/metadata_{entry.revision}", document)

    def update_index(self, *, only_grown: bool) -> None:
        """Make REDA's index list the live timesteps."""
        keys, starts = self.h5["INDEX/index/axis1"], self.h5["INDEX/index/block0_values"]
        live, kept = self.manifest.live, keys.shape[0] if only_grown else 0
        for dataset, values in (
            (keys, live),
            (starts, self.manifest.column("start_ns")[live, None]),
        ):
            dataset.resize(len(live), axis=0)
            if len(live) > kept:
                dataset[kept:] = values[kept:]

    def copy_timestep(self, source: "TsertFile", source_key: int) -> int:
        """With all its revisions and versions, and no chunk packed again. Returns its key here."""
        key = len(self.manifest.current)
        for group in ("ERT_DATA", "DETAILS"):
            self.h5.copy(source.h5[f"{group}/{source_key}"], f"{group}/{key}")
        for entry in source.manifest.rows_of(source_key):
            self.append_row(entry._replace(key=key))
        return key

    def remove_timestep(self, key: int) -> None:
        for group in ("ERT_DATA", "DETAILS"):
            self.remove(f"{group}/{key}")
        self.append_row(self.manifest.timestep(key)._replace(kind=Kind.MOVED))

    def frame(self, key: int, revision: int, version: str) -> tuple[TimestepMetadata, FrameRef]:
        """A version of a timestep as it stood at `revision`, which may since be superseded."""
        latest = entry = self.manifest.timestep(key)
        if latest.kind == Kind.MOVED:
            raise QueryError("the timestep has been moved to another file", "Read again.")
        number = version.removeprefix("superseded_")
        if number != version and number.isdigit() and 0 < int(number) < revision:
            revision, version = int(number), "base"
        if revision != latest.revision:
            entry = self.manifest.revisions(key)[revision]
        metadata = self.metadata(entry)
        if version == "base":
            name = "base" if entry is latest else f"superseded_{revision}"
            return metadata, FrameRef(key, name, str(revision), metadata.base)
        if entry is not latest or version not in metadata.versions:
            raise QueryError(
                f"the timestep at {metadata.start} has no version {version!r}",
                f"It has {', '.join(version_names(metadata))}; `ingestd derive` adds others.",
            )
        return metadata, FrameRef(key, version, version, metadata.versions[version])

    def segments(self, frame: FrameRef) -> NDArray[np.void]:
        path = f"DETAILS/{frame.key}/segments_{frame.tag}"
        return self.checked(path, frame.info.checksums.segments)

    def envelope(self, frame: FrameRef) -> NDArray[np.float64]:
        path = f"DETAILS/{frame.key}/envelope_{frame.tag}"
        return self.checked(path, frame.info.checksums.envelope)

    def digest(self, frame: FrameRef, column: int | None, tick: Tick) -> str:
        """Of one channel's samples as they are now; without a column, of their times."""
        dataset = self.h5[frame.path]["axis1" if column is None else "block0_values"]
        return digest_of(dataset, frame.info.rows, column, tick)

    def require_sound_samples(self, key: int, tick: Tick) -> None:
        """For a copy that is about to become the only one."""
        for revision in self.manifest.revisions(key):
            _, frame = self.frame(key, revision, "base")
            expected = [frame.info.checksums.channels[name] for name in frame.info.columns]
            found = [self.digest(frame, column, tick) for column in range(len(expected))]
            if found != expected or self.digest(frame, None, tick) != frame.info.checksums.index:
                raise DamagedFileError(f"{frame.path} does not match its checksums", RESTORE)
            self.segments(frame)

    def put_details(
        self, key: int, tag: str, segments: NDArray[Any], envelope: NDArray[Any]
    ) -> None:
        self.put(f"DETAILS/{key}/segments_{tag}", segments)
        self.put(f"DETAILS/{key}/envelope_{tag}", envelope)

    def remove_version(self, key: int, name: str) -> None:
        self.remove(f"ERT_DATA/{key}/{name}")
        for detail in ("segments", "envelope"):
            self.remove(f"DETAILS/{key}/{detail}_{name}")

    def site(self) -> Site:
        return self._document("DETAILS/site", self.manifest.site(), Site)

    def record_site(self, site: Site) -> None:
        self._record(Entry(Kind.SITE), "DETAILS/site", to_json(site))

    def device_history(self, entry: Entry) -> DeviceHistory:
        return self._document(f"HISTORY/device_{entry.key}", entry, DeviceHistory)

    def record_device_history(self, history: DeviceHistory) -> None:
        entry = Entry(Kind.DEVICE_HISTORY, short_hash(history.key))
        self._record(entry, f"HISTORY/device_{entry.key}", to_json(history))

    def has_device_history(self, history: DeviceHistory) -> bool:
        entry = self.manifest.device_histories().get(short_hash(history.key))
        return bool(entry and entry.document == sha256_hex(to_json(history)))

    def calibration(self, content_id: str) -> Calibration:
        path = f"CALIBRATIONS/{content_id[:16]}"
        entry = self.manifest.calibrations()[content_id]
        outline = self._document(f"{path}/document", entry, Calibration)
        curves = []
        for number, curve in enumerate(outline.curves):
            columns = map(tuple, self.h5[f"{path}/curve_{number}"][()].T.tolist())
            names = ("frequency_hz", "magnitude", "phase_deg")
            curves.append(replace(curve, **dict(zip(names, columns, strict=False))))
        calibration = replace(outline, curves=tuple(curves))
        if calibration.content_id() != content_id:
            raise DamagedFileError(f"the curves in {path} do not match their checksum", RESTORE)
        return calibration

    def add_calibration(self, content_id: str, calibration: Calibration) -> None:
        """Each calibration is stored once, however many timesteps use it."""
        if content_id in self.manifest.calibrations():
            return
        group = self.h5.create_group(f"CALIBRATIONS/{content_id[:16]}")
        group.attrs.update(calibration_attributes(calibration))
        for number, curve in enumerate(calibration.curves):
            points = np.array([curve.frequency_hz, curve.magnitude, curve.phase_deg], "<f8").T
            group[f"curve_{number}"] = points
        bare = tuple(
            replace(curve, frequency_hz=(), magnitude=(), phase_deg=())
            for curve in calibration.curves
        )
        outline = to_json(replace(calibration, curves=bare))
        self._record(Entry(Kind.CALIBRATION, content=content_id), f"{group.name}/document", outline)


def digest_of(dataset: Any, rows: int, column: int | None, tick: Tick) -> str:
    digest = hashlib.sha256()
    for first in range(0, rows, _ROWS_PER_READ):
        part = slice(first, min(rows, first + _ROWS_PER_READ))
        block = dataset[part] if column is None else dataset[part, column]
        digest.update(block.data)
        tick(block.nbytes)
    return digest.hexdigest()


def calibration_attributes(calibration: Calibration) -> dict[str, str]:
    """Labels for people who browse the file."""
    return {
        "key": printable(calibration.key),
        "source": calibration.source.name,
        "source_sha256": calibration.source.sha256,
    }


def version_names(metadata: TimestepMetadata) -> list[str]:
    superseded = (f"superseded_{revision}" for revision in range(1, metadata.revision))
    return ["base", *metadata.versions, *superseded]
