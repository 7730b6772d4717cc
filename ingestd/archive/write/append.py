"""Storing a recording exactly once: as a new timestep, as a revision, or not at all."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, Catalogue, Located
from ingestd.archive.layout import (
    Entry,
    FileName,
    TimestepMetadata,
    TsertFile,
    period_label,
    segment_spans,
    share_frame,
    short_hash,
    sources_digest,
    timestep_entry,
    update_site,
)
from ingestd.archive.transaction import snapshot
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.describe import Placement, describe, supplement_in
from ingestd.archive.write.frame_writer import FrameWriter, WrittenFrame
from ingestd.archive.write.versions import derive_versions, pipelines_of
from ingestd.clock import SECOND
from ingestd.config import Config
from ingestd.durable import sync_folder
from ingestd.errors import BadDataError, IngestdError
from ingestd.formats import Recording, checksum, fields
from ingestd.model import Header, Samples, to_json
from ingestd.signal import Span
from ingestd.text import printable, quoted

_INCOMING = "_incoming"
_USUAL_COMPRESSION = 0.8


class Stored(NamedTuple):
    """`metadata` is None where nothing was written."""

    outcome: Literal["ingested", "revised", "duplicate"]
    path: Path
    entry: Entry
    metadata: TimestepMetadata | None = None
    spans: Sequence[Span] = ()
    rolled_from: Path | None = None
    is_superseded: bool = False
    replaced: TimestepMetadata | None = None
    failed_versions: dict[str, IngestdError] = {}  # noqa: RUF012 (never changed)


class _KnownSamples(Exception):  # noqa: N818 (not an error)
    """Abandons the transaction in which the samples turned out to be stored already."""

    def __init__(self, where: Located, metadata: TimestepMetadata | None = None) -> None:
        self.where, self.metadata = where, metadata


class Appender:
    """Stores one recording."""

    def __init__(
        self,
        recording: Recording,
        placement: Placement,
        config: Config,
        catalogue: Catalogue,
        calibrations: CalibrationStore,
    ) -> None:
        self._recording, self._placement = recording, placement
        self._config, self._catalogue, self._calibrations = config, catalogue, calibrations
        self._tick, self._reader_wait = recording.tick, config.archive.reader_wait_seconds
        self._files: list[ArchiveFile] = []
        self._same_stamp: list[Located] = []

    @property
    def _start_ns(self) -> int:
        return self._recording.header.start_ns + self._placement.offset_ns

    def store(self) -> Stored:
        series, header = self._placement.series, self._recording.header
        fields.checked_instant(self._start_ns, "the start, with the station's time_offset,")
        folder = series.folder(self._config.root)
        with station_lock(folder, self._tick):
            self._files = self._catalogue.of_series(series)
            self._same_stamp = self._catalogue.from_origin(header.origin, self._tick)
            if known := self._same_sources():
                return _duplicate_of(known)
            earlier = self._earlier()
            try:
                return self._write(earlier)
            except _KnownSamples as found:
                if found.metadata:
                    return self._replace_header(found.where, found.metadata)
                return _duplicate_of(found.where)

    def _same_sources(self) -> Located | None:
        """Hashing alone settles the usual duplicate, a copy, without parsing or writing."""
        if not self._same_stamp or self._recording.partial:
            return None
        sources = self._recording.sources
        digest = sources_digest(tuple(checksum(source, self._tick) for source in sources))
        return next((known for known in self._same_stamp if known.entry.sources == digest), None)

    def _earlier(self) -> Located | None:
        """The stored timestep that this recording would revise."""
        header = self._recording.header
        for file in reversed([file for file in self._files if file.usable]):
            for column, wanted in (("stamp_ns", header.stamp_ns), ("start_ns", self._start_ns)):
                if len(keys := np.flatnonzero(file.manifest.column(column) == wanted)):
                    entry = file.manifest.timestep(keys[0])
                    _require_same_instrument(entry, header)
                    # A timestep keeps its time, even if time_offset has been changed since.
                    offset_ns = entry.start_ns - header.start_ns
                    self._placement = self._placement._replace(offset_ns=offset_ns)
                    return Located(file, entry)
        return None

    def _destination(self) -> Path:
        series, header, limits = (
            self._placement.series,
            self._recording.header,
            self._config.archive,
        )
        name = FileName(series.station, series.rate, period_label(self._start_ns, limits.period))
        parts = [file for file in self._files if file.name and file.name.period == name.period]
        folder = series.folder(self._config.root)
        if not parts:
            return folder / str(name)
        last = parts[-1]
        assert last.name
        row_bytes = len(header.channels) * np.dtype(self._dtype()).itemsize
        expected = header.rows_estimate * row_bytes * _USUAL_COMPRESSION
        if last.usable and last.path.stat().st_size + expected <= limits.max_file_size:
            return last.path
        return folder / str(name._replace(part=last.name.part + 1))

    def _dtype(self) -> str:
        halve = self._config.archive.sample_dtype == "float32"
        return "float32" if halve else self._recording.header.dtype

    def _write(self, earlier: Located | None) -> Stored:
        path = earlier.file.path if earlier else self._destination()
        is_new = all(file.path != path for file in self._files)
        if is_new:  # the folders above may have been made by a process that died before syncing
            for folder in path.relative_to(self._config.root).parents[1:]:
                sync_folder(self._config.root / folder)
        with self._catalogue.writing(path, self._reader_wait, self._tick, new=is_new) as tsert:
            key = earlier.entry.key if earlier else len(tsert.manifest.current)
            name = _INCOMING if earlier else "base"
            frame = self._write_frame(tsert, f"ERT_DATA/{key}/{name}")
            metadata = describe(self._recording, frame, self._placement, self._config)
            self._require_new(metadata)
            replaced = None
            if earlier:
                replaced = tsert.metadata(earlier.entry)
                self._require_other_samples(earlier, replaced, metadata)
                _supersede(tsert, key, replaced)
                tsert.h5.move(f"ERT_DATA/{key}/{_INCOMING}", f"ERT_DATA/{key}/base")
                metadata = replace(metadata, revision=replaced.revision + 1)
            tsert.put_details(key, str(metadata.revision), frame.segments, frame.envelope)
            stored = self._record(tsert, path, key, metadata, frame.segments, replaced)
        rolled_from = self._files[-1].path if is_new and self._files else None
        return stored._replace(
            outcome="revised" if earlier else "ingested", rolled_from=rolled_from
        )

    def _write_frame(self, tsert: TsertFile, path: str) -> WrittenFrame:
        header, settings = self._recording.header, self._placement.station.channels
        with (
            closing(self._recording.stream()) as stream,
            FrameWriter(
                tsert.h5.create_group(path),
                [channel.name for channel in header.channels],
                dtype=self._dtype(),
                received_dtype=header.dtype,
                rate=header.rate,
                rows_estimate=header.rows_estimate,
                check_disk=tsert.check_disk,
                clip_volts={name: channel.clip_volts for name, channel in settings.items()},
            ) as writer,
        ):
            for item in stream:
                if isinstance(item, Samples):
                    writer.add(item.channel, item.values)
                else:
                    writer.end_segment(item.stamp_ns, item.start_ns + self._placement.offset_ns)
            return writer.finish()

    def _require_new(self, metadata: TimestepMetadata) -> None:
        for known in self._same_stamp:
            if known.entry.content == metadata.content_sha256:
                raise _KnownSamples(known)

    def _require_other_samples(
        self, earlier: Located, old: TimestepMetadata, new: TimestepMetadata
    ) -> None:
        if new.samples_sha256 == old.samples_sha256:
            raise _KnownSamples(earlier, new if new.header_rank >= old.header_rank else None)
        if new.partial and new.base.rows <= old.base.rows and not old.partial:
            raise BadDataError(
                f"the archive has this recording whole, with {old.base.rows} samples",
                "Remove the unfinished file from the inbox.",
            )

    def _replace_header(self, earlier: Located, metadata: TimestepMetadata) -> Stored:
        """The same samples under another header. They are not stored again."""
        path, entry = earlier.file.path, earlier.entry
        with self._catalogue.writing(path, self._reader_wait, self._tick) as tsert:
            old, frame = tsert.frame(entry.key, entry.revision, "base")
            metadata = replace(metadata, base=old.base, revision=old.revision)
            segments = tsert.segments(frame)
            is_correction = metadata.header_rank == old.header_rank
            if is_correction:
                _supersede(tsert, entry.key, old)
                superseded = tsert.h5[f"ERT_DATA/{entry.key}/superseded_{old.revision}"]
                share_frame(tsert.h5, f"ERT_DATA/{entry.key}/base", superseded)
                metadata = replace(metadata, revision=old.revision + 1)
                tsert.put_details(
                    entry.key, str(metadata.revision), segments, tsert.envelope(frame)
                )
            else:
                metadata = replace(metadata, earlier_headers=(*old.earlier_headers, old.header))
            stored = self._record(tsert, path, entry.key, metadata, segments, old)
        return stored._replace(outcome="revised" if is_correction else "duplicate")

    def _record(
        self,
        tsert: TsertFile,
        path: Path,
        key: int,
        metadata: TimestepMetadata,
        segments: NDArray[np.void],
        replaced: TimestepMetadata | None,
    ) -> Stored:
        spans = sorted(segment_spans(segments, metadata.base.rate))
        extent = spans[0].start_ns, max(span.end_ns for span in spans)
        metadata = supplement_in(tsert, metadata, self._calibrations)
        metadata = replace(metadata, gap_before_seconds=self._gap_before(extent[0]))
        wanted = {**pipelines_of(replaced), **self._config.versions}
        metadata, failed = derive_versions(tsert, key, metadata, wanted, self._tick)
        for outdated in failed:
            tsert.remove_version(key, outdated)
        entry = tsert.record_timestep(timestep_entry(key, metadata, *extent), metadata)
        update_site(tsert, metadata, self._placement.station)
        return Stored(
            "ingested", path, entry, metadata, spans, replaced=replaced, failed_versions=failed
        )

    def _gap_before(self, first_ns: int) -> float | None:
        latest_end = 0
        for file in self._files:
            ends = file.manifest.column("end_ns")[file.manifest.column("first_ns") < first_ns]
            latest_end = int(ends.max(initial=latest_end))
        return (first_ns - latest_end) / SECOND if latest_end else None


def with_details(duplicate: Stored) -> Stored:
    """With the metadata and spans that the first storing would have given."""
    with snapshot(duplicate.path) as tsert:
        metadata, frame = tsert.frame(duplicate.entry.key, duplicate.entry.revision, "base")
        spans = sorted(segment_spans(tsert.segments(frame), frame.info.rate))
    return duplicate._replace(metadata=metadata, spans=spans)


def _require_same_instrument(stored: Entry, header: Header) -> None:
    if stored.instrument != short_hash(printable(header.instrument)):
        raise BadDataError(
            f"another instrument than {quoted(header.instrument)} has a timestep with this "
            "station, rate and start",
            "Give each instrument a station of its own, by its folder or in the configuration.",
        )


def _duplicate_of(known: Located) -> Stored:
    # Whoever stored it may have died just short of this, and the caller now relies on it.
    sync_folder(known.file.path.parent)
    outdated = known.file.manifest.timestep(known.entry.key).revision > known.entry.revision
    return Stored("duplicate", known.file.path, known.entry, is_superseded=outdated)


def _supersede(tsert: TsertFile, key: int, old: TimestepMetadata) -> None:
    name = f"ERT_DATA/{key}/superseded_{old.revision}"
    tsert.h5.move(f"ERT_DATA/{key}/base", name)
    tsert.h5[name].attrs["metadata"] = to_json(old).decode()
