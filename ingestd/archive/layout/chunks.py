"""HDF5's shuffle and deflate filters, done outside HDF5 so that threads can share the work."""

import struct
from typing import Any

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

_LEVEL = 1
_ZLIB_HEADER = b"\x78\x01"
_STORED_BLOCK_BYTES = 0xFFFF
_RAW_DEFLATE = -15
_TRIAL_EVERY = 32
_TRIAL_BYTES = 1 << 15
_SIZE_FOR_SPEED = 0.022


def shuffle(values: NDArray[Any]) -> NDArray[np.uint8]:
    """Plane n holds byte n of every little-endian value."""
    width = values.itemsize
    planes = np.empty((width, len(values)), np.uint8)
    # Narrowing words that start at each byte in turn is vectorised; a transposed copy is not.
    words = np.ndarray((width, len(values) - 1), f"<u{width}", values, 0, (1, width))
    np.copyto(planes[:, :-1], words, casting="unsafe")
    planes[:, -1] = values[-1:].view(np.uint8)
    return planes


class ChunkEncoder:
    """Encodes one column's chunks.

    After shuffling, the low bytes of a noisy signal form planes that deflate cannot shrink but is
    slow to try. They go into the stream as stored blocks, which every inflater reads.
    """

    def __init__(self) -> None:
        self._stored_planes = 0
        self._until_trial = 0

    def encode(self, planes: NDArray[np.uint8], *, full: bool) -> bytes:
        if not full:  # its padding shrinks to nothing in every plane
            return isal_zlib.compress(planes.data, _LEVEL)
        if self._until_trial <= 0:
            self._stored_planes, self._until_trial = _noisy_planes(planes), _TRIAL_EVERY
        self._until_trial -= 1
        shuffled = planes.reshape(-1).data
        cut = self._stored_planes * planes.shape[1]
        parts: list[bytes | memoryview] = [_ZLIB_HEADER]
        for start in range(0, cut, _STORED_BLOCK_BYTES):
            size = min(_STORED_BLOCK_BYTES, cut - start)
            parts += [struct.pack("<BHH", 0, size, size ^ 0xFFFF), shuffled[start : start + size]]
        parts.append(isal_zlib.compress(shuffled[cut:], _LEVEL, _RAW_DEFLATE))
        parts.append(struct.pack(">I", isal_zlib.adler32(shuffled)))
        return b"".join(parts)


def _noisy_planes(planes: NDArray[np.uint8]) -> int:
    """How many leading planes can be left as they are, at a cost of `_SIZE_FOR_SPEED`."""
    planes = planes[:, :_TRIAL_BYTES]
    sizes = np.array([len(isal_zlib.compress(plane.data, _LEVEL)) for plane in planes])
    forgone = np.cumsum(np.maximum(0, planes.shape[1] - sizes))
    return int(np.count_nonzero(forgone <= _SIZE_FOR_SPEED * sizes.sum()))
