"""Samples against time, a panel for each channel, with gaps shaded."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ingestd.archive import Selection, SeriesReader, channel_units, read_blocks
from ingestd.clock import rate_label
from ingestd.plot.canvas import COLOURS, as_dates, label_time, panels, plain, shade_gaps
from ingestd.plot.envelope import Envelope
from ingestd.signal import Span

_MOST_SAMPLES_AS_A_LINE = 20_000
_MOST_SAMPLES_READ = 32_000_000


def draw_timeseries(selection: Selection) -> Figure:
    """Of a station's rates, the lowest."""
    series, reader = next(iter(selection.readers().items()))
    with reader.fetcher:
        units, rate = channel_units(reader, selection.span, selection.channels)
        runs, gaps = reader.spans(selection.span)
        latest = reader.load(*reader.timesteps(selection.span)[-1])
    span = Span(
        max(runs[0].start_ns, selection.span.start_ns), min(runs[-1].end_ns, selection.span.end_ns)
    )
    title = f"Station {series.label}, {rate_label(rate)} Hz, {selection.version}"
    figure, grid = panels(title, len(units))
    axes = dict(zip(units, grid[:, 0], strict=True))
    for name, panel in axes.items():
        channel = latest.find(name)
        panel.set_prop_cycle(color=[COLOURS[channel.kind if channel else "other"]])
        alias = (
            f" = {channel.component}" if channel and channel.component not in (None, name) else ""
        )
        panel.set_ylabel(plain(f"{name}{alias} ({units[name]})"))
        shade_gaps(panel, gaps)
        panel.set_xlim(as_dates(span))
    samples = selection.samples_estimate(reader) * rate / float(series.rate)
    if samples <= _MOST_SAMPLES_AS_A_LINE:
        _draw_lines(reader, span, axes)
    else:
        must_compute = selection.target.units == "calibrated" != latest.frame.info.units
        _draw_envelope(
            reader, span, axes, from_samples=samples <= _MOST_SAMPLES_READ or must_compute
        )
    if any(gap.meets(span) for gap in gaps):
        figure.legend(
            *grid[0, 0].get_legend_handles_labels(), loc="outside upper right", frameon=False
        )
    label_time(grid[-1, 0])
    return figure


def _draw_lines(reader: SeriesReader, span: Span, axes: dict[str, Any]) -> None:
    for block in read_blocks(reader, span, list(axes), None, 2 * _MOST_SAMPLES_AS_A_LINE):
        for name, values in block.channels.items():
            axes[name].plot(
                block.times, values, linewidth=0.7, marker="." if len(block) == 1 else ""
            )


def _draw_envelope(
    reader: SeriesReader, span: Span, axes: dict[str, Any], *, from_samples: bool
) -> None:
    envelope = Envelope(span, list(axes))
    (envelope.add_samples if from_samples else envelope.add_stored_extremes)(reader)
    edges = as_dates(np.repeat(envelope.edges, 2)[1:-1])
    for name, panel in axes.items():
        low, high = np.repeat(envelope.low[name], 2), np.repeat(envelope.high[name], 2)
        panel.fill_between(edges, low, high, linewidth=0.6, edgecolor="face")
