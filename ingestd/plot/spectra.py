"""Amplitude spectral density, with every rate of the station in one picture."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from matplotlib.figure import Figure

from ingestd.archive import Selection, SeriesReader, channel_units
from ingestd.clock import rate_label
from ingestd.errors import import_extra
from ingestd.model import Values
from ingestd.plot.canvas import panels, plain
from ingestd.signal import Span, bridge

T = TypeVar("T")
_TIMESTEPS = 12
_WINDOWS_PER_TIMESTEP = 4
_WINDOW_SAMPLES = 1 << 17
_WELCH_SAMPLES = 1 << 13


def draw_spectra(selection: Selection) -> Figure:
    curves: dict[str, list[tuple[float, Values, Values]]] = defaultdict(list)
    units: dict[str, str] = {}
    readers = selection.readers()
    for reader in readers.values():
        with reader.fetcher:
            own_units, rate = channel_units(reader, selection.span, selection.channels)
            units.update(own_units)
            for name, spectrum in _spectra(reader, selection.span, list(own_units), rate).items():
                curves[name].append((rate, *spectrum))
    title = f"Station {next(iter(readers)).label}, {selection.version}: amplitude spectral density"
    figure, grid = panels(title, len(units), row_inches=1.6)
    for (name, unit), panel in zip(units.items(), grid[:, 0], strict=True):
        for rate, frequencies, density in curves[name]:
            panel.plot(frequencies, density, linewidth=0.8, label=f"{rate_label(rate)} Hz")
        panel.set(xscale="log", ylabel=plain(f"{name} ({unit}/\N{SQUARE ROOT}Hz)"))
        if any(density.any() for *_, density in curves[name]):
            panel.set_yscale("log", nonpositive="mask")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right upper", title="sampled at"
    )
    grid[-1, 0].set_xlabel("frequency (Hz)")
    return figure


def _spread(items: Sequence[T], count: int) -> list[T]:
    return [
        items[at] for at in np.unique(np.linspace(0, len(items) - 1, count).astype(int)) if items
    ]


def _spectra(
    reader: SeriesReader, span: Span, names: list[str], rate: float
) -> dict[str, tuple[Values, Values]]:
    """Welch's method on windows spread over the span, so that a month costs no more than a day."""
    windows = []
    for _, entry in _spread(reader.timesteps(span), _TIMESTEPS):
        inside = Span(max(span.start_ns, entry.first_ns), min(span.end_ns, entry.end_ns))
        candidates = [
            rows.cut(skip, _WINDOW_SAMPLES)
            for rows in reader.row_ranges(inside)
            for skip in range(0, rows.samples, _WINDOW_SAMPLES)
        ]
        windows += _spread(candidates, _WINDOWS_PER_TIMESTEP)
    length = min(_WELCH_SAMPLES, max((window.samples for window in windows), default=0))
    if length < 4:
        return {}
    welch = import_extra("scipy.signal", "plot").welch
    powers: dict[str, list[Values]] = defaultdict(list)
    for window in (window for window in windows if window.samples >= length):
        for name in names:
            if np.isfinite(values := reader.values(window, name)).any():
                powers[name].append(welch(bridge(values), rate, nperseg=length)[1])
    frequencies = np.fft.rfftfreq(length, 1 / rate)[1:-1]
    return {
        name: (frequencies, np.sqrt(np.mean(each, axis=0))[1:-1]) for name, each in powers.items()
    }
