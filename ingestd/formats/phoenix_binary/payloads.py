"""Where a file's samples lie, in its bytes and in time; and their volts."""

import struct
from collections.abc import Iterator
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.errors import IncompleteError, LimitError
from ingestd.formats.parsing import BLOCK_BYTES, WAIT, Reader, limits
from ingestd.formats.phoenix_binary.file_header import FRAME_BYTES, HEADER_BYTES, FileHeader
from ingestd.model import Values

RATES = {
    ".td_30": 30,
    ".td_150": 150,
    ".td_2400": 2400,
    ".td_24k": 24_000,
    ".td_96k": 96_000,
    ".bin": None,
}
CONTINUOUS = (".td_30", ".td_150")
_BURST_HEAD = struct.Struct("<II24x")
_FRAME_SAMPLES = 20
_COUNTER_STEPS = 1 << 28
_VOLTS_A_COUNT = 5 / (1 << 23)
_MOST_RUNS = 20_000
_MOST_FRAMES = 1 << 21
_FARTHEST_SECONDS = 7200


class Run(NamedTuple):
    """Samples without a gap. `first` counts sample periods from stamp 0."""

    first: int
    samples: int
    offset: int

    @property
    def stop(self) -> int:
        return self.first + self.samples


class Payload(Struct):
    runs: list[Run] = []
    is_full: bool = False
    ends_on_a_burst: bool = False
    """Then only the schedule can tell whether it is full."""
    has_unread_bytes: bool = False
    saturated_frames: int | None = None
    notes: list[str] = []

    def holds_every_burst(self, header: FileHeader, period_seconds: float | None) -> bool:
        if not self.ends_on_a_burst or not self.runs:
            return False
        steps = [after.first - run.first for run, after in pairwise(self.runs)]
        known = [
            *(steps if steps[1:] else ()),
            *filter(None, [(period_seconds or 0) * header.rate]),
        ]
        next_due = self.runs[-1].first + max(min(known, default=0), self.runs[-1].samples)
        return next_due >= (header.first_stamp + header.file_seconds) * header.rate


