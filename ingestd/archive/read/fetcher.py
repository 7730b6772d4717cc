"""Reading from archive files while holding at most one open, and only for a moment."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ingestd.archive.layout.manifest import Entry, Manifest
from ingestd.archive.layout.tsert import TsertFile
from ingestd.archive.read.row_ranges import Piece, StoredFrame
from ingestd.archive.transaction import snapshot
from ingestd.errors import QueryError
from ingestd.model import Calibration, Channel, Values


class Fetcher:
    """A reusable context manager: a file stays open until another is needed, or the block ends."""

    def __init__(self, manifests: dict[Path, Manifest]) -> None:
        self._manifests = manifests
        self._stack = ExitStack()
        self._open: tuple[Path, TsertFile] | None = None
        self._dataset: tuple[StoredFrame, Any] | None = None
        self._calibrations: dict[str, Calibration] = {}

    def __enter__(self) -> "Fetcher":
        return self

    def __exit__(self, *error: Any) -> None:
        self._open = self._dataset = None
        self._stack.__exit__(*error)

    def file(self, path: Path) -> TsertFile:
        if not self._open or self._open[0] != path:
            self.__exit__(None, None, None)
            self._open = path, self._stack.enter_context(snapshot(path))
            self._open[1].offer(self._manifests[path])
        return self._open[1]

    def frame(self, path: Path, entry: Entry, version: str) -> StoredFrame:
        tsert = self.file(path)
        metadata, frame = tsert.frame(entry.key, entry.revision, version)
        stored = StoredFrame(path, metadata, frame, tsert.segments(frame))
        self._dataset = stored, tsert.h5[f"{frame.path}/block0_values"]
        return stored

    def _values(self, stored: StoredFrame) -> Any:
        tsert = self.file(stored.path)
        if not self._dataset or self._dataset[0] is not stored:
            # The file may have changed since the read was planned: a revision renames `base`.
            version = "base" if stored.frame.tag.isdigit() else stored.frame.version
            _, frame = tsert.frame(stored.frame.key, stored.metadata.revision, version)
            if frame.info.checksums != stored.frame.info.checksums:
                raise QueryError(f"{version} was rebuilt while it was being read", "Read again.")
            self._dataset = stored, tsert.h5[f"{frame.path}/block0_values"]
        return self._dataset[1]

    def samples(self, piece: Piece, channel: Channel) -> Values:
        column = piece.stored.frame.info.columns.index(channel.name)
        rows = slice(piece.row + piece.first, piece.row + piece.stop)
        values: Values = self._values(piece.stored)[rows, column]
        return values

    def envelope(self, stored: StoredFrame) -> NDArray[np.float64]:
        return self.file(stored.path).envelope(stored.frame)

    def calibration(self, path: Path, content_id: str) -> Calibration:
        if content_id not in self._calibrations:
            self._calibrations[content_id] = self.file(path).calibration(content_id)
        return self._calibrations[content_id]
