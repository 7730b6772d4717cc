"""Phoenix `*.ts.json`: time series exported by EMpower."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from msgspec import Struct

from ingestd.clock import SECOND, offset_ns
from ingestd.errors import BadDataError, IncompleteError, LimitError
from ingestd.formats.parsing import (
    BLOCK_BYTES,
    JsonStream,
    Reader,
    Recording,
    Salvage,
    Source,
    Stream,
    fields,
    leap_seconds,
    limits,
    open_source,
)
from ingestd.formats.phoenix.ts_json_header import CHANNEL_TAG, PhoenixFields, calibration_needs
from ingestd.model import Header, Samples, SegmentEnd, Tick, no_tick
from ingestd.text import quoted

FORMAT = "phoenix"
_BYTES_PER_SAMPLE = 12


class _Block(Struct):
    """One object of the `data` array, filled in as it is read."""

    number: int
    counts: dict[str, int] = {}
    extras: dict[str, Any] = {}
    stamp_ns: int | None = None

    def rows(self) -> int:
        return max(self.counts.values(), default=0)


class PhoenixRecording(Recording):
    def __init__(
        self,
        data: Source,
        tick: Tick = no_tick,
        salvage: Salvage = None,
        block_bytes: int = BLOCK_BYTES,
    ) -> None:
        super().__init__((data,), tick)
        self._block_bytes = block_bytes
        self._leaps = leap_seconds.current_table()
        self._original: dict[str, Any] = {}
        self._open_block: _Block | None = None
        self._whole_blocks = 0
        self._extents: list[tuple[int, int]] = []
        with open_source(data, tick) as reader:
            self.size = reader.size_estimate
            first = self._survey(reader, salvage)
            assert first.stamp_ns is not None
            self._first_stamp_ns = first.stamp_ns
            self._tags = sorted(tag for tag, count in first.counts.items() if count)
            self.header = self._interpret()

    def _fields(self) -> PhoenixFields:
        return PhoenixFields(self._original, self.sources[0].name, self.note)

    def _survey(self, reader: Reader, salvage: Salvage) -> _Block:
        """Find the header and the first block with samples, parsing no sample.

        A file that may be unfinished, or has header fields after its data, is walked to its end.
        """
        looks_closed = not reader.is_plain or reader.tail(64).rstrip().endswith((b"}", b"}\0"))
        first = None
        try:
            for block in self._walk(reader, parse=False):
                assert isinstance(block, _Block)
                self._whole_blocks = block.number
                first = first or (block if block.rows() else None)
                if first and looks_closed and not salvage and self._fields().has_all_that_matter():
                    break
        except IncompleteError as cut:
            first = first or (self._rescue_only_block() if salvage else None)
            if not salvage or not first:
                raise
            self.partial = True
            self.note(f"only part of the recording is stored: {cut.reason} at {cut.place}")
        if not first:
            raise BadDataError("the file holds no samples", "Export the recording again.")
        return first

    def _rescue_only_block(self) -> _Block | None:
        """A continuous export is one block, whose stamp comes last and is the first thing lost."""
        block = self._open_block
        if not block or not block.rows():
            return None
        if block.stamp_ns is None:
            key, start = self._fields().first_stamp()
            if start is None:
                return None
            block.stamp_ns = fields.instant_ns(start, key)
            self.note(f"the block's time_stamp was lost; the header's {key} is used for it")
        self._whole_blocks = 0
        return block

    def _interpret(self) -> Header:
        header = self._meaning = self._fields()
        fields.require_volts(header.get("data_units"), "data_units")
        header.check_kind()
        recording = header.recording()
        receiver = recording.partition("_")[0]
        channels = header.channels(self._tags)
        return Header(
            format=FORMAT,
            instrument=receiver,
            rate=header.rate(),
            stamp_ns=self._first_stamp_ns,
            start_ns=self._leaps.to_utc_ns(self._first_stamp_ns),
            time_scale="GPS",
            channels=channels,
            position=header.position(),
            needs=calibration_needs(receiver, channels),
            original=dict(self._original),
            dtype="float64",
            rows_estimate=self.size // (_BYTES_PER_SAMPLE * len(channels)),
            recording=recording,
            may_burst=True,
        )

    def _walk(self, reader: Reader, *, parse: bool) -> Iterator[Samples | _Block]:
        stream = JsonStream(reader.read, budget=limits.HEADER_BYTES, block_bytes=self._block_bytes)
        try:
            for key in stream.members():
                if key.lower() != "data":
                    self._original[key] = stream.value()
                    continue
                header_budget = stream.budget
                for number, _ in enumerate(stream.items(), start=1):
                    if number > limits.SEGMENTS:
                        raise LimitError(f"more than {limits.SEGMENTS} blocks", limits.REMEDY)
                    stream.budget = limits.TOKEN_BYTES
                    self._open_block = _Block(number)
                    yield from _read_block(stream, self._open_block, parse=parse)
                    yield self._open_block
                stream.budget, stream.context = header_budget, ""
            stream.finish()
        except BadDataError as error:
            error.place = error.place or stream.place()
            raise

    def stream(self) -> Stream:
        with open_source(self.sources[0], self.tick, hashed=True) as reader:
            try:
                yield from self._segments(reader)
            except IncompleteError:
                has_samples = self._open_block and self._open_block.rows()
                if not self.partial or self._whole_blocks or not has_samples:
                    raise
                yield SegmentEnd(self._first_stamp_ns, self.header.start_ns)
            self.checksums = (reader.finish(cut_short=self.partial),)
            self.header = self._interpret()
            if not self.partial:
                self._check_extent()

    def _check_extent(self) -> None:
        starts, ends = zip(*sorted(self._extents), strict=True)
        steps = sorted(after - before for before, after in pairwise(starts))
        usual_step_ns = steps[len(steps) // 2] if steps else 0
        self._meaning.check_extent(len(self._tags), starts[0], max(ends), usual_step_ns)

    def _segments(self, reader: Reader) -> Stream:
        lengths: list[int] = []
        extras: list[dict[str, Any]] = []
        latest_extras: dict[str, Any] = {}
        extras_size, self._extents = 0, []
        for item in self._walk(reader, parse=True):
            if isinstance(item, Samples):
                yield item
                continue
            self._check_block(item, after_others=bool(lengths))
            if item.extras != latest_extras:
                latest_extras = item.extras
                extras.append({"from_block": item.number, "fields": item.extras})
                if (extras_size := extras_size + len(str(extras[-1]))) > limits.HEADER_BYTES:
                    raise LimitError("the blocks carry too many extra fields", limits.REMEDY)
                self._original["data"] = extras
            if item.rows():
                assert item.stamp_ns is not None
                lengths.append(item.rows())
                end_ns = item.stamp_ns + offset_ns(item.rows(), self.header.rate)
                fields.checked_instant(end_ns, f"the end of block {item.number}")
                self._extents.append((item.stamp_ns, end_ns))
                yield SegmentEnd(item.stamp_ns, self._leaps.to_utc_ns(item.stamp_ns))
                last = item
            if self.partial and item.number == self._whole_blocks:
                return
        bursts = len(lengths) > 1 and self.header.rate > 150
        if bursts and lengths[-1] < lengths[-2] and last.stamp_ns is not None:
            self._note_short_end(lengths, last.stamp_ns)

    def _note_short_end(self, lengths: list[int], last_stamp_ns: int) -> None:
        # Gap-free data cut into blocks end on a short one as a matter of course.
        gap_free_ns = self._first_stamp_ns + offset_ns(sum(lengths[:-1]), self.header.rate)
        if last_stamp_ns - gap_free_ns > SECOND / self.header.rate:
            self.note(f"the last burst has {lengths[-1]} samples, the one before {lengths[-2]}")

    def _check_block(self, block: _Block, *, after_others: bool) -> None:
        try:
            self._meaning.check_block_fields(block.extras, self.header.rate)
        except BadDataError as error:
            error.place = f"block {block.number}"
            raise
        if block.stamp_ns is not None:
            self._meaning.check_stamp(block.stamp_ns)
        if not block.rows():
            self.note(f"block {block.number} has no samples")
            return
        for tag in sorted(block.counts):
            if tag not in self._tags and block.counts[tag]:
                self._tags.append(tag)
                if after_others:
                    self.note(f"{tag} first appears in block {block.number}; before, it is NaN")
        for tag in sorted({*self._tags, *block.counts}):
            if (count := block.counts.get(tag, 0)) < block.rows():
                self.note(
                    f"{tag} has {count} of {block.rows()} samples in block {block.number}; "
                    "they are placed from the block's start, and the rest is NaN"
                )


def _read_block(stream: JsonStream, block: _Block, *, parse: bool) -> Iterator[Samples]:
    """Without `parse`, counts only tell empty channels from others."""
    stream.context = f"block {block.number}"
    for key in stream.members():
        tag = key.upper()
        if tag == "TIME_STAMP":
            # A float would round a stamp that has nanoseconds.
            stamp = stream.value() if stream.peek() == b'"' else stream.word().decode("latin-1")
            block.stamp_ns = fields.instant_ns(stamp, "time_stamp")
        elif CHANNEL_TAG.fullmatch(tag) and tag not in block.counts:
            stream.context = f"block {block.number}, channel {tag}"
            yield from _read_channel(stream, block, tag, parse=parse)
            stream.context = f"block {block.number}"
        elif stream.peek() in (b"[", b"{"):
            raise BadDataError(
                f"{quoted(key)} holds data, but is repeated or is none of E1-E5 and H1-H6",
                "Export the recording again.",
            )
        else:
            block.extras[key] = stream.value()
    if block.stamp_ns is None and block.rows():
        raise BadDataError("the block has no time_stamp", "Export the recording again.")


def _read_channel(stream: JsonStream, block: _Block, tag: str, *, parse: bool) -> Iterator[Samples]:
    block.counts[tag] = 0
    if stream.peek() == b"n" and stream.value() is None:
        return
    if not parse:
        block.counts[tag] = 1  # stands if the array is cut
        block.counts[tag] = int(stream.skip_numbers())
        return
    for values in stream.numbers():
        block.counts[tag] += len(values)
        yield Samples(tag, values)
