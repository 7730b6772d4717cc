"""Streams samples into one frame, hashing, measuring and compressing them on helper threads."""

import hashlib
import threading
from array import array
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, Self

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ingestd.archive.layout import SEGMENT, Checksums, ChunkEncoder, FrameInfo, frames, shuffle
from ingestd.clock import sample_times
from ingestd.helper_threads import JobQueue
from ingestd.model import Tick, Values, sha256_hex
from ingestd.signal import Quality, QualityMeter

_TIME = np.dtype("<i8")
_FEWEST_CHUNK_ROWS = 1 << 8
_MOST_CHUNK_ROWS = 1 << 17
_ROWS_WORTH_THREADS = 1 << 14


class WrittenFrame(NamedTuple):
    info: FrameInfo
    segments: NDArray[np.void]
    envelope: NDArray[np.float64]
    """Chunks by columns by (lowest, highest)."""
    quality: dict[str, Quality]
    received_sha256: dict[str, str]
    """By channel, of the values as they came: before any rounding to the frame's type."""


class _Column:
    """Collects values into whole chunks, and hands each to `emit` with its first row."""

    def __init__(
        self,
        dtype: str,
        chunk_rows: int,
        place: tuple[int, ...],
        meter: QualityMeter | None,
        emit: Callable[["_Column", NDArray[Any], int, int], None],
    ) -> None:
        self.place, self.meter, self._emit = place, meter, emit
        self.rows = self.padded = self._filled = 0
        self.hash, self.unrounded_hash = hashlib.sha256(), hashlib.sha256()
        self.encoder = ChunkEncoder()
        self.in_order = JobQueue(depth=3)
        self._chunk = np.empty(chunk_rows, np.dtype(dtype).newbyteorder("<"))

    def add(self, values: NDArray[Any]) -> None:
        while len(values):
            count = min(len(values), len(self._chunk) - self._filled)
            self._chunk[self._filled : self._filled + count] = values[:count]
            values = values[count:]
            self._filled += count
            self.rows += count
            if self._filled == len(self._chunk):
                self.flush()

    def pad_to(self, rows: int) -> None:
        if rows > self.rows:
            self.padded += rows - self.rows
            self.add(np.broadcast_to(np.nan, rows - self.rows))

    def flush(self) -> None:
        if self._filled:
            self._chunk[self._filled :] = 0
            self._emit(self, self._chunk, self.rows - self._filled, self._filled)
            self._chunk, self._filled = np.empty_like(self._chunk), 0


def _add_times(index: _Column, start_ns: int, rate: Fraction, rows: int) -> None:
    for first in range(0, rows, _MOST_CHUNK_ROWS):
        index.add(sample_times(start_ns, rate, first, min(_MOST_CHUNK_ROWS, rows - first)))


def write_times_anew(
    group: Any, info: FrameInfo, segments: NDArray[np.void], tick: Tick
) -> FrameInfo:
    """Give a frame the times of these segments. Its samples are not touched."""
    dataset = frames.create_packed(group, "_times", _TIME, (info.chunk_rows,))
    dataset.set_extent((info.rows,))

    def emit(column: _Column, chunk: NDArray[Any], first_row: int, rows: int) -> None:
        tick(0)
        column.hash.update(chunk[:rows].data)
        encoded = column.encoder.encode(shuffle(chunk), full=rows == info.chunk_rows)
        dataset.write_direct_chunk((first_row,), encoded)

    index = _Column("int64", info.chunk_rows, (), None, emit)
    for _, rows, start_ns, _ in segments.tolist():
        _add_times(index, start_ns, info.rate, rows)
    index.flush()
    del group["axis1"]
    group.move("_times", "axis1")
    frames.label_index(group, frames.TIME)
    checksums = replace(
        info.checksums, index=index.hash.hexdigest(), segments=sha256_hex(segments.tobytes())
    )
    return replace(info, checksums=checksums)


