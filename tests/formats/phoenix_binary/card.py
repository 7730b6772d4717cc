"""A receiver's files, written byte by byte and apart from the simulator."""

import json
import struct
from datetime import UTC, datetime

import numpy as np

from tests.samples import STAMP, noise, put

TAGS = {0: "H2", 1: "E1", 2: "H1", 4: "E2"}
RATES = {
    "td_30": 30,
    "td_150": 150,
    "td_2400": 2400,
    "td_24k": 24000,
    "td_96k": 96000,
    "bin": 24000,
}
SECONDS = 6


def header(
    channel, sequence, ending="td_150", *, start=STAMP, seconds=SECONDS, old=False, **others
):
    native, rate, data = ending == "bin", others.get("rate", RATES[ending]), bytearray(128)
    fields = {
        0: ("BBH", 1 if native else 2, 3 + native - old, 128),
        4: ("8s8s", others.get("model", b"MTU-5C"), b"10431 "),
        20: ("IBIH", start, channel, sequence - native, seconds),
        31: ("8s", others.get("board", b"BCM01-I ")),
        51: ("8s", others.get("switches", b"\x10\x28" if channel in (1, 4) else b"\x04\x03")),
        59: ("HbBI", *((9600, 1) if rate == 96000 else (rate, 0)), 4 - native, 64),
        69: ("H3f", others.get("wraps", 0), -8.25, 48.5, 140.0),
        92: ("BHb", others.get("satellites", 7), 0, -5),
        101: ("HHH", others.get("saturated", 0), 0, round(1000 * others.get("battery", 12.6))),
    }
    for offset, (layout, *values) in fields.items():
        struct.pack_into(f"<{layout}", data, offset, *values)
    return bytes(data)


def frames(counts, counters):
    triples = counts.astype(">i4").view("u1").reshape(-1, 4)[:, 1:].reshape(-1, 60)
    return np.hstack([triples, np.asarray(counters, "<u4").view("u1").reshape(-1, 4)]).tobytes()


class Card:
    """Continuous files of six seconds, and a burst of a tenth of a second every two."""

    def __init__(self, folder, start=STAMP, **settings):
        self.start, self.settings = start, settings
        self.id = f"10431_{datetime.fromtimestamp(start, UTC):%Y-%m-%d-%H%M%S}"
        self.folder = folder / self.id

    def path(self, channel, sequence, ending="td_150"):
        name = f"10431_{self.start:08X}_{channel:X}_{sequence:08X}.{ending}"
        return self.folder / str(channel) / name

    def volts(self, channel, sequence, ending="td_150"):
        rate, seconds = RATES[ending], self.settings.get("seconds", SECONDS)
        count = rate * (seconds - (sequence == 1)) if rate <= 150 else 3 * rate // 10
        return noise(count, [channel, sequence, rate]).astype("<f4")

    def stamps(self, sequence):
        return [self.start + SECONDS * (sequence - 1) + each for each in (0, 2, 4)]

    def bytes(self, channel, sequence, ending="td_150", **settings):
        head = header(channel, sequence, ending, start=self.start, **self.settings | settings)
        volts = self.volts(channel, sequence, ending)
        if RATES[ending] <= 150:
            return head + volts.tobytes()
        return head + b"".join(
            struct.pack("<II", stamp, len(burst)) + b"\x7f" * 24 + burst.tobytes()
            for stamp, burst in zip(self.stamps(sequence), np.split(volts, 3), strict=True)
        )

    def write(self, *sequences, ending="td_150", channels=TAGS, cut=None, **settings):
        return [
            put(self.path(c, n, ending), self.bytes(c, n, ending, **settings)[:cut])
            for n in sequences
            for c in channels
        ]

    def recmeta(self, name="recmeta.json", changes=None, **top):
        channels = {
            tag: {"tag": tag, "on": 1, "lp": 10000}
            | ({"length1": 30, "length2": 20} if tag[0] == "E" else {"serial": 53880})
            | (changes or {}).get(tag, {})
            for tag in TAGS.values()
        }
        document = {
            "chconfig": {"chans": [*channels.values(), {"tag": "H3", "on": 0}]},
            "channel_map": {
                "mapping": [{"idx": n, "tag": t} for n, t in (TAGS | {3: "H3"}).items()]
            },
            "decimation": {"version_1": {"period": 2}},
            "layout": {"Station_Name": "Upper/field"},
            "timing": {"gps_alt": 100},
            "instid": "10431",
            "start": self.start,
            "stop": self.start + 60,
            "sw_version": "v1.61.0" if self.settings.get("old") else "v2.5.0",
        }
        return put(self.folder / name, json.dumps(document | top))

    def assert_stored(self, site, *sequences, ending="td_150", station="10431"):
        series = site.read(station, RATES[ending])
        assert sorted(series.channels) == sorted(TAGS.values())
        for channel, tag in TAGS.items():
            expected = np.concatenate([self.volts(channel, n, ending) for n in sequences])
            assert series.channels[tag].tobytes() == expected.tobytes(), tag
        return series
