"""The calibration curves that a station's timesteps use."""

import numpy as np
from matplotlib.figure import Figure

from ingestd.archive import Selection, read_calibrations
from ingestd.errors import QueryError
from ingestd.plot.canvas import panels, plain


def draw_calibrations(selection: Selection) -> Figure:
    found = selection.finder.matching(selection.station, selection.rate, selection.survey)
    calibrations = read_calibrations(found.values())
    if not calibrations:
        raise QueryError("the station has no calibrations", "Put their files in the inbox.")
    roles = sorted({calibration.role for calibration in calibrations})
    figure, grid = panels(
        f"Station {selection.station}: calibrations", 2, len(roles), row_inches=2.6
    )
    for role, (above, below) in zip(roles, grid.T, strict=True):
        colours: dict[str, str] = {}
        for calibration in (each for each in calibrations if each.role == role):
            for curve in calibration.curves:
                # A receiver's channels have nearly the same curves, so they share a colour.
                label = calibration.key.removeprefix("response:")
                if curve.lowpass_hz:
                    label += f", {curve.lowpass_hz:g} Hz low-pass"
                shown = None if label in colours else plain(label)
                colour = colours.setdefault(label, f"C{len(colours)}")
                magnitude = np.multiply(curve.magnitude, abs(calibration.static_gain))
                above.loglog(curve.frequency_hz, magnitude, color=colour, linewidth=1, label=shown)
                below.semilogx(curve.frequency_hz, curve.phase_deg, color=colour, linewidth=1)
            above.set(title=f"{role}s", ylabel=plain(f"magnitude ({calibration.unit})"))
        above.legend(fontsize=8)
        below.set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
    return figure
