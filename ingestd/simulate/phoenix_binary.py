"""Phoenix files, laid out as an MTU-5C writes them to its card."""

import json
import struct
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ingestd.model import Values

INPUTS = {"H2": 0, "E1": 1, "H1": 2, "H3": 3, "E2": 4}
CONTINUOUS_ENDINGS = {30: "td_30", 150: "td_150"}
BURST_ENDINGS = {2400: "td_2400", 24_000: "td_24k", 96_000: "td_96k"}


class Receiver(NamedTuple):
    """As it is while it writes one sequence number. `start` is the recording's GPS stamp."""

    serial: str
    start: int
    file_seconds: int
    sequence: int
    battery_v: float
    satellites: int
    latitude: float = 52.3793
    longitude: float = 13.0646

    def path(self, tag: str, rate: int) -> str:
        number, ending = INPUTS[tag], (CONTINUOUS_ENDINGS | BURST_ENDINGS)[rate]
        return f"{number}/{self.serial}_{self.start:08X}_{number:X}_{self.sequence:08X}.{ending}"

    def file(self, tag: str, rate: int, runs: Iterable[tuple[int, Values]]) -> Iterator[bytes]:
        """`runs` are stamps and volts. Continuous data have one."""
        yield self._header(tag, rate)
        for stamp, volts in runs:
            if rate in BURST_ENDINGS:
                yield struct.pack("<II24x", stamp, len(volts))
            yield volts.astype("<f4").tobytes()

    def _header(self, tag: str, rate: int) -> bytes:
        header, is_fast = bytearray(128), rate > 0xFFFF
        names = b"MTU-5C", self.serial.encode()
        times = self.start, INPUTS[tag], self.sequence, self.file_seconds
        switches = b"\x10\x08" if tag[0] == "E" else b"\x04\x01"
        struct.pack_into("<BBH8s8sIBIH8s", header, 0, 2, 3, 128, *names, *times, b"BCM01-I")
        struct.pack_into("<8sHbB", header, 51, switches, rate // 10**is_fast, is_fast, 4)
        struct.pack_into("<3f", header, 71, self.longitude, self.latitude, 81.5)
        struct.pack_into("<BBHb", header, 91, 0x37, self.satellites, 500, 21)
        struct.pack_into("<H", header, 105, round(1000 * self.battery_v))
        return bytes(header)

    def recmeta(
        self, coils: Mapping[str, str], dipoles: Mapping[str, float], burst_period: int
    ) -> str:
        channels = [
            {"tag": tag, "ty": "E", "length1": dipoles[tag] / 2, "length2": dipoles[tag] / 2}
            if tag in dipoles
            else {"tag": tag, "ty": "M", "serial": int(coils[tag])}
            for tag in INPUTS
        ]
        document = {
            "name": "recording",
            "chconfig": {"chans": [{**each, "on": 1, "lp": 10_000} for each in channels]},
            "decimation": {"version_1": {"period": burst_period}},
            "layout": {"Station_Name": f"Site {self.serial}", "Survey_Name": "simulated"},
            "timing": {"gps_alt": 81.5},
            "channel_map": {"mapping": [{"idx": n, "tag": tag} for tag, n in INPUTS.items()]},
            "instid": self.serial,
            "start": self.start,
            "stop": self.start + self.sequence * self.file_seconds,
            "sw_version": "v2.13.0",
        }
        return json.dumps(document, indent=1)
