"""A SPAM recording: a `.RAW` read through its `.XTR` or `.XTRX`."""

import re
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from ingestd.clock import SECOND, iso, offset_ns, rate_label, to_datetime
from ingestd.errors import BadDataError, IncompleteError, IngestdError
from ingestd.formats import fields, limits
from ingestd.formats.reader import Reader, open_source, read_small
from ingestd.formats.recording import Recording, Salvage, Stream, same_rate
from ingestd.formats.source import BLOCK_BYTES, WAIT, Source, blaming
from ingestd.formats.spam_header import SpamHeader, calibration_needs, describe_channels
from ingestd.formats.spam_raw import Event, RawLayout, read_layout
from ingestd.formats.spam_xtr import parse_xtr
from ingestd.formats.spam_xtrx import parse_xtrx
from ingestd.model import Channel, Header, Samples, SegmentEnd, SourceRecord, Tick, no_tick
from ingestd.text import quoted

FORMAT = "spam"
_NAMED_SITE = re.compile(r"(\d{4})_", re.ASCII)
_NAMED_START = re.compile(r"_D(\d{7})_T(\d{6})", re.ASCII | re.IGNORECASE)
_FEWEST_TELLING_ZEROS = 16
_MOST_EVENT_HEADERS = 1000


def _read_header(source: Source) -> tuple[SpamHeader, SourceRecord]:
    data, record = read_small(source, limits.HEADER_BYTES)
    with blaming(source):
        is_xml = re.search(r"\.xtrx(\.gz|\.zip)?$", source.name, re.IGNORECASE)
        return (parse_xtrx if is_xml else parse_xtr)(data), record


def _stated_rows(header: SpamHeader) -> int | None:
    if header.stop_ns is None:
        return None
    return round((header.stop_ns - header.start_ns) * header.rate / SECOND) + 1


def header_by_content(data: Source, candidates: tuple[Source, ...]) -> Source | None:
    """The one header that fits a RAW which was renamed without it."""
    with open_source(data) as reader:
        layout = read_layout(reader)
    named_site = _NAMED_SITE.match(data.name)
    fitting = []
    for candidate in candidates:
        try:
            header, _ = _read_header(candidate)
        except IngestdError:
            continue
        if (
            header.start_ns == layout.events[0].start_ns
            and len(header.columns) == layout.columns
            and (not named_site or named_site[1] == header.site)
        ):
            fitting.append((header.rank, header.site, candidate))
    if len({site for _, site, _ in fitting}) != 1:
        return None
    return max(fitting, key=lambda fit: fit[0])[2]


class SpamRecording(Recording):
    def __init__(
        self,
        data: Source,
        headers: tuple[Source, ...],
        tick: Tick = no_tick,
        salvage: Salvage = None,
        block_bytes: int = 2 * BLOCK_BYTES,
    ) -> None:
        super().__init__((data, headers[0]), tick)
        self._block_bytes = block_bytes
        self._spam, self._header_checksum = _read_header(headers[0])
        with blaming(headers[0]):
            self._channels = describe_channels(self._spam.columns)
        with open_source(data, tick) as reader:
            self.size, self._layout = reader.size_estimate, read_layout(reader)
        with open_source(data, tick) as reader:
            self._events = self._whole_events(self._layout, *_extent(reader), salvage)
            self._add_undescribed_columns()
            self._compare_with_raw()
            self.header = self._interpret()
            for event in self._events:
                end_ns = self._start_ns(event) + offset_ns(event.rows, self._spam.rate)
                fields.checked_instant(self._start_ns(event), "an event's start")
                fields.checked_instant(end_ns, "an event's end")

    def _whole_events(
        self, layout: RawLayout, size: int, filled: int, salvage: Salvage
    ) -> list[Event]:
        events, stated = list(layout.events), _stated_rows(self._spam)
        last, record = events[-1], layout.record_bytes
        if len(events) == 1 and not layout.cut and stated is not None and stated != last.rows:
            # A logger that lost power may not have updated the RAW's own count.
            held = last.data_offset + stated * record <= size
            if stated > last.rows and (held or not last.rows) and last.data_offset > 0:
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

    def _compare_with_raw(self) -> None:
        spam, name, first = self._spam, self.sources[0].name, self._layout.events[0]
        for note in spam.notes:
            self.note(note)
        if abs(first.start_ns - spam.start_ns) > SECOND / spam.rate / 2:
            self.note(
                f"the RAW says it starts at {iso(first.start_ns)} and the header "
                f"{iso(spam.start_ns)}; the header is believed"
            )
        value = abs(first.sampling_value)
        if any(abs(event.sampling_value) != value for event in self._events):
            raise BadDataError("the events differ in sample rate", "Deliver one file a rate.")
        if not same_rate(value, spam.rate) and not same_rate(value, 1 / spam.rate):
            self.note(
                f"the RAW's sampling value is {first.sampling_value} and the header says "
                f"{rate_label(spam.rate)} Hz; the header is believed"
            )
        named = (spam.raw_name or name).replace("\\", "/").rpartition("/")[2]
        if named.lower() != re.sub(r"\.(gz|zip)$", "", name.lower()):
            self.note(f"the header names {quoted(named)}, and is used for {quoted(name)}")
        site = _NAMED_SITE.match(name)
        if site and spam.site and site[1] != spam.site:
            self.note(
                f"the name says site {site[1]} and the header {quoted(spam.site)}; "
                "the header is believed"
            )
        self._compare_named_start(name)

    def _compare_named_start(self, name: str) -> None:
        named = _NAMED_START.search(name)
        seconds = (self._spam.start_ns + slack * SECOND for slack in (0, -1, 1))
        if named and all(f"{to_datetime(ns):%Y%j%H%M%S}" != named[1] + named[2] for ns in seconds):
            self.note(
                f"the name says day {named[1]} at {named[2]} and the header "
                f"{iso(self._spam.start_ns)}; the header is believed"
            )

    def _start_ns(self, event: Event) -> int:
        return self._spam.start_ns + event.start_ns - self._layout.events[0].start_ns

    def _interpret(self) -> Header:
        named_site = _NAMED_SITE.match(self.sources[0].name)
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
            self.checksums = (reader.finish(cut_short=self.partial), self._header_checksum)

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


def _extent(reader: Reader) -> tuple[int, int]:
    """How many bytes there are, and how many without the zeros at their end."""
    if reader.is_plain:
        return reader.size_estimate, reader.filled_size()
    size = filled = 0
    try:
        while block := reader.read(BLOCK_BYTES):
            if block != bytes(len(block)):
                filled = size + len(block.rstrip(b"\0"))
            size += len(block)
    except IncompleteError:
        pass  # the caller finds that bytes are missing, or else `Reader.finish` does
    return size, filled
