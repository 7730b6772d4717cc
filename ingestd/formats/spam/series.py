"""A SPAM recording: a `.RAW` read through its `.XTR` or `.XTRX`."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from ingestd.clock import offset_ns
from ingestd.errors import BadDataError, IncompleteError
from ingestd.formats.parsing import (
    BLOCK_BYTES,
    WAIT,
    Reader,
    Recording,
    Salvage,
    Source,
    Stream,
    blaming,
    fields,
    open_source,
)
from ingestd.formats.spam.header import calibration_needs, describe_channels
from ingestd.formats.spam.pairing import NAMED_SITE, disagreements, read_header, require_same_start
from ingestd.formats.spam.raw import Event, RawLayout, read_layout
from ingestd.model import Channel, Header, Samples, SegmentEnd, Tick, no_tick
from ingestd.text import quoted

FORMAT = "spam"
_FEWEST_TELLING_ZEROS = 16
_MOST_EVENT_HEADERS = 1000


class SpamRecording(Recording):
    def __init__(
        self,
        data: Source,
        headers: tuple[Source, ...],
        tick: Tick = no_tick,
        salvage: Salvage = None,
        block_bytes: int = 2 * BLOCK_BYTES,
    ) -> None:
        with blaming(headers[0]):
            self._spam, self._headers, differences = read_header(headers)
            super().__init__((data, *self._headers), tick)
            self.disagreements = differences
            self._channels = describe_channels(self._spam.columns)
        self._block_bytes = block_bytes
        with open_source(data, tick) as reader:
            self.size, self._layout = reader.size_estimate, read_layout(reader)
        with open_source(data, tick) as reader:
            self._events = self._whole_events(self._layout, *reader.extent(), salvage)
            self._add_undescribed_columns()
            self._compare_with_header(salvage)
            self.header = self._interpret()
            for event in self._events:
                end_ns = self._start_ns(event) + offset_ns(event.rows, self._spam.rate)
                fields.checked_instant(self._start_ns(event), "an event's start")
                fields.checked_instant(end_ns, "an event's end")

    def _whole_events(
        self, layout: RawLayout, size: int, filled: int, salvage: Salvage
    ) -> list[Event]:
        events, stated = list(layout.events), self._spam.stated_rows()
        last, record = events[-1], layout.record_bytes
        if len(events) == 1 and not layout.cut and stated is not None and stated != last.rows:
            # A logger that lost power may not have updated the RAW's own count.
            has_more = last.data_offset + (last.rows + 1) * record <= size
            if stated > last.rows and (has_more or not last.rows) and last.data_offset > 0:
                events = [replace(last, rows=stated)]
            self.note(
                f"the header's times give {stated} samples and the RAW's count is {last.rows}; "
                f"{events[0].rows} are read"
            )
        elif not last.rows and last.data_offset > last.header_offset and salvage:
            events[-1] = replace(last, rows=max(0, size - last.data_offset) // record)
            self.partial = True
            self.note("the RAW was never closed; its size gives the number of samples")
        end = max(event.data_offset + event.rows * record for event in events)
        cut = layout.cut
        zero_filled = min(end, size) - filled >= max(record, _FEWEST_TELLING_ZEROS)
        usable = filled if zero_filled and salvage != "keep_zeros" else size
        if usable < end:
            state = "ends" if usable == size else "is still zero-filled"
            cut = IncompleteError(f"the file {state} after {usable} of {end} bytes", WAIT)
        elif not cut and filled >= end + record:
            self.leaves_bytes_unread = True
            self.note(f"{size - end} bytes after the last event belong to none and are not stored")
        whole = [
            replace(event, rows=rows)
            for event in events
            if (rows := min(event.rows, (usable - event.data_offset) // record)) > 0
        ]
        if cut and not (salvage and whole):
            raise cut
        if not whole:
            raise IncompleteError("the RAW's header counts no samples yet", WAIT)
        if cut:
            self.partial = True
            self.note(f"only part of the recording is stored: {cut.reason}")
        return whole

    def _add_undescribed_columns(self) -> None:
        if max(self._channels) > self._layout.columns:
            raise BadDataError(
                f"the header describes column {max(self._channels)}, "
                f"and the RAW has {self._layout.columns}",
                "Deliver the header that belongs to this RAW.",
            )
        for number in range(1, self._layout.columns + 1):
            if number not in self._channels:
                name = f"column_{number}"
                while any(channel.name == name for channel in self._channels.values()):
                    name += "_"
                self._channels[number] = Channel(name=name, kind="other", assumed=("unit",))
                self.note(f"the header does not describe column {number}; it is stored as {name}")

    def _compare_with_header(self, salvage: Salvage) -> None:
        first = self._layout.events[0]
        if not salvage:
            require_same_start(self._spam, first)
        if any(abs(event.sampling_value) != abs(first.sampling_value) for event in self._events):
            raise BadDataError("the events differ in sample rate", "Deliver one file a rate.")
        for note in self._spam.notes:
            self.note(note)
        for note in disagreements(self._spam, first, self.sources[0].name):
            self.note(f"{note}; the header is believed")

    def _start_ns(self, event: Event) -> int:
        return self._spam.start_ns + event.start_ns - self._layout.events[0].start_ns

    def _interpret(self) -> Header:
        named_site = NAMED_SITE.match(self.sources[0].name)
        site = self._spam.site or (named_site[1] if named_site else "")
        if not site:
            raise BadDataError("neither the header nor the name gives a site", fields.MEND)
        if len({column.site for column in self._spam.columns}) > 1:
            self.note(f"the header has several sites; all channels are stored under {quoted(site)}")
        channels = tuple(channel for _, channel in sorted(self._channels.items()))
        raw_headers = [event.text for event in self._layout.events[:_MOST_EVENT_HEADERS]]
        return Header(
            format=FORMAT,
            instrument=site,
            rate=self._spam.rate,
            stamp_ns=self._start_ns(self._events[0]),
            start_ns=self._start_ns(self._events[0]),
            time_scale="UTC",
            channels=channels,
            position=self._spam.position,
            needs=calibration_needs(channels),
            original={**self._spam.original, "raw": [self._layout.general_text, *raw_headers]},
            dtype="float32",
            rows_estimate=sum(event.rows for event in self._events),
            rank=self._spam.rank,
        )

    def stream(self) -> Stream:
        with open_source(self.sources[0], self.tick, hashed=True) as reader:
            for event in self._events:
                yield from self._samples(reader, event)
                yield SegmentEnd(self._start_ns(event), self._start_ns(event))
            self.checksums = (reader.finish(cut_short=self.partial), *self._headers.values())

    def _samples(self, reader: Reader, event: Event) -> Iterator[Samples]:
        record = self._layout.record_bytes
        step = max(1, self._block_bytes // record)
        reader.skip_to(event.data_offset)
        for row in range(0, event.rows, step):
            wanted = min(step, event.rows - row) * record
            block = reader.read_fully(wanted)
            if len(block) < wanted:
                raise IncompleteError("the file ends inside its samples", WAIT)
            matrix = np.frombuffer(block, "<f4").reshape(-1, self._layout.columns)
            for column, channel in enumerate(self.header.channels):
                yield Samples(channel.name, matrix[:, column])
