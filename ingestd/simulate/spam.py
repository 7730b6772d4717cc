"""SPAM files. No real RAW is public, so the widths of its header fields are assumed."""

from collections.abc import Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape

import numpy as np

from ingestd.clock import to_datetime
from ingestd.estimator import Complex
from ingestd.model import Values

_LOGGER = "SPAM_MkIV_55XXXXX-TYPE-6.25HF-ID-000031"
_SENSOR_BOX = "SPAM_SensorBox----TYPE-001_V2-ID-104000"
_ELECTRODE = "TelluricElectrode-TYPE-AgAgCl-ID-000000"
_STATIC_GAIN = 800.0
_COIL_CORNER_HZ = 4.0
_GENERAL_BYTES, _EVENT_BYTES = 52, 126


class Input(NamedTuple):
    """A channel. `size` is the dipole's length in metres, or the coil's serial."""

    name: str
    size: float
    azimuth: float
    tilt: float = 0.0
    electric_scaling: float = 0.001

    @property
    def is_electric(self) -> bool:
        return self.name.startswith("E")

    def modules(self) -> list[tuple[str, str]]:
        sensor = _ELECTRODE if self.is_electric else coil_name(int(self.size))
        return [(_LOGGER, "INFO"), (_SENSOR_BOX, "INFO"), (sensor, "RESP")]


class Take(NamedTuple):
    """One file's worth. Each event is its start in microseconds, and samples by channels."""

    site: str
    rate: float
    inputs: Sequence[Input]
    events: Sequence[tuple[int, Values]]

    @property
    def stem(self) -> str:
        start = to_datetime(self.events[0][0] * 1000)
        return f"{self.site}_LP{round(self.rate * 0.4):05d}Hz_HP00000s_D{start:%Y%j_T%H%M%S}"

    @property
    def sampling_value(self) -> float:
        return -self.rate if self.rate > 1 else 1 / self.rate

    def stop_us(self, event: int = -1) -> int:
        start_us, samples = self.events[event]
        return start_us + round((len(samples) - 1) * 1e6 / self.rate)


def coil_name(serial: int) -> str:
    return f"Metronix_Coil-----TYPE-006_LF-ID-{serial:06d}"


def _times(start_us: int, stop_us: int) -> str:
    return " ".join("{:010d} {:06d}".format(*divmod(us, 10**6)) for us in (start_us, stop_us))


