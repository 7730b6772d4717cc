"""Pictures of an archive. Each kind is a function from a `Selection` to a matplotlib figure."""

import importlib
from pathlib import Path

from ingestd.archive import Selection
from ingestd.errors import import_extra
from ingestd.estimator import Sounding

__all__ = ["KINDS", "draw", "draw_estimate"]

KINDS = {
    "timeseries": ("timeseries", "draw_timeseries"),
    "spectrum": ("spectra", "draw_spectra"),
    "coverage": ("history", "draw_coverage"),
    "qc": ("history", "draw_quality"),
    "calibration": ("calibrations", "draw_calibrations"),
    "sounding": ("soundings", "draw_latest_sounding"),
    "change": ("soundings", "draw_change"),
}
"""The module and the function of each. They are imported late, since matplotlib is optional."""


def draw(kind: str, selection: Selection, path: Path) -> None:
    import_extra("matplotlib", "plot")
    from ingestd.plot.canvas import save

    module, function = KINDS[kind]
    save(getattr(importlib.import_module(f"{__name__}.{module}"), function), selection, path)


def draw_estimate(sounding: Sounding, path: Path) -> None:
    import_extra("matplotlib", "plot")
    from ingestd.plot.canvas import save
    from ingestd.plot.soundings import draw_sounding

    save(draw_sounding, sounding, path)
