"""What all the pictures share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ingestd.errors import QueryError
from ingestd.signal import Span
from ingestd.text import printable

T = TypeVar("T")
GAP_COLOUR = "#e9a3a3"
COLOURS = {"electric": "#b4451f", "magnetic": "#1f5fa8", "other": "#555555"}
_STYLE: Any = {
    "axes.grid": True,
    "grid.alpha": 0.25,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "font.size": 9,
}


def save(draw: Callable[[T], Figure], subject: T, path: Path) -> None:
    with matplotlib.rc_context(_STYLE):
        figure = draw(subject)
        if (kind := path.suffix[1:].lower()) not in figure.canvas.get_supported_filetypes():
            raise QueryError(
                f"{kind!r} is no picture format", "End the name in .png, .svg or .pdf."
            )
        figure.savefig(path, format=kind, dpi=110)


def plain(text: str) -> str:
    """Without this, dollar signs in a name would start a formula."""
    return printable(text).replace("$", r"\$")


def panels(title: str, rows: int, columns: int = 1, row_inches: float = 1.4) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 0.9 + rows * row_inches), layout="constrained")
    figure.suptitle(plain(title))
    return figure, figure.subplots(rows, columns, sharex="col", squeeze=False)


def as_dates(nanoseconds: ArrayLike) -> Any:
    return np.asarray(nanoseconds, np.int64).view("datetime64[ns]")


def label_time(axes: Any) -> None:
    locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.set_xlabel("time (UTC)")


def shade_gaps(axes: Any, gaps: list[Span], heights: tuple[float, float] = (0, 1)) -> None:
    """The outline keeps a gap visible that is narrower than a pixel."""
    bars(axes, gaps, heights, color=GAP_COLOUR, label="gap", linewidth=0.8, zorder=0)


def bars(axes: Any, spans: list[Span], heights: tuple[float, float], **style: Any) -> None:
    """`heights` are the bottom and the height, as shares of the panel."""
    days = dates.date2num(as_dates(spans).reshape(-1, 2))  # type: ignore[no-untyped-call]
    ranges = np.column_stack([days[:, 0], days[:, 1] - days[:, 0]])
    axes.xaxis_date()
    axes.broken_barh(ranges, heights, transform=axes.get_xaxis_transform(), **style)