def raw_bytes(take: Take) -> bytes:
    record = 4 * len(take.inputs)
    general_records, event_records = (
        -(-size // record) for size in (_GENERAL_BYTES + 1, _EVENT_BYTES + 1)
    )
    total = general_records + sum(event_records + len(samples) for _, samples in take.events)
    general = (
        f"{record:04d} BR 004 01.00 SIM {len(take.inputs):03d} {total:09d} "
        f"{general_records + 1:04d} {len(take.events):06d} 000 "
    )
    parts = [general.encode().ljust(general_records * record, b"_")]
    here, previous = general_records + 1, 0
    for number, (start_us, samples) in enumerate(take.events):
        following = here + event_records + len(samples)
        event = (
            f"{_times(start_us, take.stop_us(number))} {take.sampling_value:+011.4f} "
            f"{-take.rate * 0.4:+011.4f} {0:+011.4f} {here:09d} {following:09d} {previous:09d} "
            f"{len(samples):09d} {here + event_records:09d} 000 "
        )
        parts += [
            event.encode().ljust(event_records * record, b"_"),
            samples.astype("<f4").tobytes(),
        ]
        here, previous = following, here
    return b"".join(parts)


def xtr_text(take: Take) -> str:
    numbered = list(enumerate(take.inputs, start=1))
    count = f"'ITEMS=' {len(numbered)}"
    sections = {
        "STATUS": ["'STATUS=' 'Raw'"],
        "TITLE": ["'VERSION=' 'ingestd station simulator' 1.00", "'AUTHOR=' ''", "'COMMENT=' ''"],
        "PROJECT": ["'NAME=' 'SIMULATION' ''"],
        "SITE": [
            "'ITEMS=' 1",
            f"'NAME=' 1 '{take.site}' 1 -1 -1",
            "'COORDS=' 1 '52.381500' '13.070200' 74.00",
        ],
        "FILE": [
            f"'NAME=' '{take.stem}.RAW' 1 {len(take.events)} {take.sampling_value:.3f}",
            f"'FREQBAND=' '1' {-take.rate * 0.4:.3f} 0.000 ''",
            f"'DATE=' {_times(take.events[0][0], take.stop_us())}",
        ],
        "CHANNAME": [count, *(f"'NAME=' {n} '{each.name}' 'Volt'" for n, each in numbered)],
        "DATA": [count, *(_chan_entry(n, each) for n, each in numbered)],
    }
    for number, each in numbered:
        for index, (module, use) in enumerate(each.modules(), start=1):
            serial = int(module[-6:-3] if module == _SENSOR_BOX else module[-6:])
            sections[f"2{number:03d}{index:03d}"] = [f"'MODULE=' '{module}.RSP' {serial} '{use}'"]
    blocks = (
        f"\n [{name}]\n" + "".join(f" {entry} \n" for entry in entries)
        for name, entries in sections.items()
    )
    return "".join(blocks) + "\n"


def _chan_entry(number: int, each: Input) -> str:
    size = each.size if each.is_electric else 6000 + each.size
    scaling = each.electric_scaling if each.is_electric else 1 / (1000 * _STATIC_GAIN)
    angles = f"{each.azimuth:.1f} {each.tilt:.1f}"
    return f"'CHAN=' {number} 1 {number} {size:.1f} {angles} {scaling:.10f} 3"


def xtrx_text(take: Take) -> str:
    start, stop = (
        "{}.{:06d}".format(*divmod(us, 10**6)) for us in (take.events[0][0], take.stop_us())
    )
    unit = "Hz" if take.rate > 1 else "s"
    lines = [
        '<?xml version="1.0" encoding="utf-8" ?>',
        "<EmeraldData>",
        "  <XtrxVersion>1.1</XtrxVersion>",
        "  <ProjectName>SIMULATION</ProjectName>",
        f'  <SampleRate Unit="{unit}">{abs(take.sampling_value):f}</SampleRate>',
        f"  <StartTime>{start}</StartTime>",
        f"  <StopTime>{stop}</StopTime>",
        f"  <DataFilename>{escape(take.stem)}.RAW</DataFilename>",
        '  <Site Index="1">',
        f"    <SiteNumber>{escape(take.site)}</SiteNumber>",
        "    <Latitude>52.381500</Latitude>",
        "    <Longitude>13.070200</Longitude>",
        "    <Altitude>74.000000</Altitude>",
    ]
    for number, each in enumerate(take.inputs, start=1):
        lines += [
            f'    <Channel IndexInFile="{number}">',
            f"      <Type>{each.name}</Type>",
            "      <DataUnit>Volt</DataUnit>",
            f'      <HorizontalOrientation Unit="deg">{each.azimuth:f}</HorizontalOrientation>',
            f'      <VerticalOrientation Unit="deg">{each.tilt:f}</VerticalOrientation>',
            *([f"      <DipoleLength>{each.size:f}</DipoleLength>"] if each.is_electric else []),
            *(
                f'      <ModuleResponse Type="{use}">{module}.RSPX</ModuleResponse>'
                for module, use in each.modules()
            ),
            "    </Channel>",
        ]
    return "\n".join([*lines, "  </Site>", "</EmeraldData>", ""])


def _coil_rows() -> list[tuple[float, float, float]]:
    frequencies = np.geomspace(1e4, 1e-4, 97)
    coil = _coil(frequencies)
    return list(zip(frequencies, abs(coil), np.angle(coil, deg=True), strict=True))


def _coil(frequencies: Values) -> Complex:
    ratio = 1j * frequencies / _COIL_CORNER_HZ
    return np.asarray(ratio / (1 + ratio))


def response(each: Input, frequencies: Values) -> Complex:
    """Volts for one mV/km, or for one nT. The logger inverts both, as resistics has it."""
    if each.is_electric:
        return np.full(len(frequencies), -each.size / 1000 / (1e6 * each.electric_scaling), complex)
    return np.asarray(-_STATIC_GAIN * _coil(frequencies) / 1000)


def rsp_text(serial: int) -> str:
    head = [
        f"Info simulated induction coil no.: {serial}",
        f"StaticGain {_STATIC_GAIN:18.8f}",
        "Manufacturer Metronix_Coil-----",
        "SensorType 006_LF",
        "   FREQUENCY(Hz) AMPLITUDE(mV/nT)       PHASE(deg)",
        "-" * 50,
    ]
    rows = (" ".join(f"{value:16.8f}" for value in row) for row in _coil_rows())
    return "".join(f" {line}\n" for line in head) + "".join(f"{row}\n" for row in rows)


def rspx_text(serial: int) -> str:
    fields = {
        "SensorType": "Metronix_Coil",
        "SensorSpecification": "006_LF",
        "SensorId": serial,
        "StaticGain": _STATIC_GAIN,
        "Unit": "mV/nT",
    }
    point = '  <ResponseData Frequency="{:.8f}" Magnitude="{:.8f}" Phase="{:.8f}" />'
    return "\n".join(
        [
            '<?xml version="1.0" encoding="utf-8" ?>',
            "<EmeraldModuleResponse>",
            *(f"  <{tag}>{value}</{tag}>" for tag, value in fields.items()),
            *(point.format(*row) for row in _coil_rows()),
            "</EmeraldModuleResponse>\n",
        ]
    )
