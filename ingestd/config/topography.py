"""A station's topography file."""

import functools
import math
import re
from pathlib import Path

from ingestd.errors import ConfigError
from ingestd.text import decode, printable, quoted

# What a spreadsheet writes in place of a number, such as #N/A, is no comment.
_COMMENT = re.compile(r"#(?!n/a|[a-z/0]+[!?]).*")


def read_topography(path: Path) -> tuple[tuple[float, ...], ...]:
    """Rows of x, y, z, parted by commas, semicolons or blanks. A title may name the columns."""
    try:
        return _topography(path, path.stat().st_mtime_ns)
    except OSError as error:
        reason = f"cannot be read ({error.strerror})"
        raise ConfigError(reason, "Check the path.", path=printable(path)) from error


@functools.lru_cache(maxsize=8)
def _topography(path: Path, _mtime_ns: int) -> tuple[tuple[float, ...], ...]:
    rows: list[tuple[float, ...]] = []
    titles = ["x", "y", "z"]
    for number, line in enumerate(decode(path.read_bytes()).splitlines(), start=1):
        text = _COMMENT.sub("", line.lower()).replace('"', "").strip(" \t\x1a")
        cells = re.split(r"\s*[;,]\s*" if re.search("[;,]", text) else r"\s+", text)
        if not rows and {"x", "y", "z"} <= set(cells):
            titles = cells
        elif any(cells):
            if not (point := _point(cells, titles)):
                raise ConfigError(
                    f"expected x, y and z, found {quoted(line)}",
                    "Write three numbers a line, with decimal points.",
                    path=printable(path),
                    place=f"line {number}",
                )
            rows.append(point)
    if not rows:
        raise ConfigError(
            "there are no points", "Write x, y, z on each line.", path=printable(path)
        )
    return tuple(rows)


def _point(cells: list[str], titles: list[str]) -> tuple[float, ...] | None:
    try:
        point = tuple(float(cells[titles.index(axis)]) for axis in "xyz")
    except (ValueError, IndexError):
        return None
    # A cell too many may be the second half of a number with a decimal comma.
    return point if all(map(math.isfinite, point)) and not any(cells[len(titles) :]) else None
