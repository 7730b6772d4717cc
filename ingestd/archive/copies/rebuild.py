"""Writing a damaged file anew, from all that can still be proved right.

This runs in a process of its own, since damage can crash or hang HDF5.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ingestd.archive.atomic import Patch
from ingestd.archive.catalogue import Catalogue
from ingestd.archive.damage import is_refusal_to_read
from ingestd.archive.integrity import Checker
from ingestd.archive.layout import (
    SEGMENT,
    Entry,
    FrameInfo,
    FrameRef,
    Kind,
    TimestepMetadata,
    TsertFile,
    digest_of,
    instrument_hash,
    kept_topography,
    timestep_entry,
)
from ingestd.archive.transaction import creating, snapshot
from ingestd.archive.write import (
    CalibrationStore,
    Editor,
    Frame,
    FrameWriter,
    change_now,
    completed,
    completed_from,
    pipelines_of,
)
from ingestd.clock import offset_ns
from ingestd.errors import DamagedFileError, QueryError
from ingestd.model import Tick, from_json, sha256_hex
from ingestd.signal import Span

T = TypeVar("T")
OPENING = -1
_MENDABLE_BYTES = 512
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ROWS_PER_READ = 1 << 18
_KINDS = {
    "withdrawn": Kind.WITHDRAWN,
    "reinstated": Kind.TIMESTEP,
    "covered": Kind.COVERED,
    "uncovered": Kind.TIMESTEP,
}


class Rebuild(NamedTuple):
    path: Path
    target: Path
    root: Path
    donors: tuple[Path, ...]
    """Other archives, which may have the samples that are damaged here."""
    deaths: Mapping[int, int]
    """How often each key has killed the process: once spares its attributes, twice skips it."""


class Reached(NamedTuple):
    key: int


class Unrecovered(NamedTuple):
    """A timestep, or with `revision` only an earlier revision of one."""

    start_ns: int
    stamp_ns: int
    revision: int = 0


def _attempt(read: Callable[[], T]) -> T | None:
    """None if the damage is in the way. Any other error is not the file's, and is raised."""
    try:
        return read()
    except (DamagedFileError, QueryError):
        return None
    except Exception as error:
        if not is_refusal_to_read(error):
            raise
        return None


def rebuild(tick: Tick, task: Rebuild) -> Iterator[Reached | Unrecovered | Exception]:
    """Leaves no file at `target` if nothing is left."""
    try:
        yield Reached(OPENING)
        with ExitStack() as stack, suppress(_NothingLeft):
            if not (source := _open(task.path, stack, tick)):
                return
            with creating(task.target) as tsert:
                builder = _Builder(task, source, tsert, tick)
                for key in builder.timestep_keys():
                    yield Reached(key)
                    yield from builder.take(key)
                builder.finish()
    except Exception as error:  # noqa: BLE001 (for the parent to raise)
        yield error


class _NothingLeft(Exception):  # noqa: N818 (not an error)
    """Abandons the new file."""


def _open(path: Path, stack: ExitStack, tick: Tick) -> TsertFile | None:
    """All else hangs on the superblock and the root group, whose checksums tell a flipped bit."""
    with path.open("rb") as file:
        head = file.read(_MENDABLE_BYTES)
    flips = (Patch(at, bytes([head[at] ^ 1 << bit])) for at in range(len(head)) for bit in range(8))
    guesses = flips if head.startswith(_SIGNATURE) else [Patch(0, _SIGNATURE)]
    for patches in ((), *([each] for each in guesses)):
        tick(0)
        with suppress(DamagedFileError, OverflowError):
            return _opened(path, stack, patches)
    return None


def _opened(path: Path, stack: ExitStack, mended: Sequence[Patch] = ()) -> TsertFile:
    """Closed with the stack, and never blamed for what goes wrong with another file."""
    own = ExitStack()
    stack.callback(own.close)
    return own.enter_context(snapshot(path, mended=mended))


