"""Every calibration and recmeta.json seen so far, kept to outlive its file in the inbox."""

import threading
from collections import defaultdict
from pathlib import Path
from typing import TypeVar

from ingestd import durable
from ingestd.archive.manifest import short_hash
from ingestd.archive.naming import STATE_FOLDER
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    RecordingInfo,
    from_json,
    sha256_hex,
    to_json,
)

T = TypeVar("T")


class Library:
    """Safe to share between threads. A damaged entry counts as absent, and is replaced."""

    def __init__(self, root: Path) -> None:
        self._calibration_folder = root / STATE_FOLDER / "calibrations"
        self._recording_folder = root / STATE_FOLDER / "recordings"
        self._adding = threading.Lock()
        self._by_key: dict[str, dict[str, Calibration]] = defaultdict(dict)
        for path in sorted(self._calibration_folder.glob("*.json")):
            if calibration := _load(path, Calibration):
                self._by_key[calibration.key][path.stem] = calibration

    def add(self, item: Calibration | RecordingInfo) -> bool:
        """Store it durably. False if it was known already."""
        with self._adding:
            if isinstance(item, RecordingInfo):
                known = self.recording(item.recording)
                if known and known.source.sha256 == item.source.sha256:
                    return False
                _save(self._recording_path(item.recording), item)
                return True
            content_id = item.content_id()
            if content_id in self._by_key[item.key]:
                return False
            _save(self._calibration_path(content_id), item)
            self._by_key[item.key] = {**self._by_key[item.key], content_id: item}
            return True

    def holds(self, path: Path) -> bool:
        if path.parent == self._recording_folder:
            return _load(path, RecordingInfo) is not None
        return any(path.stem in known for known in list(self._by_key.values()))

    def _calibration_path(self, content_id: str) -> Path:
        return self._calibration_folder / f"{content_id}.json"

    def _recording_path(self, recording: str) -> Path:
        return self._recording_folder / f"{short_hash(recording)}.json"

    def path_of(self, item: Calibration | RecordingInfo) -> Path:
        if isinstance(item, RecordingInfo):
            return self._recording_path(item.recording)
        return self._calibration_path(item.content_id())

    def recording(self, recording: str) -> RecordingInfo | None:
        return _load(self._recording_path(recording), RecordingInfo)

    def recording_hashes(self) -> list[int]:
        stems = (path.stem for path in self._recording_folder.glob("*.json"))
        return [int(stem) for stem in stems if stem.isdigit()]

    def calibration_count(self) -> int:
        return sum(map(len, list(self._by_key.values())))

    def choose(self, need: CalibrationNeed, instant_ns: int) -> tuple[str, Calibration] | None:
        """The newest not after the instant, else the earliest; with its content id."""
        known = next(filter(None, map(self._by_key.get, need.keys)), None)
        if not known:
            return None

        def merit(item: tuple[str, Calibration]) -> tuple[bool, int, int, str]:
            made = item[1].time_ns or 0
            in_time = made <= instant_ns
            return in_time, made if in_time else -made, item[1].points(), item[0]

        return max(known.items(), key=merit)

    def fuller(self, key: str, time_ns: int | None, points: int) -> tuple[str, Calibration] | None:
        """The same calibration with more points, as when the first copy had been cut short."""
        longer = [
            item
            for item in self._by_key.get(key, {}).items()
            if item[1].time_ns == time_ns and item[1].points() > points
        ]
        return max(longer, key=lambda item: (item[1].points(), item[0]), default=None)


def _save(path: Path, item: object) -> None:
    body = to_json(item)
    durable.save(path, b'{"sha256":"%s","item":\n%s\n}' % (sha256_hex(body).encode(), body))


def _load(path: Path, kind: type[T]) -> T | None:
    try:
        head, body, _ = path.read_bytes().split(b"\n")
        return from_json(body, kind) if sha256_hex(body).encode() in head else None
    except (OSError, ValueError):
        return None
