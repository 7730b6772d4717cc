"""Small charts as SVG, since a field server has no matplotlib. No text from outside goes in."""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from ingestd.clock import to_datetime
from ingestd.estimator import PER_DECADE, Sounding
from ingestd.formats import joined_runs
from ingestd.model import Values
from ingestd.signal import Span

_WIDTH, _LEFT, _RIGHT = 360, 44, 350
_MODES = (("xy", (0, 1), 0), ("yx", (1, 0), 180))
_STEPS_PERCENT = (0, 3, 10, 30)


def _svg(height: int, label: str, parts: Sequence[str]) -> str:
    opening = f'<svg viewBox="0 0 {_WIDTH} {height}" role="img" aria-label="{label}">'
    return f"{opening}{''.join(parts)}</svg>"


def _text(x: float, y: float, text: str, anchor: str = "middle", kind: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" class="{kind}">{text}</text>'


def _path(kind: str, steps: Sequence[str]) -> str:
    return f'<path class="{kind}" d="{"".join(steps)}"/>'


def _scaled(values: Values | float, low: float, high: float, start: float, stop: float) -> Values:
    return np.asarray(start + (np.clip(values, low, high) - low) / (high - low) * (stop - start))


def _dates(span: Span, y: float) -> list[str]:
    first, last = (f"{to_datetime(ns):%Y-%m-%d %H:%M}" for ns in span)
    return [_text(_LEFT, y, first, "start"), _text(_RIGHT, y, last, "end")]


def _power(exponent: int) -> str:
    return f"{10.0**exponent:g}" if -4 < exponent < 5 else f"1e{exponent}"


def sounding_chart(sounding: Sounding) -> str:
    periods = np.log10(sounding.period)
    reach = periods[0] - 0.2, periods[-1] + 0.2
    across = _scaled(periods, *reach, _LEFT, _RIGHT)
    values = sounding.resistivity[:, (0, 1), (1, 0)]
    low, high = math.floor(np.log10(values.min() / 1.1)), math.ceil(np.log10(values.max() * 1.1))
    phases = (sounding.phase[:, (0, 1), (1, 0)] + (180, 360)) % 360 - 180
    angles = (0, 45, 90) if ((phases >= 0) & (phases <= 90)).all() else (-180, 0, 180)
    parts, grid = [], []
    for exponent in range(math.ceil(reach[0]), math.floor(reach[1]) + 1):
        x = float(_scaled(exponent, *reach, _LEFT, _RIGHT))
        grid.append(f"M{x:.0f} 20V130M{x:.0f} 156V216")
        parts.append(_text(x, 230, _power(exponent)))
    rows = [(float(_scaled(n, low, high, 130, 20)), _power(n)) for n in range(low, high + 1)]
    for y, label in [*rows, *zip((216, 186, 156), map(str, angles), strict=True)]:
        grid.append(f"M{_LEFT} {y:.0f}H{_RIGHT}")
        parts.append(_text(_LEFT - 4, y + 4, label, "end"))
    parts.insert(0, _path("grid", grid))
    for number, (mode, place, _) in enumerate(_MODES):
        own, error = values[:, number], sounding.resistivity_error[:, *place]
        upper = (np.log10(np.maximum(own + n * error, own / 10)) for n in (0, -1, 1))
        lower = (phases[:, number] + n * sounding.phase_error[:, *place] for n in (0, -1, 1))
        for heights in (
            [_scaled(each, low, high, 130, 20) for each in upper],
            [_scaled(each, angles[0], angles[-1], 216, 156) for each in lower],
        ):
            points = list(zip(across, *heights, strict=True))
            parts.append(
                _path(f"{mode} bar", [f"M{x:.1f} {a:.1f}V{b:.1f}" for x, _, a, b in points])
            )
            parts.append(_path(f"{mode} dot", [f"M{x:.1f} {y:.1f}h0" for x, y, _, _ in points]))
        parts.append(_text(_RIGHT - 24 * (1 - number), 12, mode, "end", mode))
    titles = (
        _text(_LEFT, 12, "apparent resistivity (ohm-m)", "start"),
        _text(_LEFT, 149, "phase (degrees; yx + 180)", "start"),
    )
    return _svg(246, "The latest sounding", [*parts, *titles, _text(197, 243, "period (s)")])


def change_chart(whole: Span, shares: Values, bands: NDArray[np.int_], percent: Values) -> str:
    """`shares` are the windows' edges, and `percent` is windows by bands by mode."""
    edges, parts = _scaled(shares, 0, 1, _LEFT, _RIGHT).round(1), []
    height = 84 / len(bands)
    for number, (mode, _, _) in enumerate(_MODES):
        top, cells = 20 + 106 * number, defaultdict[str, list[str]](list)
        for (left, right), column in zip(edges, percent[:, :, number], strict=True):
            shades = [
                ""
                if np.isnan(each)
                else f"{'up' if each > 0 else 'down'}{np.searchsorted(_STEPS_PERCENT, abs(each))}"
                for each in column
            ]
            row = 0
            for shade, alike in groupby(shades):
                count = len(list(alike))
                cells[shade].append(
                    f"M{left:g} {top + row * height:.1f}H{right:g}v{count * height:.1f}H{left:g}"
                )
                row += count
        parts += [_path(f"cell {shade}", steps) for shade, steps in cells.items() if shade]
        parts += [
            _text(_LEFT - 4, top + (row + 0.5) * height + 4, _power(int(band) // PER_DECADE), "end")
            for row, band in enumerate(bands)
            if not band % PER_DECADE
        ]
        parts.append(
            _text(_LEFT, top - 7, f"change of resistivity, {mode}, by period (s)", "start")
        )
    shades = [*(f"down{n}" for n in range(4, 0, -1)), "down0", *(f"up{n}" for n in range(1, 5))]
    for place, shade in enumerate(shades):
        parts.append(_path(f"cell {shade}", [f"M{_LEFT + 34 * place} 232h34v8h-34"]))
    labels = {1: "-30", 2: "-10", 3: "-3", 4.5: "none", 6: "+3", 7: "+10", 8: "+30 %"}
    parts += [_text(_LEFT + 34 * place, 253, label) for place, label in labels.items()]
    return _svg(256, "Change against time and period", [*parts, *_dates(whole, 224)])


def coverage_chart(rows: dict[str, list[Span]]) -> str:
    """By the rate's label, the extents of its timesteps."""
    every = [span for spans in rows.values() for span in spans]
    whole, parts = Span(min(every).start_ns, max(span.end_ns for span in every)), []
    for row, (rate, spans) in enumerate(rows.items()):
        ends = _scaled(np.array(spans, float), *whole, _LEFT, _RIGHT)
        runs = joined_runs(
            zip(
                np.floor(ends[:, 0]).astype(int).tolist(),
                np.ceil(ends[:, 1]).astype(int).tolist(),
                strict=True,
            )
        )
        top = 18 + 14 * row
        parts.append(_path("gap", [f"M{_LEFT} {top}H{_RIGHT}v10H{_LEFT}"]))
        parts.append(_path("data", [f"M{a} {top}H{b}v10H{a}" for a, b in runs]))
        parts.append(_text(_LEFT - 4, top + 9, f"{float(rate):g}", "end"))
    title, bottom = _text(_LEFT, 12, "data, by rate (Hz)", "start"), 30 + 14 * len(rows)
    return _svg(bottom + 4, "Coverage", [title, *parts, *_dates(whole, bottom)])


def battery_chart(readings: dict[int, float]) -> str:
    """Volts by instant."""
    whole, volts = Span(min(readings), max(readings)), np.array(list(readings.values()))
    low, high = math.floor(2 * volts.min() - 0.1) / 2, math.ceil(2 * volts.max() + 0.1) / 2
    points = zip(
        _scaled(np.array(list(readings), float), *whole, _LEFT, _RIGHT),
        _scaled(volts, low, high, 56, 20),
        strict=True,
    )
    parts = [
        _text(_LEFT, 12, "battery (V)", "start"),
        _path("grid", [f"M{_LEFT} {y}H{_RIGHT}" for y in (20, 56)]),
        *(_text(_LEFT - 4, y + 4, f"{each:g}", "end") for y, each in ((20, high), (56, low))),
        _path("yx bar", ["M" + "L".join(f"{x:.1f} {y:.1f}" for x, y in points)]),
    ]
    return _svg(76, "Battery", [*parts, *_dates(whole, 72)])
