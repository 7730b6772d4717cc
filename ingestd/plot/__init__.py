"""Pictures of an archive. Each kind is a function from a `Selection` to a matplotlib figure."""

import importlib
from pathlib import Path

from ingestd.archive import Selection
from ingestd.errors import import_extra

__all__ = ["KINDS", "draw"]

KINDS = {
    "timeseries": ("timeseries", "draw_timeseries"),
    "spectrum": ("spectra", "draw_spectra"),
    "coverage": ("history", "draw_coverage"),
    "qc": ("history", "draw_quality"),
    "calibration": ("calibrations", "draw_calibrations"),
}
"""The module and the function of each. They are imported late, since matplotlib is optional."""


def draw(kind: str, selection: Selection, path: Path) -> None:
    import_extra("matplotlib", "plot")
    from ingestd.plot.canvas import save

    module, function = KINDS[kind]
    save(getattr(importlib.import_module(f"{__name__}.{module}"), function), selection, path)
