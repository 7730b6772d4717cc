"""Small instrument files. The Phoenix ones come from the json module, not from the simulator."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingestd.simulate import phoenix as simulated_phoenix
from ingestd.simulate import spam

START = 1_715_947_200  # 2024-05-17T12:00:00Z
STAMP = START + 18
TAGS = ("E1", "E2", "H1")
INPUTS = (
    spam.Input("Bx", 133, 0),
    spam.Input("By", 135, 90),
    spam.Input("Ex", 58.7, 0),
    spam.Input("Ey", 56.4, 90),
)


def noise(shape, seed=0):
    return np.random.default_rng(seed).normal(0, 0.01, shape)


def at(seconds):
    return np.datetime64(START, "s") + np.timedelta64(round(seconds * 1e9), "ns")


def block(offset=0, count=300, tags=TAGS, seed=0):
    values = noise((len(tags), count), [seed, abs(int(offset))])
    return {**dict(zip(tags, values.tolist(), strict=True)), "time_stamp": STAMP + offset}


def document(blocks=None, rate=150, serial="10431", **header):
    blocks = blocks or [block()]
    began = datetime.fromtimestamp(float(blocks[0].get("time_stamp", STAMP)), UTC)
    return {
        "manufacturer": "Phoenix Geophysics",
        "file_type": "timeseries_segmented",
        "file_version": "3",
        "recording_id": f"{serial}_{began:%Y-%m-%d-%H%M%S}",
        "instrument_type": "MTU-5C",
        "coords": "48.5, -8.25",
        "data_units": "V",
        "sampling_freq": rate,
        "start_time": blocks[0].get("time_stamp", STAMP),
        "sensor_serials": {"H1": "53880"},
        "dipole_lengths_m": {"E1": 50.0, "E2": 40.0},
        **header,
        "data": blocks,
    }


def name_of(content):
    return f"{content['recording_id']}_{content['sampling_freq']}.ts.json"


def put(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data.encode() if isinstance(data, str) else data)
    return path


def write_phoenix(folder, content=None, name=None, **layout):
    content = content or document()
    return put(folder / (name or name_of(content)), json.dumps(content, **layout))


def joined(content, tag):
    return np.concatenate([each[tag] for each in content["data"]])


def write_calibrations(folder, stamp=START - 86400, serial="10431", coil="53880"):
    receiver = simulated_phoenix.receiver_calibration(serial, stamp, TAGS)
    sensor = simulated_phoenix.coil_calibration(coil, serial, stamp)
    return (
        put(folder / f"{serial}_{stamp:08X}.rxcal.json", receiver),
        put(folder / f"{coil}_{stamp:08X}.scal.json", sensor),
    )


def with_gain(text, factor):
    """A coil's calibration, with other magnitudes."""
    content = json.loads(text)
    curve = content["cal_data"][0]["chan_data"][0]
    curve["magnitude"] = [factor * each for each in curve["magnitude"]]
    return json.dumps(content)


def write_recmeta(folder, firmware="v2.13.0", stamp=STAMP):
    return put(folder / "recmeta.json", simulated_phoenix.recmeta("10431", stamp, TAGS, firmware))


class SpamSet(NamedTuple):
    raw: Path
    header: Path
    samples: np.ndarray
    take: spam.Take


def write_spam(
    folder,
    offset=0,
    seconds=2,
    rate=250,
    site="0412",
    samples=None,
    xml=False,
    inputs=INPUTS,
    seed=0,
):
    if samples is None:
        samples = noise((round(seconds * rate), len(inputs)), [seed, abs(int(offset))])
    samples = samples.astype(np.float32)
    take = spam.Take(site, rate, inputs, [(START * 10**6 + round(offset * 1e6), samples)])
    return write_take(folder, take, xml)


def write_take(folder, take, xml=False):
    suffix, text = ("XTRX", spam.xtrx_text) if xml else ("XTR", spam.xtr_text)
    header = put(folder / f"{take.stem}.{suffix}", text(take))
    raw = put(folder / f"{take.stem}.RAW", spam.raw_bytes(take))
    return SpamSet(raw, header, np.concatenate([samples for _, samples in take.events]), take)


def edit(path, old, new):
    data = path.read_bytes()
    old, new = (part.encode() if isinstance(part, str) else part for part in (old, new))
    assert old in data
    path.write_bytes(data.replace(old, new))


def matrix(series):
    return np.column_stack(list(series.channels.values()))
