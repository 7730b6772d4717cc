"""A station's topography file."""

import functools
import math
import re
from pathlib import Path

from ingestd.errors import ConfigError
from ingestd.text import decode, printable, quoted


def read_topography(path: Path) -> tuple[tuple[float, ...], ...]:
    """Rows of x, y, z. Commas, semicolons or blanks separate them; a title line may lead."""
    try:
        return _topography(path, path.stat().st_mtime_ns)
    except OSError as error:
        reason = f"cannot be read ({error.strerror})"
        raise ConfigError(reason, "Check the path.", path=printable(path)) from error


@functools.lru_cache(maxsize=8)
def _topography(path: Path, _mtime_ns: int) -> tuple[tuple[float, ...], ...]:
    rows: list[tuple[float, ...]] = []
    order = (0, 1, 2)
    for number, line in enumerate(decode(path.read_bytes()).splitlines(), start=1):
        text = line.partition("#")[0].replace('"', "").strip(" \t,;\x1a").lower()
        words = re.split(r"\s*[;,]\s*|\s+", text)
        if not rows and sorted(words) == ["x", "y", "z"]:
            order = (words.index("x"), words.index("y"), words.index("z"))
        elif text:
            try:
                values = [float(word) for word in words]
            except ValueError:
                values = []
            if len(values) != 3 or not all(map(math.isfinite, values)):
                raise ConfigError(
                    f"expected x, y and z, found {quoted(line)}",
                    "Write three numbers a line, with decimal points.",
                    path=printable(path),
                    place=f"line {number}",
                )
            rows.append(tuple(values[column] for column in order))
    if not rows:
        raise ConfigError(
            "there are no points", "Write x, y, z on each line.", path=printable(path)
        )
    return tuple(rows)