class _Builder:
    def __init__(self, task: Rebuild, source: TsertFile, target: TsertFile, tick: Tick) -> None:
        self._task, self._source, self._target, self._tick = task, source, target, tick
        self._manifest = _attempt(lambda: source.manifest)
        self._store = CalibrationStore(Catalogue(task.root))
        self._editor = Editor(target, self._store, {}, tick)
        self._donors = [Catalogue(root) for root in task.donors]

    def timestep_keys(self) -> list[int]:
        if self._manifest:
            return list(self._manifest.held.tolist())
        h5 = self._source.h5
        names = [
            *(_attempt(lambda: list(h5["ERT_DATA"])) or ()),
            *(_attempt(lambda: list(h5["DETAILS"])) or ()),
        ]
        return sorted({int(name) for name in names if name.isdigit()})

    def finish(self) -> None:
        if not len(self._target.manifest.held):
            raise _NothingLeft
        for entry in self._manifest.device_histories().values() if self._manifest else ():
            if history := _attempt(partial(self._source.device_history, entry)):
                self._target.record_device_history(history)
        self._editor.finish()

    def take(self, key: int) -> Iterator[Unrecovered]:
        new_key = len(self._target.manifest.current)
        yield from self._salvage(key, new_key)
        is_taken = new_key < len(self._target.manifest.current)
        if is_taken and self._manifest and key in self._manifest.leaving:
            self._editor.mark_leaving(new_key)  # or reads would give it in both its places

    def _salvage(self, key: int, new_key: int) -> Iterator[Unrecovered]:
        deaths = self._task.deaths.get(key, 0)
        if not deaths and self._manifest and _attempt(lambda: self._is_sound(key)):
            self._editor.copy_in(self._source, key)
            return
        documents = {} if deaths > 1 else self._documents(key, from_attributes=not deaths)
        rows = self._manifest.revisions(key) if self._manifest else {}
        last = max([*documents, *rows], default=0)
        frames: dict[int, Frame] = {}
        for number in sorted(documents, reverse=True) if last in documents else ():
            name = "base" if number == last else f"superseded_{number}"
            if frame := self._frame(
                f"ERT_DATA/{key}/{name}",
                f"DETAILS/{key}/segments_{number}",
                documents[number],
                f"ERT_DATA/{new_key}/_{number}",
            ):
                frames[number] = frame
            elif number == last:
                break
        if last in frames:
            self._record(key, new_key, dict(sorted(frames.items())), rows.get(last))
        else:
            self._target.remove(f"ERT_DATA/{new_key}")
        for number in (
            sorted({*documents, *rows} - frames.keys()) if last in frames else [last] * bool(last)
        ):
            row = rows.get(number) or timestep_entry(key, documents[number], Span(0, 0), 0)
            yield Unrecovered(row.start_ns, row.stamp_ns, number if last in frames else 0)

    def _is_sound(self, key: int) -> bool:
        """And all that copying it takes."""
        source, checker = self._source, Checker(self._source, "", self._tick)
        checker.check_timestep(source.manifest.timestep(key), quick=False)
        if checker.findings:
            return False
        for entry in source.manifest.revisions(key).values():
            own = completed(source, key, source.metadata(entry))
            assert own.applied
            kept_topography(source, own.applied.topography_sha256)
            for use in own.calibrations:
                if use.id not in self._target.manifest.calibrations():
                    self._target.add_calibration(use.id, source.calibration(use.id))
        return True

    def _documents(self, key: int, *, from_attributes: bool) -> dict[int, TimestepMetadata]:
        """Each is stored twice. The manifest vouches for either; without it, the other does."""
        h5, found = self._source.h5, {}
        rows = self._manifest.revisions(key) if self._manifest else {}
        names = _attempt(lambda: list(h5[f"DETAILS/{key}"])) or ()
        numbers = rows or [int(name[9:]) for name in names if name.startswith("metadata_")]

        def copies(number: int) -> Iterator[bytes | None]:
            yield _attempt(lambda: h5[f"DETAILS/{key}/metadata_{number}"][()].tobytes())
            group = f"ERT_DATA/{key}" + f"/superseded_{number}" * (number < max(numbers))
            if from_attributes:
                yield _attempt(lambda: str(h5[group].attrs["metadata"]).encode(errors="replace"))

        for number in numbers:
            if rows:
                text = next(
                    (t for t in copies(number) if t and sha256_hex(t) == rows[number].document),
                    None,
                )
            else:
                text = texts.pop() if len(texts := set(copies(number))) == 1 else None
            if text:
                found[number] = from_json(text, TimestepMetadata)
        return found

    def _frame(
        self, path: str, segments_path: str, metadata: TimestepMetadata, target: str
    ) -> Frame | None:
        """Each channel from wherever it matches its checksum."""
        info, source = metadata.base, self._source
        with ExitStack() as stack:
            segments = _attempt(lambda: source.checked(segments_path, info.checksums.segments))
            columns = self._sound_columns(source, path, info, info)
            if segments is None or len(columns) < len(info.columns):
                for tsert, frame in self._donor_frames(metadata, stack):
                    columns = self._sound_columns(tsert, frame.path, frame.info, info) | columns
                    if (
                        segments is None
                        and frame.info.checksums.recorded_segments
                        == info.checksums.recorded_segments
                    ):
                        segments = _attempt(partial(tsert.segments, frame))
            if segments is None:
                segments = _attempt(lambda: _segments_from_times(source.h5[path], metadata))
            if segments is None or len(columns) < len(info.columns):
                return None
            return self._write(target, metadata, segments, columns)

    def _sound_columns(
        self, tsert: TsertFile, path: str, own: FrameInfo, wanted: FrameInfo
    ) -> dict[str, tuple[Any, int]]:
        dataset: Any = _attempt(lambda: tsert.h5[f"{path}/block0_values"])
        expected = wanted.checksums.channels

        return {
            name: (dataset, column)
            for column, name in enumerate(own.columns if dataset is not None else ())
            if name in expected
            and _attempt(partial(digest_of, dataset, own.rows, column, self._tick))
            == expected[name]
        }

    def _donor_frames(
        self, metadata: TimestepMetadata, stack: ExitStack
    ) -> Iterator[tuple[TsertFile, FrameRef]]:
        stamp_ns = metadata.time_corrections.stamp_ns
        for donor in self._donors:
            instrument = instrument_hash(metadata.instrument, metadata.is_original)
            instant = Span(stamp_ns, stamp_ns + 1)
            for file, entry in donor.recorded_during(instrument, metadata.series.rate, instant):
                for number in file.manifest.revisions(entry.key) if file.usable else ():
                    tsert = _opened(file.path, stack)
                    if found := _attempt(partial(tsert.frame, entry.key, number, "base")):
                        yield tsert, found[1]

    def _write(
        self,
        path: str,
        metadata: TimestepMetadata,
        segments: NDArray[np.void],
        columns: Mapping[str, tuple[Any, int]],
    ) -> Frame | None:
        info, group = metadata.base, self._target.h5.create_group(path)
        shift_ns = metadata.start_ns - int(segments["start_ns"][0])
        with FrameWriter(
            group,
            info.columns,
            dtype=info.dtype,
            received_dtype=info.dtype,
            rate=info.rate,
            rows_estimate=info.chunk_rows - 1,
            check_disk=self._target.check_disk,
        ) as writer:
            for row, samples, start_ns, stamp_ns in segments.tolist():
                for first in range(row, row + samples, _ROWS_PER_READ):
                    self._tick(0)
                    for name in info.columns:
                        dataset, column = columns[name]
                        writer.add(
                            name,
                            dataset[first : min(first + _ROWS_PER_READ, row + samples), column],
                        )
                writer.end_segment(stamp_ns, start_ns + shift_ns)
            written = writer.finish()
        made, expected = written.info.checksums, info.checksums
        if (made.channels, made.index) != (expected.channels, expected.index):
            self._target.remove(path)
            return None
        return Frame(
            replace(metadata, base=written.info), group, written.segments, written.envelope
        )

    def _record(self, old_key: int, key: int, frames: dict[int, Frame], row: Entry | None) -> None:
        """Revisions are numbered anew, in case one is lost. Derived versions are made anew."""
        target, last = self._target, frames[max(frames)].metadata
        base = _attempt(lambda: completed(self._source, old_key, last)) if self._manifest else None
        base = base or completed_from([each.metadata for each in frames.values()], None)
        numbers = {old: new for new, old in enumerate(frames, start=1)}
        history = [
            replace(each, revision=numbers[each.revision], restores=numbers.get(each.restores, 0))
            for each in base.history
            if each.revision in numbers
        ]
        states = [_KINDS[each.action] for each in base.history if each.action in _KINDS]
        kind = row.kind if row else (states or [Kind.TIMESTEP])[-1]
        assert base.applied
        points = _attempt(partial(kept_topography, self._source, base.applied.topography_sha256))
        self._editor.keep_topography(points)
        applied = (
            base.applied if points is not None else replace(base.applied, topography_sha256=None)
        )
        target.require_format_2()
        for old, frame in frames.items():
            number, is_base = numbers[old], old == max(frames)
            own = (
                replace(base, applied=applied, history=tuple(history))
                if is_base
                else frame.metadata
            )
            uses = tuple(
                use for use in own.calibrations if self._takes_calibration(use.key, use.id)
            )
            own = replace(own, revision=number, calibrations=uses, versions={})
            target.h5.move(
                frame.group.name, f"ERT_DATA/{key}/{'base' if is_base else f'superseded_{number}'}"
            )
            target.put_details(key, str(number), frame.segments, frame.envelope)
            target.record_revision(timestep_entry(key, own, frame.span, kind), own, is_base=is_base)
        self._editor.take_in(key, own)
        self._editor.derive(
            key, {n: p for n, p in pipelines_of(last).items() if n in last.versions}
        )
        self._editor.note(key, change_now("repaired"))

    def _takes_calibration(self, device_key: str, content_id: str) -> bool:
        if content_id in self._target.manifest.calibrations():
            return True
        stores = (self._store, *map(CalibrationStore, self._donors))
        kept = (store.device(device_key).calibrations.get(content_id) for store in stores)
        own = self._manifest and _attempt(lambda: self._source.calibration(content_id))
        if calibration := own or next(filter(None, kept), None):
            self._target.add_calibration(content_id, calibration)
        return bool(calibration)


def _segments_from_times(group: Any, metadata: TimestepMetadata) -> NDArray[np.void]:
    """A segment ends where the times jump. The index's checksum says later whether that is all."""
    info, times = metadata.base, group["axis1"]
    firsts = [0]
    for first in range(0, info.rows - 1, _ROWS_PER_READ):
        steps = np.diff(times[first : first + _ROWS_PER_READ + 1])
        firsts += (first + 1 + np.flatnonzero(abs(steps - offset_ns(1, info.rate)) > 1)).tolist()
    shift_ns = metadata.time_corrections.stamp_ns - metadata.start_ns
    rows = [
        (row, end - row, int(times[row]), int(times[row]) + shift_ns)
        for row, end in zip(firsts, [*firsts[1:], info.rows], strict=True)
    ]
    return np.array(rows, SEGMENT)