def survey(reader: Reader, header: FileHeader, suffix: str, size: int) -> Payload:
    """`reader` stands after the header, and `size` bytes of the file can be used."""
    if header.is_native:
        return _frames(reader, header, (size - HEADER_BYTES) // FRAME_BYTES)
    if suffix not in CONTINUOUS:
        return _bursts(reader, header, size)
    settling = header.number == 1  # the filters take the recording's first second
    samples, due = (size - HEADER_BYTES) // 4, (header.file_seconds - settling) * header.rate
    run = Run((header.first_stamp + settling) * header.rate, samples, HEADER_BYTES)
    if samples > _FARTHEST_SECONDS * header.rate:
        raise LimitError(f"the file has over {_FARTHEST_SECONDS} s of samples", limits.REMEDY)
    notes = [f"its file has {samples - due} samples more than are due"] if samples > due else []
    return Payload([run] if samples else [], samples >= due, notes=notes)


def _bursts(reader: Reader, header: FileHeader, size: int) -> Payload:
    payload, found, offset = Payload(), list[Run](), HEADER_BYTES
    while offset + _BURST_HEAD.size <= size:
        reader.skip_to(offset)
        stamp, count = _BURST_HEAD.unpack(_exactly(reader, _BURST_HEAD.size))
        if not stamp or count > _FARTHEST_SECONDS * header.rate:
            payload.has_unread_bytes = True
            payload.notes.append(f"its file is damaged at byte {offset}, and not read past that")
            break
        if len(found) >= _MOST_RUNS:
            raise LimitError(f"the file has over {_MOST_RUNS} bursts", limits.REMEDY)
        offset += _BURST_HEAD.size
        found.append(Run(stamp * header.rate, min(count, (size - offset) // 4), offset))
        if found[-1].samples < count:
            payload.notes.append(
                f"its last burst is cut, at {found[-1].samples} of {count} samples"
            )
        offset += 4 * count
    payload.ends_on_a_burst = offset == size
    found = [run for run in found if run.samples]
    middle = median_low(run.first for run in found) if found else 0
    for run in found:
        is_near = abs(run.first - middle) <= _FARTHEST_SECONDS * header.rate
        if is_near and (not payload.runs or run.first >= payload.runs[-1].stop):
            payload.runs.append(run)
    if left_out := len(found) - len(payload.runs):
        payload.has_unread_bytes = True
        payload.notes.append(f"{left_out} bursts have stamps out of order, and are not stored")
    return payload


def _frames(reader: Reader, header: FileHeader, count: int) -> Payload:
    if count > _MOST_FRAMES:
        raise LimitError(f"the file has over {_MOST_FRAMES} frames", limits.REMEDY)
    if not count:
        return Payload()
    step = BLOCK_BYTES // FRAME_BYTES
    blocks = (_exactly(reader, min(step, count - n) * FRAME_BYTES) for n in range(0, count, step))
    footers = np.concatenate(
        [np.frombuffer(each, "<u4")[15::16].astype(np.int64) for each in blocks]
    )
    due = header.file_seconds * header.rate // _FRAME_SAMPLES
    # A frame's count, less its place in the file. That only rises, by the frames that are lost.
    shifts = (footers - np.arange(count)) % _COUNTER_STEPS
    usual = int(np.partition(shifts, count // 2)[count // 2])
    shifts = (shifts - usual + _COUNTER_STEPS // 2) % _COUNTER_STEPS - _COUNTER_STEPS // 2
    kept = np.flatnonzero(_in_order(shifts, _FARTHEST_SECONDS * header.rate // _FRAME_SAMPLES))
    numbers = usual + shifts[kept] + kept
    numbers += _wraps(header, int(numbers[0]), due) * _COUNTER_STEPS
    starts = np.flatnonzero((np.diff(numbers, prepend=-2) != 1) | (np.diff(kept, prepend=-2) != 1))
    if len(starts) > _MOST_RUNS:
        raise LimitError(f"the file's frames have over {_MOST_RUNS} breaks", limits.REMEDY)
    runs = [
        Run(
            header.start * header.rate + int(numbers[at]) * _FRAME_SAMPLES,
            int(length) * _FRAME_SAMPLES,
            HEADER_BYTES + int(kept[at]) * FRAME_BYTES,
        )
        for at, length in zip(starts, np.diff(starts, append=len(kept)), strict=True)
    ]
    payload = Payload(runs, count >= due or numbers[-1] + 1 == header.number * due)
    payload.saturated_frames = int(np.count_nonzero(footers[kept] >> 28 & 7))
    if lost := int(numbers[-1] - numbers[0]) + 1 - len(kept):
        payload.notes.append(f"{lost} frames of {_FRAME_SAMPLES} samples were lost")
    if len(kept) < count:
        payload.has_unread_bytes = True
        payload.notes.append(f"{count - len(kept)} frames are out of order, and are not stored")
    return payload


def _in_order(shifts: NDArray[np.int64], reach: int) -> NDArray[np.bool_]:
    """A frame that agrees with a neighbour is trusted. Any other must lie between trusted ones."""
    agrees = shifts[1:] == shifts[:-1]
    is_near = np.abs(shifts) <= reach
    trusted = (np.append(agrees, False) | np.append(False, agrees)) & is_near
    if not trusted.any():
        trusted[np.flatnonzero(shifts == 0)[0]] = True
    trusted &= shifts == np.maximum.accumulate(np.where(trusted, shifts, -reach))
    lowest, highest = shifts[trusted][[0, -1]]
    floor = np.maximum.accumulate(np.where(trusted, shifts, lowest))
    ceiling = np.minimum.accumulate(np.where(trusted, shifts, highest)[::-1])[::-1]
    fits = (floor <= shifts) & (shifts <= ceiling)
    fits &= shifts == np.maximum.accumulate(np.where(fits, shifts, lowest))
    return np.asarray(fits)


def _wraps(header: FileHeader, first: int, due: int) -> int:
    """To add to the first frame's count. The header's may include a wrap within the file."""
    counted = header.counter_wraps - first // _COUNTER_STEPS
    one_less = first + (counted - 1) * _COUNTER_STEPS
    is_ahead = (
        first % _COUNTER_STEPS >= _COUNTER_STEPS - due
        and 0 <= one_less - header.sequence * due < due
    )
    return counted - is_ahead


def volts(reader: Reader, header: FileHeader, run: Run) -> Iterator[Values]:
    size, each = (FRAME_BYTES, _FRAME_SAMPLES) if header.is_native else (4, 1)
    reader.skip_to(run.offset)
    for done in range(0, total := run.samples // each * size, BLOCK_BYTES):
        block = _exactly(reader, min(BLOCK_BYTES, total - done))
        yield (
            _counts(block) * (_VOLTS_A_COUNT / header.gain)
            if header.is_native
            else np.frombuffer(block, "<f4")
        )


def _counts(frames: bytes) -> NDArray[np.int32]:
    # Each sample's three bytes are read with the byte after them, which the shift drops.
    shape = len(frames) // FRAME_BYTES, _FRAME_SAMPLES
    words = np.ndarray(shape, ">i4", frames, strides=(FRAME_BYTES, 3))
    return np.asarray(words >> 8, np.int32).ravel()


def _exactly(reader: Reader, size: int) -> bytes:
    if len(data := reader.read_fully(size)) < size:
        raise IncompleteError("the file ends inside its samples", WAIT)
    return data
