"""One sequence number at one rate, put together from the files of its channels."""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd.clock import SECOND, iso, offset_ns
from ingestd.errors import BadDataError, EmptyFileError, IncompleteError
from ingestd.formats.instrument import FileSet, Turn
from ingestd.formats.parsing import (
    Lacking,
    Reader,
    Recording,
    Salvage,
    Source,
    Stream,
    blaming,
    fields,
    joined_runs,
    leap_seconds,
    open_source,
)
from ingestd.formats.phoenix import calibration_needs, recording_id, usual_channel
from ingestd.formats.phoenix_binary.file_header import (
    COPY_AGAIN,
    HEADER_BYTES,
    FileHeader,
    parse_header,
)
from ingestd.formats.phoenix_binary.payloads import CONTINUOUS, RATES, Payload, Run, survey, volts
from ingestd.model import Channel, Header, Health, RecordingInfo, Samples, SegmentEnd, Tick, Values
from ingestd.text import printable, quoted

FORMAT = "phoenix_binary"
_WIRED_INPUTS = {"MTU-5C": {"0": "H2", "1": "E1", "2": "H1", "3": "H3", "4": "E2"}}
_FEWEST_TELLING_ZEROS = 64
_HOLE_SAMPLES = 1024
_NAN_BLOCK = 1 << 17


class _File(NamedTuple):
    source: Source
    named: Turn
    header: FileHeader
    payload: Payload

    @property
    def input(self) -> str:
        return str(self.header.channel)

    @property
    def kinship(self) -> tuple[object, ...]:
        """What the files of one timestep must share."""
        return (
            self.header.serial,
            self.header.rate,
            self.header.firmware_ns,
            self.header.first_stamp,
        )


