"""Feeding the estimator from a station's timesteps, and from its remote's at the same instants."""

import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd.archive.layout import Conversion, Series, Target, instrument_hash
from ingestd.archive.read import Files, RowRange, SeriesFinder, SeriesReader, StoredFrame, to_time
from ingestd.clock import SECOND
from ingestd.errors import CalibrationError, QueryError, TooLittleDataError
from ingestd.estimator import BandEstimate, Complex, Estimator, Setup, Sounding, merged
from ingestd.model import Channel, Tick, Values, no_tick
from ingestd.signal import ALL_TIME, Span, evaluate, tolerance_ns

_HORIZONTAL = ("Ex", "Ey", "Hx", "Hy")
_LOCAL, _REMOTE = ("Ex", "Ey", "Hz", "Hx", "Hy"), ("Hx", "Hy")
_BLOCK_SAMPLES = 1 << 17
_LONGEST_HOLE = 1 << 21
_NARROWEST_ANGLE = 20
_USUAL_REMOTE_SHARE = 0.95
Rates = Mapping[str, Files]
"""A station's files, by rate."""


class _Line(NamedTuple):
    channel: Channel
    conversion: Conversion


_Lines = tuple[_Line | None, ...]


class _Side:
    """One station at one rate."""

    def __init__(self, files: Files, components: tuple[str, ...]) -> None:
        self.reader, self._components = (
            SeriesReader(files, "base", Target("calibrated")),
            components,
        )
        self._known: tuple[StoredFrame, _Lines | None] | None = None
        self.samples, self.extent = 0, Span(ALL_TIME.end_ns, 0)
        """Of all that has been read."""
        self.objection = ""
        """Why a timestep was passed over, if one was."""

    def lines(self, stored: StoredFrame) -> _Lines | None:
        if not self._known or self._known[0] is not stored:
            self._known = stored, self._lines(stored)
        return self._known[1]

    def _lines(self, stored: StoredFrame) -> _Lines | None:
        # A component that was configured goes before one that was assumed.
        ordered = sorted(stored.metadata.channels, key=lambda each: "component" not in each.assumed)
        by_component = {each.component: each for each in ordered}
        if "Hz" in by_component and not by_component["Hz"].sensor:  # nothing is connected
            del by_component["Hz"]
        wanted = [name for name in self._components if name in _HORIZONTAL]
        if lacking := [name for name in wanted if name not in by_component]:
            self.objection = (
                f"station {stored.metadata.station} has no channel for {', '.join(lacking)}"
            )
            return None
        for x, y in zip(wanted[::2], wanted[1::2], strict=True):
            angle = (by_component[y].azimuth_deg or 0) - (by_component[x].azimuth_deg or 0)
            if abs(np.sin(np.radians(angle))) < np.sin(np.radians(_NARROWEST_ANGLE)):
                self.objection = (
                    f"the azimuths of {x} and {y} at {stored.metadata.station} are alike"
                )
                return None
        lines, errors = list[_Line | None](), list[CalibrationError]()
        for channel in map(by_component.get, self._components):
            try:
                lines.append(self._line(stored, channel) if channel else None)
            except CalibrationError as error:
                errors.append(error)
        if errors:
            remedies = " ".join(dict.fromkeys(each.remedy for each in errors))
            raise CalibrationError(
                "; ".join(each.reason for each in errors), remedies, place=errors[0].place
            )
        return tuple(lines)

    def _line(self, stored: StoredFrame, channel: Channel) -> _Line:
        """With nothing in it that would end a run for no reason."""
        kept = ("name", "kind", "component", "azimuth_deg", "tilt_deg")
        bare = Channel(**{name: getattr(channel, name) for name in kept})
        return _Line(bare, self.reader.conversion(stored, channel))

    def read(self, rows: RowRange, lines: _Lines, into: Values) -> None:
        self.samples += rows.samples
        self.extent = Span(
            min(self.extent, own := rows.span).start_ns, max(self.extent.end_ns, own.end_ns)
        )
        for values, line in zip(into, lines, strict=True):
            if line:
                values[:] = self.reader.fetcher.samples(rows, line.channel)


class _Piece(NamedTuple):
    start_ns: int
    lines: _Lines
    values: Values


