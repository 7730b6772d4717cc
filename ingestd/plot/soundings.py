"""A sounding against period, and the change of a station's soundings against time and period."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ingestd.archive import Selection, estimate_from, stored_windows
from ingestd.errors import QueryError
from ingestd.estimator import MAINS_HZ, PER_DECADE, Sounding, clear_changes, side_by_side
from ingestd.plot.canvas import COLOURS, panels

_MODES = {"xy": ((0, 1), COLOURS["electric"], "o"), "yx": ((1, 0), COLOURS["magnetic"], "s")}
_POINTS = {"markersize": 3.5, "linestyle": "none", "elinewidth": 0.8}


def _plain_numbers(logarithmic_axis: Any) -> None:
    logarithmic_axis.set_major_formatter("{x:g}")
    logarithmic_axis.set_minor_formatter(lambda value, _: f"{value:g}" * (f"{value:e}"[0] == "3"))


def _stored(selection: Selection) -> list[Sounding]:
    windows = stored_windows(
        selection.finder.root, selection.station or "", selection.survey, selection.span
    )
    return [each.sounding() for each in windows if each.values]


def draw_latest_sounding(selection: Selection) -> Figure:
    """The last that is stored within the range; if there is none, one from all the range's data."""
    stored = _stored(selection) if selection.rate is None else []
    where = selection.station or "", selection.rate, selection.survey, selection.span
    return draw_sounding(
        stored[-1] if stored else estimate_from(selection.finder, *where, None, MAINS_HZ)
    )


def draw_sounding(sounding: Sounding) -> Figure:
    first, last = (str(each)[:16].replace("T", " ") for each in (sounding.start, sounding.end))
    kind = f"remote {sounding.remote}" if sounding.remote else "single-site"
    title = f"Station {sounding.station}, {first} to {last} UTC, {kind}"
    figure, grid = panels(title, 3 if sounding.tipper is None else 4, row_inches=1.8)
    sizes, phases, tensors, *tippers = grid[:, 0]
    period, turned = (
        sounding.period,
        (sounding.phase + np.array([[180, 180], [360, 180]])) % 360 - 180,
    )
    for mode, (place, colour, marker) in _MODES.items():
        size = {"markersize": 6} if mode == "xy" else {}  # over a layered earth, the two coincide
        style = {"color": colour, "marker": marker, "label": mode, **_POINTS, **size}
        sizes.errorbar(
            period, sounding.resistivity[:, *place], sounding.resistivity_error[:, *place], **style
        )
        phases.errorbar(period, turned[:, *place], sounding.phase_error[:, *place], **style)
    low, high = (ends(sounding.resistivity[:, (0, 1), (1, 0)]) for ends in (np.min, np.max))
    sizes.set(
        xscale="log", yscale="log", ylim=(low / 3, high * 3), ylabel="apparent resistivity\n(ohm-m)"
    )
    _plain_numbers(sizes.yaxis)
    shown = turned[:, (0, 1), (1, 0)]
    ticks = range(0, 91, 15) if ((shown >= 0) & (shown <= 90)).all() else range(-180, 181, 90)
    phases.set(yticks=ticks, ylim=(ticks[0], ticks[-1]), ylabel="phase (degrees)\nyx + 180")
    tensor = np.nan_to_num(sounding.phase_tensor)
    skew = np.arctan2(tensor[:, 0, 1] - tensor[:, 1, 0], tensor[:, 0, 0] + tensor[:, 1, 1]) / 2
    angles = np.degrees([*np.arctan(np.linalg.svd(tensor, compute_uv=False)).T, skew])
    for label, values in zip(("largest", "smallest", "skew"), angles, strict=True):
        tensors.plot(period, values, ".", label=label)
    tensors.set(ylabel="phase tensor\n(degrees)", ylim=(-20, 90))
    if sounding.tipper is not None and sounding.tipper_error is not None:
        for axis, values, errors, (_, colour, marker) in zip(
            "xy", sounding.tipper.T, sounding.tipper_error.T, _MODES.values(), strict=True
        ):
            for part, own, face in (
                ("real", values.real, colour),
                ("imaginary", values.imag, "white"),
            ):
                style = {"color": colour, "marker": marker, "markerfacecolor": face, **_POINTS}
                tippers[0].errorbar(
                    period, own, errors / np.sqrt(2), label=f"{axis}, {part}", **style
                )
        tippers[0].set_ylabel("tipper")
    for panel in (sizes, tensors, *tippers):
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    grid[-1, 0].set_xlabel("period (s)")
    return figure


def draw_change(selection: Selection) -> Figure:
    if len(soundings := _stored(selection)) < 2:
        raise QueryError(
            f"{len(soundings)} soundings are stored in this range, and a change takes two",
            "Put [soundings] in the configuration, and run `ingestd once`.",
        )
    bands, changes = clear_changes(soundings)
    title = (
        f"Station {selection.station}: change against the first windows, where it exceeds its error"
    )
    figure, grid = panels(title, 2, 2, row_inches=2.2)
    # Each window is followed by an empty column, which is as wide as the gap after it.
    times = side_by_side(soundings).ravel()
    marked = np.unique(
        np.searchsorted(times[::2], np.linspace(0, times[-2], 4)).clip(0, len(soundings) - 1)
    )
    periods = 10 ** (np.append(bands - 0.5, bands[-1] + 0.5) / PER_DECADE)
    for part, (label, least) in enumerate(
        (("apparent resistivity (%)", 5), ("phase (degrees)", 1.5))
    ):
        reach = max(least, np.nanpercentile(np.abs(changes[..., part]), 99))
        for row, mode in enumerate(_MODES):
            values = np.full((len(bands), len(times) - 1), np.nan)
            values[:, ::2] = changes[:, :, row, part].T
            panel = grid[row, part]
            mesh = panel.pcolormesh(times, periods, values, cmap="RdBu", vmin=-reach, vmax=reach)
            panel.set(
                yscale="log",
                ylim=periods[[-1, 0]],
                ylabel=f"{mode}: period (s)",
                facecolor="#cfcfcf",
            )
            panel.grid(visible=False)
            _plain_numbers(panel.yaxis)
        figure.colorbar(
            mesh, ax=grid[:, part], location="top", label=label, aspect=40, extend="both"
        )
        labels = [str(soundings[n].start)[:16].replace("T", "\n") for n in marked]
        grid[-1, part].set_xticks(times[2 * marked], labels)
        grid[-1, part].set_xlabel("time (UTC); grey has no data, and a long gap is cut short")
    return figure
