"""Derived versions: a pipeline of filters over `base`, stored beside it."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from ingestd.archive.layout import (
    Conversion,
    FrameInfo,
    FrameRef,
    Target,
    TimestepMetadata,
    TsertFile,
    conversion_for,
)
from ingestd.archive.write.frame_writer import FrameWriter
from ingestd.clock import SECOND, offset_ns
from ingestd.config import (
    AnyStep,
    ConvertUnits,
    Decimate,
    FillNan,
    FillZeros,
    Notch,
    RemoveMean,
    VersionConfig,
)
from ingestd.errors import CalibrationError, IngestdError, MissingExtraError
from ingestd.model import Tick, Units, Values, to_json
from ingestd.signal import Trace, filters, tolerance_ns, traces, without_response

_UNFINISHED = "_unfinished"


class _Segment(NamedTuple):
    row: int
    samples: int
    start_ns: int
    stamp_ns: int


def pipelines_of(metadata: TimestepMetadata | None) -> dict[str, VersionConfig]:
    """How a timestep's versions were made, read back from their `filters`."""
    if not metadata:
        return {}
    made = {name: info.filters for name, info in metadata.versions.items()}
    return {
        name: msgspec.convert(
            {"steps": [{k: v for k, v in step.items() if k != "applied"} for step in steps]},
            VersionConfig,
        )
        for name, steps in (metadata.owed_versions | made).items()
    }


def inputs_of(metadata: TimestepMetadata, version: VersionConfig) -> object:
    """All that a version's values depend on, but for its pipeline."""
    converts = any(isinstance(step, ConvertUnits) and step.to != "volts" for step in version.steps)
    scales = [(c.name, c.dipole_m, c.scaling, c.reversed) for c in metadata.channels]
    responses = (
        [use.id for use in metadata.calibrations],
        [(c.sensor, c.lowpass_hz) for c in metadata.channels],
    )
    return (
        metadata.samples_sha256,
        metadata.start_ns,
        converts and (scales, metadata.spam_polarity),
        version.calibrates and responses,
    )


def derive_versions(
    tsert: TsertFile,
    key: int,
    metadata: TimestepMetadata,
    wanted: Mapping[str, VersionConfig],
    tick: Tick,
) -> tuple[TimestepMetadata, dict[str, IngestdError]]:
    """Build or rebuild versions. One that cannot be made stays as it was; its error is listed."""
    built: dict[str, FrameInfo] = {}
    failed: dict[str, IngestdError] = {}
    for name, version in wanted.items():
        try:
            built[name] = _build(tsert, key, metadata, name, version.steps, tick)
        except (CalibrationError, MissingExtraError) as error:
            failed[name] = error
        except (ValueError, ArithmeticError) as error:  # no filter may keep `base` from the disk
            failed[name] = IngestdError(f"a filter failed ({error})", "Change the pipeline.")
    for name in failed:
        tsert.remove(f"ERT_DATA/{key}/{_UNFINISHED}{name}")
    # Old frames go last. HDF5 would refill their space, and writes there are held in memory.
    for name in built:
        tsert.remove(f"ERT_DATA/{key}/{name}")
        tsert.h5.move(f"ERT_DATA/{key}/{_UNFINISHED}{name}", f"ERT_DATA/{key}/{name}")
    owed = {name: steps for name, steps in metadata.owed_versions.items() if name not in built}
    return replace(metadata, versions={**metadata.versions, **built}, owed_versions=owed), failed