def _pieces(local: _Side, remote: _Side | None, span: Span) -> Iterator[_Piece]:
    """No file is open at a yield, so that no commit waits for the estimate."""
    parts = (
        rows.cut(skip, _BLOCK_SAMPLES)
        for rows in local.reader.row_ranges(span)
        for skip in range(0, rows.samples, _BLOCK_SAMPLES)
    )
    while True:
        batch: list[tuple[RowRange, _Piece]] = []
        with local.reader.fetcher:
            for rows in parts:
                if lines := local.lines(rows.stored):
                    values = np.full((len(_LOCAL) + 2 * bool(remote), rows.samples), np.nan)
                    local.read(rows, lines, values[: len(_LOCAL)])
                    batch.append((rows, _Piece(rows.span.start_ns, lines, values)))
                if sum(each.samples for each, _ in batch) >= _BLOCK_SAMPLES // 2:
                    break
        if not batch:
            return
        yield from _with_remote(batch, remote) if remote else (piece for _, piece in batch)


def _with_remote(batch: list[tuple[RowRange, _Piece]], remote: _Side) -> list[_Piece]:
    """Each sample is paired with the nearest in time. What is left of the offset cancels."""
    rate, pieces = batch[0][0].rate, []
    slack_ns = tolerance_ns(float(rate))
    whole = Span(batch[0][1].start_ns - slack_ns, batch[-1][0].span.end_ns)
    with remote.reader.fetcher:
        theirs = [(each.span, each) for each in remote.reader.row_ranges(whole)]
        for rows, piece in batch:
            own, lines = Span(*(ns - slack_ns for ns in rows.span)), None
            for other in (each.within(own) for extent, each in theirs if extent.meets(own)):
                lines = lines or (remote.lines(other.stored) if other.samples else None)
                if lines and other.samples and remote.lines(other.stored) == lines:
                    at = max(0, round((other.span.start_ns - piece.start_ns) * rate / SECOND))
                    other = other.cut(0, rows.samples - at)
                    if other.samples:
                        remote.read(
                            other, lines, piece.values[len(_LOCAL) :, at : at + other.samples]
                        )
            pieces += [piece._replace(lines=piece.lines + lines)] if lines else []
    return pieces


def _setup(lines: _Lines) -> Setup:
    def responses(frequencies: Values) -> Complex:
        found = np.ones((len(lines), len(frequencies)), complex)
        for response, line in zip(found, lines, strict=True):
            if line:
                points_up = line.channel.component == "Hz" and (line.channel.tilt_deg or 0) < 0
                response *= (-1 if points_up else 1) / line.conversion.factor
                for stage in line.conversion.stages:
                    response *= stage.gain * evaluate(stage.curve, frequencies)
        return found

    level = (line.channel for line in lines if line and line.channel.component != "Hz")
    return Setup(responses, tuple(channel.azimuth_deg or 0 for channel in level))


