"""A JSON array of plain numbers, parsed in one call: by pysimdjson, or else by msgspec.

The two give the same bits and refuse the same arrays, so that checksums agree between machines.
"""

import functools
import importlib
import re
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from ingestd.model import Values

_LONG_INTEGER = re.compile(rb"(?<=[\[,\s])-?\d{19,}(?=[\],\s])")
_INTEGERS = range(-(1 << 63), 1 << 64)


def array_parser() -> Callable[[bytes], Values | None]:
    """For one thread. It gives None for an array that is empty, or holds anything but numbers."""
    try:
        simdjson = importlib.import_module("simdjson")
    except ImportError:  # it has no wheels for some Pythons and processors
        return _with_msgspec
    return functools.partial(_with_simdjson, simdjson.Parser())


def _with_simdjson(parser: Any, text: bytes) -> Values | None:
    # Callers pass no inner "]", so a nested list fails here instead of being flattened.
    try:
        array = parser.parse(text)
        return np.frombuffer(array.as_buffer(of_type="d"), np.float64) if len(array) else None
    except (ValueError, TypeError, RuntimeError):
        return None


def _with_msgspec(text: bytes) -> Values | None:
    try:
        numbers = msgspec.json.decode(text, type=list[float])
    except (ValueError, msgspec.DecodeError):
        return None
    values = np.fromiter(numbers, np.float64, len(numbers))
    long_integers = _LONG_INTEGER.findall(text) if abs(values).max(initial=0) >= 1 << 63 else ()
    return values if numbers and all(int(word) in _INTEGERS for word in long_integers) else None
