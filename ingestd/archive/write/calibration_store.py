"""Every calibration and `RecordingInfo` delivered so far, whether a timestep uses it yet or not.

The archive's files hold those in use, and each history that matters, so the store can be made anew
from them.
"""

import functools
import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from ingestd import durable
from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, Catalogue
from ingestd.archive.checked_json import load_checked, save_checked
from ingestd.archive.layout import (
    CALIBRATION_FOLDER,
    STATE_FOLDER,
    CalibrationUse,
    DeviceHistory,
    TimestepMetadata,
    TsertFile,
    short_hash,
)
from ingestd.archive.write.device import RECORDING_PREFIX, Device, Received, Supplement, key_of
from ingestd.errors import DamagedFileError
from ingestd.formats import signature_of
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    RecordingInfo,
    Tick,
    no_tick,
)


class CalibrationStore:
    """Safe to share between threads and processes. A damaged entry counts as absent."""

    def __init__(self, catalogue: Catalogue, folder: Path | None = None) -> None:
        self._catalogue, self._folder = catalogue, folder or catalogue.root / CALIBRATION_FOLDER
        self._recalling = threading.Lock()
        self._has_recalled = self._is_made_anew = False
        self._histories_seen: set[str] = set()

    def path_of(self, key: str) -> Path:
        return _path_in(self._folder, key)

    def device(self, key: str) -> Device:
        return _device_at(self.path_of(key)) or Device(DeviceHistory(key))

    def devices(self, pattern: str = "*/*.json") -> Iterator[Device]:
        paths = (path.with_suffix(".json") for path in sorted(self._folder.glob(pattern)))
        return filter(None, map(_device_at, paths))

    def as_they_stand(self, tick: Tick) -> Iterator[Device]:
        """All devices, with nothing written to this archive."""
        if (self._folder / "whole").exists():
            yield from self.devices()
            return
        with tempfile.TemporaryDirectory() as scratch:
            rebuilt = CalibrationStore(self._catalogue, Path(scratch))
            rebuilt.recall(tick)
            yield from rebuilt.devices()

    def corrected_recordings(self) -> list[Device]:
        return list(self.devices("recordings/*.corrected"))

    def recording_hashes(self) -> list[int]:
        stems = (path.stem for path in self._folder.glob("recordings/*.json"))
        return [int(stem) for stem in stems if stem.isdigit()]

    def generation(self) -> int:
        """Changes with any calibration, or any decision about one. 0 while there is none."""
        signatures = frozenset(
            signature_of(path.stat()) for path in self._folder.glob("devices/*.json")
        )
        return hash(signatures) if signatures else 0

    def holds(self, path: Path, content_id: str) -> bool:
        device = _device_at(path) if path.parent.parent == self._folder else None
        return bool(device and content_id in device.items)

    def choose(
        self, need: CalibrationNeed, instant_ns: int, use: CalibrationUse | None = None
    ) -> tuple[str | None, Calibration | None]:
        """The id in force, and its values. One in use that the store lacks stays, without them."""
        for key in need.keys:
            device = self.device(key)
            if use and use.key == key and use.id not in (*device.items, *device.withdrawn):
                return use.id, None
            if content_id := device.in_force(instant_ns, use.id if use else None):
                return content_id, device.calibrations[content_id]
        return None, None

    def recording_info(self, recording: str, in_use: RecordingInfo | None) -> RecordingInfo | None:
        """`in_use` itself, if that is still in force."""
        device, used_id = (
            self.device(RECORDING_PREFIX + recording),
            in_use.content_id() if in_use else None,
        )
        if used_id and not device.is_contested:
            return in_use
        content_id = device.in_force(0, used_id)
        return in_use if content_id == used_id else device.infos.get(content_id or "")

    def notes_on(self, recording: str | None) -> RecordingInfo | None:
        """Those in force. Where corrections name no inputs, the instrument's own notes do."""
        if not recording or not (info := self.recording_info(recording, None)):
            return None
        others = self.device(RECORDING_PREFIX + recording).infos.values()
        own = next((each for each in (info, *others) if each.inputs), info)
        return replace(info, inputs=own.inputs, burst_period_seconds=own.burst_period_seconds)

    def histories_for(self, metadata: TimestepMetadata) -> list[DeviceHistory]:
        """Those that the timestep's file must keep, for its choices to outlive this store."""
        keys = [key for need in metadata.calibration_needs for key in need.keys]
        keys += [RECORDING_PREFIX + metadata.recording] if metadata.recording else []
        return [device.history for device in map(self.device, keys) if device.is_contested]

    def receive(
        self, item: Supplement, place: str, tick: Tick = no_tick, *, was_waiting: bool = False
    ) -> Received:
        """`was_waiting`: it lay in the inbox when this process began."""
        self.recall_once(tick)
        outcomes = []

        def receiving(device: Device) -> Device:
            device, received = device.receiving(
                item, place, is_first_reading=was_waiting and self._is_made_anew
            )
            outcomes.append(received)
            return device

        self.change(key_of(item), receiving)
        self._note_whole()
        return outcomes[0]

    def change(self, key: str, changed: Callable[[Device], Device]) -> None:
        """Durably, and with no other change in between."""
        with station_lock(self._folder):
            if (after := changed(before := self.device(key))) is before:
                return
            path = self.path_of(key)
            if after.is_contested and key.startswith(RECORDING_PREFIX):
                durable.save(path.with_suffix(".corrected"), b"")
            save_checked(path, after)

    def recall_once(self, tick: Tick) -> None:
        if not self._has_recalled:
            self.recall(tick)

    def recall(self, tick: Tick) -> None:
        """Take in what the store lacks from the archive's files, and from the state of 1.0.0."""
        with self._recalling:
            is_new = not (self._folder / "whole").exists()
            if is_new:
                self._is_made_anew |= not self._has_recalled
                self._histories_seen.clear()
                self._recall_released()
            known = {
                content_id
                for device in self.devices("devices/*.json")
                for content_id in device.items
            }
            files = (file for file in self._catalogue.everything(tick) if file.usable)
            for file in sorted(
                files, key=lambda file: (file.name.period if file.name else "", file.path)
            ):
                tick(0)
                with suppress(DamagedFileError, FileNotFoundError):  # the catalogue reports these
                    self._recall_file(file, known, is_new=is_new)
            self._note_whole()
            self._has_recalled = True

    def _note_whole(self) -> None:
        if self._folder.is_dir() and not (self._folder / "whole").exists():
            durable.save(self._folder / "whole", b"")

    def take(self, item: Supplement) -> None:
        self.change(key_of(item), lambda device: device.holding(item))

    def _recall_released(self) -> None:
        state = self._catalogue.root / STATE_FOLDER
        for path in sorted(state.glob("calibrations/*.json"), key=os.path.getmtime):
            if calibration := load_checked(path, Calibration):
                self.take(calibration)
        for path in state.glob("recordings/*.json"):
            if info := load_checked(path, RecordingInfo):
                self.take(info)

    def _recall_file(self, file: ArchiveFile, known: set[str], *, is_new: bool) -> None:
        manifest = file.manifest
        histories = [
            e
            for e in manifest.device_histories().values()
            if e.document not in self._histories_seen
        ]
        unknown = [content_id for content_id in manifest.calibrations() if content_id not in known]
        if not (histories or unknown or is_new):
            return
        with self._catalogue.reading(file.path) as tsert:
            for entry in histories:
                kept = tsert.device_history(entry)
                self.change(kept.key, functools.partial(Device.remembering, kept=kept))
                self._histories_seen.add(entry.document)
            for content_id in unknown:
                self.take(tsert.calibration(content_id))
                known.add(content_id)
            for metadata in _with_supplements(tsert) if is_new else ():
                self._take_uses(metadata)

    def _take_uses(self, metadata: TimestepMetadata) -> None:
        """Of rivals in no known order, the one that the latest timestep uses ranks first."""
        if metadata.recording_info:
            self.take(metadata.recording_info)
        for use in metadata.calibrations:
            device = self.device(use.key)
            if not device.is_contested and device.in_force(metadata.start_ns) != use.id:
                self.change(
                    use.key, functools.partial(Device.plus, action="found", content_id=use.id)
                )


def _with_supplements(tsert: TsertFile) -> Iterator[TimestepMetadata]:
    """Each timestep with notes, and one for each other choice of calibrations; in time order."""
    manifest, plain = tsert.manifest, set[tuple[int, bool]]()
    for key in manifest.held[np.argsort(manifest.column("start_ns")[manifest.held])]:
        entry = manifest.timestep(key)
        if (kind := (entry.calibration_state, bool(entry.awaited_recording))) not in plain:
            yield (metadata := tsert.metadata(entry))
            if not metadata.recording_info:
                plain.add(kind)


@functools.lru_cache(maxsize=512)
def _path_in(folder: Path, key: str) -> Path:
    if key.startswith(RECORDING_PREFIX):
        return folder / "recordings" / f"{short_hash(key.removeprefix(RECORDING_PREFIX))}.json"
    return folder / "devices" / f"{short_hash(key)}.json"


def _device_at(path: Path) -> Device | None:
    try:
        return _cached_device(path, signature_of(path.stat()))
    except (FileNotFoundError, NotADirectoryError):
        return None


@functools.lru_cache(maxsize=512)
def _cached_device(path: Path, _signature: int) -> Device | None:
    return load_checked(path, Device)