def _estimate_rate(
    local: _Side,
    remote: _Side | None,
    rate: float,
    span: Span,
    mains_hz: tuple[float, ...],
    tick: Tick,
) -> dict[int, BandEstimate]:
    estimator = Estimator(rate, has_remote=bool(remote), mains_hz=mains_hz)
    lines, setup, run, due_ns = None, None, 0, 0
    for piece in _pieces(local, remote, span):
        missing = round((piece.start_ns - due_ns) * rate / SECOND)
        if not setup or piece.lines != lines:
            lines, setup, run = piece.lines, _setup(piece.lines), 0
        if not run or not 0 <= missing <= min(run // 8, _LONGEST_HOLE):
            estimator.begin_run(setup)
            run = missing = 0
        # Long periods reach across a hole that is small beside them.
        for done in range(0, missing, _BLOCK_SAMPLES):
            estimator.add(np.full((len(piece.values), min(_BLOCK_SAMPLES, missing - done)), np.nan))
        estimator.add(piece.values)
        tick(samples := piece.values.shape[1])
        run, due_ns = run + samples, piece.start_ns + round(samples * SECOND / rate)
    return estimator.finish()


def estimate_span(
    station: Series,
    local: Rates,
    remote: tuple[Series, Rates] | None,
    span: Span,
    mains_hz: tuple[float, ...],
    tick: Tick,
) -> Sounding:
    """With a remote, from the rates that both have."""
    sides = {rate: _Side(files, _LOCAL) for rate, files in local.items()}
    extents = sorted(
        (e.first_ns, e.end_ns, rate, path, e)
        for rate, side in sides.items()
        for path, e in side.reader.timesteps(span)
    )
    if not extents:
        raise TooLittleDataError(
            f"station {station.label} has no data in this range",
            "`ingestd ls` shows what there is.",
        )
    others = (
        {rate: _Side(files, _REMOTE) for rate, files in remote[1].items() if rate in sides}
        if remote
        else {}
    )
    if remote and not any(side.reader.timesteps(span) for side in others.values()):
        raise TooLittleDataError(
            f"the remote {remote[0].label} has no data at the station's rates in this range",
            "Choose another remote, or none.",
        )
    by_rate = [
        _estimate_rate(side, others.get(rate), float(rate), span, mains_hz, tick)
        for rate, side in sides.items()
        if rate in others or not remote
    ]
    if not (sounding := merged(by_rate, has_remote=bool(remote))):
        objection = next(
            filter(None, (s.objection for s in (*sides.values(), *others.values()))), None
        )
        if objection:
            raise TooLittleDataError(
                objection, "Set the channels' component and azimuth_deg, and run `ingestd amend`."
            )
        raise TooLittleDataError(
            f"no band is supported by the data of station {station.label}: "
            "they are too short, or E does not follow H",
            "Take a longer range, or look for a dead line with `ingestd plot --kind spectrum`.",
        )
    *_, rate, path, entry = extents[0]
    used = (others or sides).values()
    with sides[rate].reader.fetcher:
        metadata = sides[rate].reader.load(path, entry).metadata
    return replace(
        sounding,
        station=station.station,
        survey=station.survey,
        remote=remote[0].label if remote else None,
        start=to_time(max(span.start_ns, min(side.extent for side in used).start_ns)),
        end=to_time(min(span.end_ns, max(side.extent.end_ns for side in used))),
        remote_share=sum(side.samples for side in used) / sum(sides[r].samples for r in others)
        if remote
        else None,
        position=metadata.position,
        channels={each.component: each for each in metadata.channels if each.component},
    )


def by_station(series: Mapping[Series, Files]) -> dict[Series, dict[str, Files]]:
    """A station is a series with no rate."""
    stations: dict[Series, dict[str, Files]] = {}
    for each, files in series.items():
        stations.setdefault(each._replace(rate=""), {})[each.rate] = files
    return stations


def remotes_named(name: str, station: Series, stations: Mapping[Series, Rates]) -> list[Series]:
    """By name or survey/name, else by serial; within the station's own survey if possible."""
    others = [each for each in stations if each != station]
    serials = [instrument_hash(each) for each in (name, name.lstrip("0"), name.zfill(4))]
    found = [each for each in others if name in (each.station, each.label)] or [
        each
        for each in others
        if any(
            np.isin(m.units[m.live], serials).any()
            for f in stations[each].values()
            for m in f.values()
        )
    ]
    return [each for each in found if each.survey == station.survey] or found


def estimate_from(
    finder: SeriesFinder,
    station: str,
    rate: float | None,
    survey: str | None,
    span: Span,
    remote: str | None,
    mains_hz: tuple[float, ...],
    tick: Tick = no_tick,
) -> Sounding:
    if not all(each > 0 for each in mains_hz):
        raise QueryError(f"the mains are given as {mains_hz} Hz", "Give frequencies above 0.")
    (own, local), *others = by_station(finder.matching(station, rate, survey)).items()
    if others:
        raise QueryError(f"several surveys have station {station!r}", "Give the survey.")
    if remote is None:
        return estimate_span(own, local, None, span, mains_hz, tick)
    stations = by_station(finder.matching(None, None, None))
    if len(found := remotes_named(str(remote), own, stations)) != 1:
        names = ", ".join(each.label for each in found or stations if each != own)
        reason = f"{len(found) or 'no'} other stations are called {remote!r}"
        raise QueryError(
            reason, f"Choose the remote from: {names}." if names else "Leave the remote out."
        )
    sounding = estimate_span(own, local, (found[0], stations[found[0]]), span, mains_hz, tick)
    if (share := sounding.remote_share or 1) < _USUAL_REMOTE_SHARE:
        text = (
            f"the remote has only {share:.0%} of the station's samples, and the rest are left out"
        )
        warnings.warn(text, stacklevel=3)
    return sounding
