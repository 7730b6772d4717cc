"""Every calibration and `RecordingInfo` seen so far, kept to outlive its file in the inbox."""

import os
import threading
from collections import defaultdict
from pathlib import Path
from typing import TypeVar

from ingestd import durable
from ingestd.archive.layout import STATE_FOLDER, short_hash
from ingestd.model import (
    Calibration,
    CalibrationNeed,
    RecordingInfo,
    from_json,
    sha256_hex,
    to_json,
)

T = TypeVar("T")


class CalibrationStore:
    """Safe to share between threads. A damaged entry counts as absent, and is replaced."""

    def __init__(self, root: Path) -> None:
        self._calibration_folder = root / STATE_FOLDER / "calibrations"
        self._recording_folder = root / STATE_FOLDER / "recordings"
        self._adding = threading.Lock()
        self._by_key: dict[str, dict[str, Calibration]] = defaultdict(dict)
        # Each device's are kept in the order of their delivery.
        for path in sorted(self._calibration_folder.glob("*.json"), key=os.path.getmtime):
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
            others = {i: each for i, each in self._by_key[item.key].items() if i != content_id}
            is_known = content_id in self._by_key[item.key]
            if is_known and not self._was_overruled(content_id, item):
                return False
            _save(self._calibration_path(content_id), item)
            self._by_key[item.key] = {**others, content_id: item}
            return True

    def _was_overruled(self, content_id: str, item: Calibration) -> bool:
        """By a later delivery with the same date. Delivering it again then means going back."""
        same_date = [i for i, c in self._by_key[item.key].items() if c.time_ns == item.time_ns]
        return same_date[-1] != content_id and self.rival_of(item) is not None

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
        """The last made before the instant, or failing that the first; with its content id.

        Of several with one date, the last delivered, unless it is a copy that was cut short.
        """
        known = next(filter(None, map(self._by_key.get, need.keys)), None)
        if not known:
            return None
        best = max(date_merit(each.time_ns, instant_ns) for each in known.values())
        rivals = {i: c for i, c in known.items() if date_merit(c.time_ns, instant_ns) == best}
        return next(
            item
            for item in reversed(rivals.items())
            if not any(is_cut_copy(item[1], other) for other in rivals.values())
        )

    def get(self, key: str, content_id: str) -> Calibration | None:
        return self._by_key.get(key, {}).get(content_id)

    def rival_of(self, calibration: Calibration) -> Calibration | None:
        """Another of the same device and date, with other values."""
        others = self._by_key.get(calibration.key, {}).values()
        rivals = (
            other
            for other in others
            if other.time_ns == calibration.time_ns
            and other.content_id() != calibration.content_id()
            and not (is_cut_copy(other, calibration) or is_cut_copy(calibration, other))
        )
        return next(rivals, None)


def date_merit(made_ns: int | None, instant_ns: int) -> tuple[bool, int]:
    in_time = (made_ns or 0) <= instant_ns
    return in_time, (made_ns or 0) * (1 if in_time else -1)


def is_cut_copy(part: Calibration, whole: Calibration) -> bool:
    def points(calibration: Calibration) -> set[tuple[float, float]]:
        curves = calibration.curves
        return {p for c in curves for p in zip(c.frequency_hz, c.magnitude, strict=True)}

    return part.points() < whole.points() and points(part) <= points(whole)


def _save(path: Path, item: object) -> None:
    body = to_json(item)
    durable.save(path, b'{"sha256":"%s","item":\n%s\n}' % (sha256_hex(body).encode(), body))


def _load(path: Path, kind: type[T]) -> T | None:
    try:
        head, body, _ = path.read_bytes().split(b"\n")
        return from_json(body, kind) if sha256_hex(body).encode() in head else None
    except (OSError, ValueError):
        return None
