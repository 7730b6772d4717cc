"""A station over its season: when it has data, and how its quality figures have moved."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ingestd.archive import Selection, channel_units
from ingestd.model import Health
from ingestd.plot.canvas import COLOURS, as_dates, bars, label_time, panels, plain, shade_gaps
from ingestd.signal import Quality, Span, merge_spans

_PIXELS = 2000


def draw_coverage(selection: Selection) -> Figure:
    readers = selection.readers()
    figure, grid = panels("Coverage", 1, row_inches=0.6 + 0.35 * len(readers))
    panel, share = grid[0, 0], 1 / len(readers)
    extents = []
    for row, reader in enumerate(reversed(readers.values())):
        with reader.fetcher:
            runs, gaps = reader.spans(selection.span)
        extents.append(whole := Span(runs[0].start_ns, runs[-1].end_ns))
        heights = ((row + 0.15) * share, 0.7 * share)
        # A month of bursts would be a hundred thousand bars, each far below a pixel.
        visible = merge_spans(runs, _PIXELS / whole.seconds)
        bars(
            panel,
            visible,
            heights,
            color=COLOURS["magnetic"],
            label="data",
            linewidth=0.3,
            zorder=-1,
        )
        shade_gaps(panel, gaps, heights)
    first, last = min(start for start, _ in extents), max(end for _, end in extents)
    labels = [plain(f"{series.label}, {series.rate} Hz") for series in reversed(readers)]
    panel.set_xlim(
        as_dates([max(first, selection.span.start_ns), min(last, selection.span.end_ns)])
    )
    panel.set(ylim=(0, len(labels)), ylabel="station, rate")
    panel.set_yticks(np.arange(len(labels)) + 0.5, labels)
    panel.grid(visible=False, axis="y")
    handles, names = panel.get_legend_handles_labels()
    figure.legend(handles[:2], names[:2], loc="outside upper right", ncols=2, frameon=False)
    label_time(panel)
    return figure


def draw_quality(selection: Selection) -> Figure:
    """Of a station's rates, the lowest. The figures are those of the recorded volts."""
    series, reader = next(iter(selection.readers().items()))
    history: dict[str, list[tuple[int, Quality]]] = defaultdict(list)
    health: list[tuple[int, Health]] = []
    with reader.fetcher:
        if selection.channels:
            channel_units(reader, selection.span, selection.channels)  # refuses unknown names
        for path, entry in reader.timesteps(selection.span):
            stored = reader.load(path, entry)
            health += [(entry.start_ns, stored.metadata.health)] if stored.metadata.health else []
            for channel in filter(None, map(stored.find, selection.channels or stored.metadata.qc)):
                history[channel.name].append((entry.start_ns, stored.metadata.qc[channel.name]))
    title = f"Station {series.label}, {series.rate} Hz: quality of each timestep"
    figure, grid = panels(title, 9 if health else 5, row_inches=1.1 if health else 1.4)
    for name, points in history.items():
        times = as_dates([start_ns for start_ns, _ in points])
        figures = np.array([_figures(quality) for _, quality in points], float)
        for panel, values in zip(grid[:5, 0], figures.T, strict=True):
            panel.plot(times, values, marker=".", markersize=4, linewidth=0.7, label=plain(name))
    labels = ("RMS about\nthe mean (V)", "mean (V)", "longest constant\nrun (% of samples)")
    for panel, label in zip(grid[:5, 0], (*labels, "clipped (%)", "not finite (%)"), strict=True):
        panel.set_ylabel(label)
    if any(quality.std for points in history.values() for _, quality in points):
        grid[0, 0].set_yscale("log", nonpositive="mask")
    for panel in grid[2:5, 0]:
        panel.set_ylim(-0.05 * (top := max(1, panel.get_ylim()[1])), top)
    if health:
        _draw_health(grid[5:, 0], health, list(history))
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right upper", title="channel"
    )
    label_time(grid[-1, 0])
    return figure


def _draw_health(axes: Any, readings: list[tuple[int, Health]], channels: list[str]) -> None:
    times, style = (
        as_dates([ns for ns, _ in readings]),
        {"marker": ".", "markersize": 4, "linewidth": 0.7},
    )
    for name in channels:
        axes[0].plot(
            times, [each.saturated_frames.get(name, np.nan) for _, each in readings], **style
        )
    figures = np.array([(h.battery_v, h.satellites, h.temperature_c) for _, h in readings], float)
    for panel, values in zip(axes[1:], figures.T, strict=True):
        panel.plot(times, values, color=COLOURS["other"], **style)
    labels = (
        "saturated frames\nin a minute",
        "battery (V)",
        "satellites",
        "temperature\n(\N{DEGREE SIGN}C)",
    )
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label)
    for panel in (axes[0], axes[2]):
        panel.set_ylim(-0.05 * (top := max(1, 1.1 * panel.get_ylim()[1])), top)


def _figures(quality: Quality) -> list[float | None]:
    counts = quality.longest_constant_run, quality.clipped, quality.nonfinite
    return [quality.std, quality.mean, *(100 * count / quality.samples for count in counts)]
