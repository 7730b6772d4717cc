"""Phoenix files, laid out as EMpower exports them."""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ingestd.clock import SECOND, to_datetime
from ingestd.estimator import Complex
from ingestd.model import Values

Block = tuple[int, Mapping[str, Values]]
"""A GPS stamp in seconds, and each channel's volts."""
DIPOLES_M = {"E1": 50.0, "E2": 48.5}
_COIL_GAIN = 100.0
_COIL_CORNER_HZ = 1.0


def recording_id(serial: str, stamp: int) -> str:
    return f"{serial}_{to_datetime(stamp * SECOND):%Y-%m-%d-%H%M%S}"


def series_text(
    serial: str,
    rate: float,
    span: tuple[int, int],
    coils: Mapping[str, str],
    blocks: Iterable[Block],
) -> Iterator[str]:
    header = {
        "manufacturer": "Phoenix Geophysics",
        "file_type": "timeseries_segmented",
        "file_version": "3",
        "empower_version": "simulated",
        "recording_id": recording_id(serial, span[0]),
        "instrument_type": "MTU-5C",
        "coords": "52.37930, 13.06460",
        "data_units": "V",
        "sampling_freq": rate,
        "start_time": span[0],
        "stop_time": span[1],
        "sensor_serials": coils,
        "dipole_lengths_m": DIPOLES_M,
    }
    yield "{\n"
    yield from (f'  "{key}": {json.dumps(value)},\n' for key, value in header.items())
    yield '  "data": ['
    for number, (stamp, channels) in enumerate(blocks):
        yield f"{',' if number else ''}\n    {{\n"
        for name, volts in channels.items():
            yield f'      "{name}": [{samples_text(volts)}],\n'
        yield f'      "time_stamp": {stamp}\n    }}'
    yield "\n  ]\n}\n"


def samples_text(volts: Values) -> str:
    text = ",".join(["%.8g"] * len(volts)) % tuple(volts.astype(np.float32).tolist())
    return text.replace("nan", "null")


def _lowpass(frequencies: Values, corner_hz: float) -> Complex:
    return np.asarray(1 / (1 + 1j * frequencies / corner_hz))


def _coil(frequencies: Values) -> Complex:
    return np.asarray(_COIL_GAIN * (1 - _lowpass(frequencies, _COIL_CORNER_HZ)))


def response(component: str, frequencies: Values) -> Complex:
    """Volts for one mV/km, or for one nT."""
    dipole_m = {"Ex": DIPOLES_M["E1"], "Ey": DIPOLES_M["E2"]}.get(component)
    millivolts = dipole_m / 1000 if dipole_m else _coil(frequencies)
    return np.asarray(millivolts / 1000 * _lowpass(frequencies, 10_000))


def _curve(frequencies: Values, response: Any) -> dict[str, Any]:
    columns = {
        "freq_Hz": frequencies,
        "magnitude": abs(response),
        "phs_deg": np.angle(response, deg=True),
    }
    rounded = {
        name: [float(f"{value:.8g}") for value in column] for name, column in columns.items()
    }
    return {"num_records": len(frequencies), **rounded}


def _calibration(kind: str, stamp: int, serials: dict[str, str], curves: dict[str, Any]) -> str:
    document = {
        "manufacturer": "Phoenix Geophysics",
        "file_type": f"{kind} calibration",
        "file_version": "1.0",
        "instrument_type": "MTU-5C",
        **serials,
        "num_channels": len(curves),
        "timestamp_utc": stamp,
        "cal_data": [
            {"tag": tag, "num_of_responses": len(each), "chan_data": each}
            for tag, each in curves.items()
        ],
    }
    return json.dumps(document, indent=1)


def receiver_calibration(serial: str, stamp: int, tags: Sequence[str]) -> str:
    curves = []
    for corner_hz in (10_000, 1000, 100, 10):
        frequencies = np.geomspace(1e-5, 1.5 * corner_hz, 60)
        curves.append(_curve(frequencies, _lowpass(frequencies, corner_hz)))
    return _calibration("receiver", stamp, {"inst_serial": serial}, dict.fromkeys(tags, curves))


def coil_calibration(serial: str, receiver: str, stamp: int) -> str:
    frequencies = np.geomspace(1e-4, 15_000, 90)
    curves = {"H1": [_curve(frequencies, _coil(frequencies))]}
    return _calibration("sensor", stamp, {"inst_serial": receiver, "sensor_serial": serial}, curves)


def recmeta(serial: str, stamp: int, tags: Sequence[str], firmware: str = "v2.13.0") -> str:
    document = {
        "name": "recording",
        "instid": serial,
        "start": stamp,
        "sw_version": firmware,
        "timing": {"gps_alt": 81.5},
        "chconfig": {"chans": [{"tag": tag, "lp": 10_000} for tag in tags]},
    }
    return json.dumps(document, indent=1)