def _build(
    tsert: TsertFile,
    key: int,
    metadata: TimestepMetadata,
    name: str,
    steps: Sequence[AnyStep],
    tick: Tick,
) -> FrameInfo:
    base = FrameRef(key, "base", str(metadata.revision), metadata.base)
    units: Units = next((step.to for step in steps if isinstance(step, ConvertUnits)), "volts")
    load = functools.cache(tsert.calibration)
    conversions = {
        channel.name: conversion_for(metadata, channel, Target(units), metadata.sample_rate, load)
        for channel in metadata.channels
    }
    rates = [base.info.rate]
    for step in steps:
        rates.append(rates[-1] / (step.factor if isinstance(step, Decimate) else 1))
    values = tsert.h5[base.path]["block0_values"]

    def recorded(column: int, row: int, first: int, stop: int) -> Values:
        tick(0)
        samples: Values = values[row + first : row + stop, column]
        return samples

    def filtered(channel: str, run: list[_Segment], skips: list[int]) -> Trace:
        read = functools.partial(recorded, base.info.columns.index(channel), run[0].row)
        trace = Trace(sum(segment.samples for segment in run), read)
        for step, rate, skip in zip(steps, rates, skips, strict=False):
            if trace.length:
                trace = _apply(step, trace, float(rate), skip, conversions[channel])
        return trace

    group = tsert.h5.create_group(f"ERT_DATA/{key}/{_UNFINISHED}{name}")
    with FrameWriter(
        group,
        base.info.columns,
        dtype=base.info.dtype,
        received_dtype=base.info.dtype,
        rate=rates[-1],
        rows_estimate=int(base.info.rows * rates[-1] / rates[0]),
        check_disk=tsert.check_disk,
    ) as writer:
        segments = [_Segment(*row) for row in tsert.segments(base).tolist()]
        for run in _runs(segments, rates[0]):
            skips, shift_ns = _skips(steps, rates, run[0].start_ns)
            for channel in base.info.columns:
                for block in (trace := filtered(channel, run, skips)).blocks():
                    writer.add(channel, block)
            if rates[-1] == rates[0]:  # the samples keep exactly the times that they have in `base`
                for segment in run:
                    writer.end_segment(segment.stamp_ns, segment.start_ns, segment.samples)
            elif trace.length:
                writer.end_segment(run[0].stamp_ns + shift_ns, run[0].start_ns + shift_ns)
        frame = writer.finish()
    applied = tuple(_applied_filters(steps, rates, metadata, conversions))
    group.attrs["filters"] = to_json(applied).decode()
    tsert.put_details(key, name, frame.segments, frame.envelope)
    return replace(frame.info, units=units, filters=applied)


def _runs(segments: list[_Segment], rate: Fraction) -> Iterator[list[_Segment]]:
    """Segments that follow each other without a gap are filtered as one."""
    run: list[_Segment] = []
    samples = 0
    for segment in segments:
        due_ns = run[0].start_ns + offset_ns(samples, rate) if run else segment.start_ns
        if abs(segment.start_ns - due_ns) > tolerance_ns(float(rate)):
            yield run
            run, samples = [], 0
        run.append(segment)
        samples += segment.samples
    yield run


def _skips(steps: Sequence[AnyStep], rates: list[Fraction], start_ns: int) -> tuple[list[int], int]:
    """The samples that each step drops from a run's start, and the time that they add up to."""
    skips, shift = [], Fraction(0)
    for step, rate in zip(steps, rates, strict=False):
        factor = step.factor if isinstance(step, Decimate) else 1
        skips.append(filters.samples_off_grid(start_ns + round(shift * SECOND), rate, factor))
        shift += skips[-1] / rate
    return skips, offset_ns(int(shift * rates[0]), rates[0])


def _apply(step: AnyStep, trace: Trace, rate: float, skip: int, conversion: Conversion) -> Trace:
    match step:
        case ConvertUnits():
            return without_response(
                traces.scaled(trace, conversion.factor), conversion.stages, rate
            )
        case RemoveMean():
            return traces.without_mean(trace)
        case FillZeros():
            return traces.with_zeros_filled(trace, step.min_run)
        case FillNan():
            return traces.with_nonfinite_filled(trace)
        case Notch():
            return filters.notched(trace, step, rate)
        case Decimate():
            return filters.decimated(trace, step.factor, skip)


def _applied_filters(
    steps: Sequence[AnyStep],
    rates: list[Fraction],
    metadata: TimestepMetadata,
    conversions: dict[str, Conversion],
) -> Iterator[dict[str, Any]]:
    for step, rate in zip(steps, rates, strict=False):
        applied: dict[str, Any] = {"input_rate_hz": float(rate)}
        if isinstance(step, Notch):
            applied["removed_hz"] = filters.notch_frequencies(step, float(rate))
        if isinstance(step, ConvertUnits):
            applied["factors"] = {name: made.factor for name, made in conversions.items()}
            if step.to == "calibrated":
                applied["calibrations"] = [use.id for use in metadata.calibrations]
        yield {**msgspec.to_builtins(step), "applied": applied}
