"""A channel's response as MTH5 filters: the chain from the field to the exported numbers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mt_metadata.timeseries.filters import CoefficientFilter, FrequencyResponseTableFilter

from ingestd.archive import Target, TimestepMetadata, conversion_for, scale_factor, stage_for
from ingestd.errors import CalibrationError
from ingestd.model import Calibration, Channel, sha256_hex, to_json
from ingestd.signal import Stage, evaluate, unit_label

UNIT_NAMES = {"V": "Volt", "mV": "milliVolt", "mV/km": "milliVolt per kilometer", "nT": "nanoTesla"}
_POINTS_PER_DECADE = 50


class Chain(NamedTuple):
    """Hashable, so that a change of gain or sensor is noticed. Units are keys of `UNIT_NAMES`."""

    sensor: Stage | None
    gain: float
    field_unit: str
    receiver: Stage | None
    unit: str
    lacking: str | None


def chain_for(
    metadata: TimestepMetadata, channel: Channel, target: Target, load: Callable[[str], Calibration]
) -> Chain:
    units = target.units or "volts"
    unit = unit_label(channel, units)
    if units == "calibrated":
        return Chain(None, 1.0, unit, None, unit, None)
    rate = metadata.sample_rate
    lacking = None
    try:
        conversion_for(metadata, channel, target._replace(units="calibrated"), rate, load)
    except CalibrationError as error:
        lacking = f"{error.reason}. {error.remedy}"
    # Whatever part of the chain is known is still worth handing over.
    stages: dict[str, Stage] = {}
    for use in (use for use in metadata.calibrations if channel.name in use.channels):
        try:
            stage = stage_for(metadata, channel, target, rate, load(use.id))
        except CalibrationError:
            continue
        stages[stage.role] = stage
    try:
        to_field = scale_factor(metadata, channel, target._replace(units="field"))
        gain = scale_factor(metadata, channel, target) / to_field
        field_unit = unit_label(channel, "field")
    except CalibrationError:
        gain, field_unit = 1.0, unit
    return Chain(stages.get("sensor"), gain, field_unit, stages.get("receiver"), unit, lacking)


@functools.lru_cache(maxsize=64)
def to_filters(chain: Chain) -> list[Any]:
    field_unit, unit = UNIT_NAMES[chain.field_unit], UNIT_NAMES[chain.unit]
    filters = []
    if chain.sensor:
        filters.append(_table(chain.sensor, UNIT_NAMES["nT"], field_unit))
    if chain.gain != 1 or chain.field_unit != chain.unit:
        name = _name("scale", [chain.gain, field_unit, unit])
        filters.append(
            CoefficientFilter(name=name, gain=chain.gain, units_in=field_unit, units_out=unit)
        )
    if chain.receiver:
        filters.append(_table(chain.receiver, unit, unit))
    return filters


def _name(kind: str, content: object) -> str:
    return f"{kind}_{sha256_hex(to_json(content))[:12]}"


def _table(stage: Stage, units_in: str, units_out: str) -> Any:
    # mth5 interpolates linearly, which is off by per cents between the points of a real curve.
    known = np.array(stage.curve.frequency_hz)
    count = int(np.log10(known[-1] / known[0]) * _POINTS_PER_DECADE) + 2
    frequencies = np.union1d(known, np.geomspace(known[0], known[-1], count)[1:-1])
    response = stage.gain * evaluate(stage.curve, frequencies)
    return FrequencyResponseTableFilter(
        name=_name(stage.role, [stage.curve, stage.gain, units_in]),
        frequencies=frequencies,
        amplitudes=np.abs(response),
        phases=np.unwrap(np.angle(response)),
        units_in=units_in,
        units_out=units_out,
    )