class BinaryRecording(Recording):
    """A warning about one channel begins with that channel's name and a colon."""

    def __init__(self, found: FileSet, tick: Tick, salvage: Salvage) -> None:
        super().__init__((), tick)
        self._suffix, self._salvage = found.claim.suffix, salvage
        self._leaps = leap_seconds.current_table()
        self._files: list[_File] = []
        self._empty: list[str] = []
        self._unreadable: dict[str, BadDataError] = {}
        for source, named in sorted(
            zip(found.members, found.turns, strict=True), key=lambda item: int(item[1].input)
        ):
            try:
                file = self._survey(source, named)
            except BadDataError as error:
                self._unreadable[named.input] = error
                continue
            if file:
                self._files.append(file)
            else:
                self._empty.append(named.input)
        if not self._files:
            raise next(iter(self._unreadable.values()), None) or EmptyFileError(
                "its files hold no samples",
                "That is usual for the last files of a recording.",
                path=printable(found.main.location),
            )
        self._leave_out_strangers()
        self.sources = tuple(file.source for file in self._files)
        self.size = 4 * sum(run.samples for file in self._files for run in file.payload.runs)
        self._segments = joined_runs((r.first, r.stop) for f in self._files for r in f.payload.runs)
        self._names = {file.input: f"input_{file.input}" for file in self._files}
        self.header = self._interpret()

    def _survey(self, source: Source, named: Turn) -> _File | None:
        """None for a file with no samples so far."""
        try:
            with open_source(source, self.tick) as reader:
                size, filled = reader.extent()
            if size - filled >= _FEWEST_TELLING_ZEROS and self._salvage != "keep_zeros":
                size = filled
            with open_source(source, self.tick) as reader:
                if size <= HEADER_BYTES:
                    return None
                header = parse_header(
                    reader.read_fully(HEADER_BYTES), is_native=not RATES[self._suffix]
                )
                payload = survey(reader, header, self._suffix, size)
                for run in payload.runs[-1:]:
                    fields.checked_instant(offset_ns(run.stop, Fraction(header.rate)), "its end")
                for run in payload.runs[:1]:
                    fields.checked_instant(offset_ns(run.first, Fraction(header.rate)), "its start")
        except IncompleteError:
            return None
        return _File(source, named, header, payload) if payload.runs else None

    def _leave_out_strangers(self) -> None:
        well_named_first = sorted(self._files, key=lambda f: f.named.sequence != f.header.number)
        usual = Counter(file.kinship for file in well_named_first).most_common(1)[0][0]
        inputs = Counter(file.input for file in self._files)
        for file in list(self._files):
            if file.kinship != usual:
                reason = "its header has another time, serial or rate than the other channels'"
            elif inputs[file.input] > 1 and file.input != file.named.input:
                reason = f"its header is that of input {file.input}, which has a file of its own"
            else:
                continue
            self._files.remove(file)
            self._unreadable[file.named.input] = BadDataError(
                reason, COPY_AGAIN, path=file.source.name
            )
        if not self._files:
            raise next(iter(self._unreadable.values()))

    def take_notes(self, info: RecordingInfo | None) -> None:
        super().take_notes(info)
        first, due = self._files[0].header, info.inputs if info else {}
        known = _WIRED_INPUTS.get(first.model, {}) | due
        if len(set(known.values())) < len(known):
            known = due
        if unknown := [file.input for file in self._files if file.input not in known]:
            if not self._salvage:
                raise IncompleteError(
                    f"no recmeta.json names input {unknown[0]} of this {first.model}",
                    "Deliver the recording's recmeta.json. Failing that, `ingestd salvage` stores "
                    "the inputs by their numbers.",
                )
            self.note("no recmeta.json names its channels, so they are stored by their numbers")
        self._names |= known
        for file in self._files:
            self._check(file)
        period = info.burst_period_seconds if info else None
        short = [
            file.named.input
            for file in self._files
            if not (file.payload.is_full or file.payload.holds_every_burst(file.header, period))
        ]
        there = {*self._empty, *self._unreadable, *(file.input for file in self._files)}
        absent = sorted(due.keys() - there)
        self._note_losses(absent)
        self.leaves_bytes_unread = bool(self._unreadable) or any(
            file.payload.has_unread_bytes for file in self._files
        )
        self.may_change = bool(short or self._empty or unknown)
        self.header = self._interpret()
        if short or self._empty or absent or not info:
            notes_on = None if info else self.header.recording
            self.lacking = Lacking(
                (*short, *self._empty), tuple(absent), notes_on, first.file_seconds / 2
            )

    def _check(self, file: _File) -> None:
        header, named, name = file.header, file.named, self._names[file.input]
        if name[0] in "EH" and (name[0] == "E") != header.is_electric:
            with blaming(file.source):
                raise BadDataError(
                    f"input {file.input} should be {name}, and its header is of the other kind",
                    "Check that recmeta.json is this recording's, and its channel_map.",
                )
        stated = Turn(header.serial, header.start, header.number, file.input)
        differences = [
            f"{what} {quoted(theirs)} in its name and {quoted(ours)} in its header"
            for what, theirs, ours in zip(
                ("serial", "start", "sequence", "input"), named, stated, strict=True
            )
            if fields.serial(theirs) != fields.serial(ours)
        ]
        if RATES[self._suffix] not in (None, header.rate):
            differences.append(f"the ending {self._suffix} and {header.rate} Hz in its header")
        if differences:
            self.note(f"{name}: its file has {', '.join(differences)}; the header is believed")
        began = file.payload.runs[0].first // header.rate
        if not -header.file_seconds <= began - header.first_stamp <= 2 * header.file_seconds:
            self.note(
                f"{name}: its samples are stamped {iso(began * SECOND)}, which is believed; "
                f"its sequence number gives {iso(header.first_stamp % (1 << 33) * SECOND)}"
            )
        if not header.is_known_version:
            self.note(f"file version {header.version} is not known, and is read like the nearest")

    def _note_losses(self, absent: list[str]) -> None:
        rows = sum(stop - first for first, stop in self._segments)
        losses = [
            *((each, "its file has not come") for each in absent),
            *((each, "its file holds no samples") for each in self._empty),
            *((each, f"its file is left out: {e.reason}") for each, e in self._unreadable.items()),
        ]
        for file in self._files:
            texts = list(file.payload.notes)
            if missing := rows - sum(run.samples for run in file.payload.runs):
                texts.append(f"it lacks {missing} of {rows} samples, which are NaN")
            losses += [(file.input, "; ".join(texts))] if texts else []
        for number, text in losses:
            self.note(f"{self._names.get(number, f'input_{number}')}: {text}")

    def _channel(self, file: _File) -> Channel:
        name, header = self._names[file.input], file.header
        if name.startswith("input_"):
            kind: Literal["electric", "magnetic"] = "electric" if header.is_electric else "magnetic"
            return Channel(name=name, kind=kind, lowpass_hz=header.lowpass_hz, assumed=("name",))
        return replace(usual_channel(name), lowpass_hz=header.lowpass_hz)

    def _times(self, sample: int) -> SegmentEnd:
        header = self._files[0].header
        stamp_ns = offset_ns(sample, Fraction(header.rate))
        return SegmentEnd(stamp_ns, self._leaps.to_utc_ns(stamp_ns + header.firmware_ns))

    def _interpret(self) -> Header:
        first, began = self._files[0].header, self._times(self._segments[0][0])
        files = dict(sorted((self._names[file.input], file) for file in self._files))
        channels = tuple(map(self._channel, files.values()))
        return Header(
            format=FORMAT,
            instrument=first.serial,
            rate=Fraction(first.rate),
            stamp_ns=began.stamp_ns,
            start_ns=began.start_ns,
            time_scale="GPS",
            channels=channels,
            position=first.position,
            needs=calibration_needs(first.serial, channels),
            original={name: file.header.as_json() for name, file in files.items()},
            # A count times its scale needs more digits than float32 has.
            dtype="float64" if first.is_native else "float32",
            rows_estimate=sum(stop - start for start, stop in self._segments),
            recording=recording_id(first.serial, first.start * SECOND),
            may_burst=self._suffix not in (*CONTINUOUS, ".bin"),
            is_original=True,
            firmware_ns=first.firmware_ns,
            health=Health(
                battery_v=first.battery_mv / 1000 or None,
                satellites=first.satellites,
                temperature_c=first.temperature_c,
                saturated_frames={
                    name: file.payload.saturated_frames or file.header.saturated_frames
                    for name, file in files.items()
                },
            ),
        )

    def stream(self) -> Stream:
        with ExitStack() as stack:
            readers = [
                stack.enter_context(open_source(file.source, self.tick, hashed=True))
                for file in self._files
            ]
            waiting = [deque(file.payload.runs) for file in self._files]
            for first, stop in self._segments:
                for file, reader, runs in zip(self._files, readers, waiting, strict=True):
                    with blaming(file.source):
                        yield from self._samples(file, reader, runs, first, stop)
                yield self._times(first)
            self.checksums = tuple(reader.finish(cut_short=self.may_change) for reader in readers)

    def _samples(
        self, file: _File, reader: Reader, runs: deque[Run], done: int, stop: int
    ) -> Iterator[Samples]:
        name = self._names[file.input]
        while runs and runs[0].first < stop:
            run = runs.popleft()
            for at in range(done, run.first, _NAN_BLOCK):
                yield Samples(
                    name, np.full(min(_NAN_BLOCK, run.first - at), np.nan, self.header.dtype)
                )
            for values in volts(reader, file.header, run):
                self._look_for_holes(name, values)
                yield Samples(name, values)
            done = run.stop

    def _look_for_holes(self, name: str, values: Values) -> None:
        """Some tools fill a file of full size in any order."""
        bits = values.view(f"u{values.itemsize}")  # numpy warns of some kinds of NaN
        if self._salvage == "keep_zeros" or bits[::_HOLE_SAMPLES].all():
            return
        pages = bits[: len(values) // _HOLE_SAMPLES * _HOLE_SAMPLES].reshape(-1, _HOLE_SAMPLES)
        if not pages.any(axis=1).all():
            self.may_change = True
            self.note(f"{name}: its file has a long run of zeros, as if a part had not come")
