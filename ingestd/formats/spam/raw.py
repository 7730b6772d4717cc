"""The layout of a SPAM `.RAW`: a general header, and a chain of events that point at samples."""

import re
from itertools import pairwise

from msgspec import Struct

from ingestd.errors import BadDataError, IncompleteError, LimitError
from ingestd.formats.parsing import WAIT, Reader, fields, limits
from ingestd.formats.spam.xtr import split_instant
from ingestd.text import quoted

WORD_BYTES = 4
_FETCH_AGAIN = "Fetch the file from the instrument again."
_MOST_EVENTS = 100_000
_MOST_SAMPLES = 1 << 36
_HEADER_WINDOW = 1024
_FIELD = rb" *([!-~]+) "
_LAST_FIELD = rb" *([+-]?\d+)[ _]"
_GENERAL = re.compile(_FIELD * 9 + _LAST_FIELD)
_EVENT = re.compile(_FIELD * 12 + _LAST_FIELD)


class Event(Struct, frozen=True):
    start_ns: int
    sampling_value: float
    rows: int
    data_offset: int
    header_offset: int
    text: str


class RawLayout(Struct, frozen=True):
    columns: int
    events: list[Event]
    general_text: str
    cut: IncompleteError | None
    """Set if the chain leads to an event header that has not arrived."""

    @property
    def record_bytes(self) -> int:
        return self.columns * WORD_BYTES


class _Windows:
    """Reads at rising offsets that may overlap, which packed files cannot do by seeking."""

    def __init__(self, reader: Reader) -> None:
        self._reader, self._start, self._data = reader, 0, b""

    def header(self, offset: int, pattern: re.Pattern[bytes], what: str) -> list[str]:
        kept = self._data[offset - self._start :]
        if not kept:
            self._reader.skip_to(offset)
        self._start, self._data = offset, kept
        while len(self._data) < _HEADER_WINDOW and not pattern.match(self._data):
            if not (more := self._reader.read(_HEADER_WINDOW - len(self._data))):
                break
            self._data += more
        if found := pattern.match(self._data):
            return [field.decode() for field in found.groups()]
        rest = self._data.lstrip(bytes(range(32, 127)))
        if (not rest and len(self._data) < _HEADER_WINDOW) or (rest and not any(rest)):
            reason = f"the file is cut short or still zero-filled at {what}"
            raise IncompleteError(reason, WAIT, place=f"byte {offset}")
        reason = f"expected {what}, found {quoted(self._data[:24])}"
        raise BadDataError(reason, _FETCH_AGAIN, place=f"byte {offset}")


def read_layout(reader: Reader) -> RawLayout:
    windows = _Windows(reader)
    general = windows.header(0, _GENERAL, "the general header of an EMERALD file")
    record_bytes, word, columns, total, record, count = (
        fields.integer(general[place], f"field {place + 1} of the general header")
        for place in (0, 2, 5, 6, 7, 8)
    )
    if general[1].upper()[:2] not in ("BR", "BF") or word != WORD_BYTES:
        reason = f"the samples are of type {quoted(general[1])} and {word} bytes, not 4-byte floats"
        raise BadDataError(reason, "Deliver the logger's original RAW file.")
    if columns > limits.CHANNELS or count > _MOST_EVENTS:
        raise LimitError(f"the header claims {columns} channels and {count} events", limits.REMEDY)
    if columns < 1 or record_bytes != columns * word or record < 2 or count < 1:
        raise BadDataError("the general header's counts contradict each other", _FETCH_AGAIN)
    events: list[Event] = []
    cut = None
    while len(events) < count:
        offset = (record - 1) * record_bytes
        try:
            values = windows.header(offset, _EVENT, f"event header {len(events) + 1}")
        except (IncompleteError, BadDataError) as error:
            # Whether the total counts header records is not known, so a pointer past it is tried.
            if events and record >= total:
                break
            if not events or isinstance(error, BadDataError):
                raise
            cut = error
            break
        events.append(_event(values, offset, record_bytes))
        following = fields.integer(values[8], "the next event's record")
        if following <= record:
            break
        record = following
    _check_no_overlap(events, record_bytes)
    return RawLayout(columns, events, " ".join(general), cut)


def _event(values: list[str], offset: int, record_bytes: int) -> Event:
    rows = fields.integer(values[10], "an event's sample count")
    first_record = fields.integer(values[11], "an event's first record")
    if max(rows, first_record) > _MOST_SAMPLES:
        reason = f"an event claims {rows} samples from record {first_record}"
        raise LimitError(reason, limits.REMEDY, place=f"byte {offset}")
    if rows < 0:
        raise BadDataError(f"an event claims {rows} samples", _FETCH_AGAIN, place=f"byte {offset}")
    return Event(
        start_ns=split_instant(values[0], values[1], "an event's start"),
        sampling_value=fields.number(values[4], "an event's sampling value"),
        rows=rows,
        data_offset=(first_record - 1) * record_bytes,
        header_offset=offset,
        text=" ".join(values),
    )


def _check_no_overlap(events: list[Event], record_bytes: int) -> None:
    headers = [(e.header_offset, e.header_offset + len(e.text)) for e in events]
    data = [(e.data_offset, e.data_offset + e.rows * record_bytes) for e in events if e.rows]
    in_order = data == sorted(data) and all(
        e.data_offset > e.header_offset for e in events if e.rows
    )
    if not in_order or any(one[1] > after[0] for one, after in pairwise(sorted(headers + data))):
        raise BadDataError("the record pointers overlap or run backwards", _FETCH_AGAIN)