class FrameWriter:
    """Use as a context manager, so that no helper outlives the file after an error."""

    def __init__(
        self,
        group: Any,
        names: Sequence[str],
        *,
        dtype: str,
        received_dtype: str,
        rate: Fraction,
        rows_estimate: int,
        check_disk: Callable[[], None],
        clip_volts: Mapping[str, float | None] | None = None,
    ) -> None:
        self._group, self._dtype, self._rate = group, dtype, rate
        self._received_dtype = received_dtype
        self._check_disk, self._clip_volts = check_disk, clip_volts or {}
        rows = min(_MOST_CHUNK_ROWS, max(_FEWEST_CHUNK_ROWS, 1 << rows_estimate.bit_length()))
        self._chunk_rows = rows
        self._times = frames.create_packed(group, "axis1", _TIME, (rows,))
        self._stored_dtype = np.dtype(dtype).newbyteorder("<")
        self._values = frames.create_packed(group, "block0_values", self._stored_dtype, (rows, 1))
        self._shapes: dict[int, tuple[int, ...]] = {1: (0,), 2: (0, 0)}
        self._resizing = threading.Lock()
        self._index = _Column("int64", rows, (), None, self._emit)
        self._columns: dict[str, _Column] = {}
        self._segments = array("q")
        for name in names:
            self._column(name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        for queue in self._queues():
            queue.abandon()
        # The columns refer back to the writer, and their buffers should not wait for the collector.
        del self._columns, self._index

    def _queues(self) -> list[JobQueue]:
        columns = (self._index, *self._columns.values())
        return [column.in_order for column in columns]

    def _column(self, name: str) -> _Column:
        if name not in self._columns:
            meter = QualityMeter(self._clip_volts.get(name))
            place = (len(self._columns),)
            self._columns[name] = _Column(
                self._received_dtype, self._chunk_rows, place, meter, self._emit
            )
            self._columns[name].pad_to(self._index.rows)
        return self._columns[name]

    def _emit(self, column: _Column, chunk: NDArray[Any], first_row: int, rows: int) -> None:
        self._check_disk()
        if column.place and self._received_dtype != self._dtype:
            column.unrounded_hash.update(chunk[:rows].data)
            chunk = chunk.astype(self._stored_dtype)
        # A helper waits for the GIL after each call, so it gets the few long ones. The many short
        # ones stay here, where the chunk is also still in the cache.
        if column.meter:
            column.meter.add(chunk[:rows])
        planes = shuffle(chunk)
        if self._chunk_rows < _ROWS_WORTH_THREADS:
            self._write(column, chunk[:rows], planes, first_row)
        else:
            column.in_order.submit(self._write, column, chunk[:rows], planes, first_row)

    def _write(
        self, column: _Column, values: NDArray[Any], planes: NDArray[np.uint8], first_row: int
    ) -> None:
        column.hash.update(values.data)
        rows = len(values)
        encoded = column.encoder.encode(planes, full=rows == self._chunk_rows)
        dataset = self._values if column.place else self._times
        reach = (first_row + rows, *(number + 1 for number in column.place))
        with self._resizing:
            # Only ever growing matters: shrinking would make HDF5 rewrite the last chunks.
            shape = tuple(map(max, reach, self._shapes[len(reach)]))
            if shape != self._shapes[len(reach)]:
                dataset.set_extent(shape)
                self._shapes[len(reach)] = shape
            dataset.write_direct_chunk((first_row, *column.place), encoded)

    def add(self, channel: str, values: Values) -> None:
        self._column(channel).add(values)

    def end_segment(self, stamp_ns: int, start_ns: int, rows: int = 0) -> None:
        """Give times to the next `rows` rows, by default to all. Short channels get NaN."""
        first_row = self._index.rows
        end = first_row + rows if rows else max(column.rows for column in self._columns.values())
        for column in self._columns.values():
            column.pad_to(end)
        self._segments.extend((first_row, end - first_row, start_ns, stamp_ns))
        _add_times(self._index, start_ns, self._rate, end - first_row)

    def finish(self) -> WrittenFrame:
        if not self._segments:
            raise ValueError("no sample is left")
        for column in (self._index, *self._columns.values()):
            column.flush()
        for queue in self._queues():
            queue.finish()
        self._check_disk()
        frames.label_frame(self._group, list(self._columns), frames.TIME)
        meters = {name: column.meter for name, column in self._columns.items() if column.meter}
        segments = np.array(self._segments, "<i8").view(SEGMENT)
        envelope = np.stack([np.array(meter.envelope, "<f8") for meter in meters.values()], axis=1)
        info = FrameInfo(
            rows=self._index.rows,
            columns=tuple(self._columns),
            dtype=self._dtype,
            exact_rate=str(self._rate),
            chunk_rows=self._chunk_rows,
            segments=len(segments),
            checksums=Checksums(
                channels={name: column.hash.hexdigest() for name, column in self._columns.items()},
                index=self._index.hash.hexdigest(),
                segments=sha256_hex(segments.tobytes()),
                envelope=sha256_hex(envelope.tobytes()),
                recorded_segments=sha256_hex(
                    segments["samples"].tobytes() + segments["stamp_ns"].tobytes()
                ),
            ),
        )
        quality = {name: meters[name].finish(self._columns[name].padded) for name in meters}
        received = info.checksums.channels
        if self._received_dtype != self._dtype:
            received = {name: c.unrounded_hash.hexdigest() for name, c in self._columns.items()}
        return WrittenFrame(info, segments, envelope, quality, received)
