"""The bytes of a receiver's files."""

import re
import shutil
import struct
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd import BadDataError, open_recording, read_recording
from tests.formats.phoenix_binary.card import RATES, Card, frames, header
from tests.harness import SHARED, command, needs_shared
from tests.samples import at, put

REAL = SHARED.parent / "receiver"
# By PhoenixGeoPy 1.0.2: at 150 Hz the first, the first of file 2 and the last; at 24 kHz the ends.
DECIMATED = {
    "H2": (0.25374725, 0.25095105, 0.17508252, -0.08491948, -0.07790685),
    "E1": (-0.25197875, -0.25204888, -0.17324711, 0.081023574, 0.07701635),
    "H1": (0.25388268, 0.25103593, 0.17521952, -0.08455649, -0.07802576),
    "E2": (-0.25204906, -0.25204733, -0.17345805, 0.08036733, 0.07836878),
}
NATIVE = {"H2": (-646632, 734759, 4), "E1": (320885, -370818, 2), "E2": (324228, -367450, 2)}


def utc(text):
    return np.datetime64(f"2021-04-27T{text}")


@needs_shared
def test_two_real_recordings(site):
    for folder in REAL.glob("10128_*"):
        shutil.copytree(folder, site.inbox / folder.name)
    site.configure(inbox={"incomplete_after_seconds": 0}, archive={"sample_dtype": "float32"})
    result = site.once()
    assert result.one("set.warning")["reason"] == "its files hold no samples"
    assert not result.of("inbox.unread") + result.of("time.old_firmware")

    slow, bursts = site.read("10128", 150), site.read("10128", 24000, start=utc("03:24"))
    native = site.read("10128", 24000, end=utc("03:24"))
    assert (len(slow), len(bursts), len(native)) == (54_750, 12 * 48_000, 55_040)
    assert list(slow.times[[0, 53_850]]) == [utc("03:24:20"), utc("03:30:19")]
    assert list(bursts.times[[0, -48_000]]) == [utc("03:24:43"), utc("03:30:13")]
    assert native.times[0] == utc("03:00:52")
    for tag, expected in DECIMATED.items():
        found = [*slow.channels[tag][[0, 53_850, -1]], *bursts.channels[tag][[0, -1]]]
        assert np.array_equal(found, np.float32(expected))
    for tag, (first, last, gain) in NATIVE.items():
        assert (native.channels[tag][[0, -1]] * gain * 2**23 / 5).tolist() == [first, last]

    first, frames_counted = site.metadata("10128", 150)[0], site.metadata("10128", 24000)[0]
    assert (first.health.battery_v, first.health.satellites) == (12.475, 7)
    assert frames_counted.health.saturated_frames == {"E1": 581, "E2": 600, "H1": 0, "H2": 0}
    assert [(c.dipole_m, c.lowpass_hz) for c in first.channels[:2]] == [(100, 10_000)] * 2
    assert first.position.latitude == pytest.approx(43.696, abs=1e-3)


@needs_shared
@pytest.mark.slow
def test_mt_io_reads_the_same_continuous_samples(monkeypatch):
    monkeypatch.setitem(sys.modules, "obspy", Mock())  # only its miniSEED reader needs that
    from mt_io.phoenix.readers import DecimatedContinuousReader

    paths = sorted(REAL.glob("*032436/1/*.td_150"))
    theirs = DecimatedContinuousReader(paths[0]).read_sequence()
    ours = np.concatenate([read_recording(path).channels["E1"] for path in paths])
    assert np.array_equal(ours, theirs)


@pytest.mark.parametrize("ending", ["td_30", "td_150", "td_2400", "td_24K", "td_96k"])
@pytest.mark.parametrize("old", [False, True])
def test_each_file_is_dated_by_itself(tmp_path, ending, old):
    card, kind = Card(tmp_path, old=old), ending.lower()
    for sequence, seconds in ((1, RATES[kind] <= 150), (5, 24)):
        loaded = read_recording(put(card.path(1, sequence, ending), card.bytes(1, sequence, kind)))
        assert loaded.times[0] == at(seconds + old)
        assert loaded.channels["E1"].tobytes() == card.volts(1, sequence, kind).tobytes()
        assert (loaded.header.rate, loaded.notes) == (RATES[kind], ())
    assert RATES[kind] <= 150 or loaded.times[len(loaded.times) // 3] == at(26 + old)


def native(folder, counters, sequence=1, **settings):
    counts = np.random.default_rng(1).integers(-(2**23), 2**23, 20 * len(counters))
    data = header(1, sequence, "bin", seconds=60, **settings) + frames(counts, counters)
    return read_recording(put(Card(folder).path(1, sequence, "bin"), data)), counts


@pytest.mark.parametrize(
    ("board", "switches", "gain", "lowpass_hz"),
    [
        (b"BCM01-I", b"\x1c\x08", 32 * 4 / 2, 10_000),
        (b"BCM01-L", b"\x91\x08", 8 / 2, 1000),
        (b"BCM05-B", b"\x8a\x08\0\0\x01", 6 * 523 / 5223 / 2, 100),
        (b"BCM03-A", b"\x04\x08\0\0\x01", 4 * 0.1 / 2, 17_800),
        (b"BCM06-A", b"\x9e\x08", 8 * 8 / 2, 1000),
    ],
)
def test_native_gains_and_filters(tmp_path, board, switches, gain, lowpass_hz):
    loaded, counts = native(tmp_path, range(5), board=board, switches=switches)
    assert np.allclose(loaded.channels["E1"], counts * 5 / 2**23 / gain, 1e-14, 0)
    assert loaded.header.channels[0].lowpass_hz == lowpass_hz


@given(st.lists(st.sampled_from([1, 1, 1, 2, 40]), max_size=30), st.integers(0, 60), st.booleans())
def test_frames_lie_where_their_counters_say(tmp_path_factory, steps, before_wrap, header_is_late):
    numbers = 2**28 - before_wrap + np.cumsum([0, 1, *steps, 1])
    flags = (numbers % 3 == 0) << 28 | 1 << 31
    wraps = int(numbers[-1 if header_is_late else 0]) >> 28
    folder, sequence = tmp_path_factory.mktemp("card"), 2**28 // 72_000 + 1
    loaded, counts = native(folder, numbers % 2**28 | flags, sequence, wraps=wraps)
    assert np.array_equal(loaded.channels["E1"], counts * 5 / 2**23 / 2)
    seconds = (loaded.times[::20] - at(0)) / np.timedelta64(1, "s")
    assert np.allclose(seconds, numbers / 1200, 0, 1e-8)
    assert bool(loaded.notes) == any(step > 1 for step in steps)
    assert loaded.header.health.saturated_frames == {"E1": (numbers % 3 == 0).sum()}


@pytest.mark.parametrize("place", [0, 4, 9])
@pytest.mark.parametrize("wrong", [3, 500, 2**27 + 7])
def test_a_damaged_counter_costs_its_own_frame(tmp_path, place, wrong):
    counters = np.arange(100, 110)
    counters[place] = wrong
    loaded, counts = native(tmp_path, counters)
    kept = np.delete(counts.reshape(10, 20), place, 0).ravel()
    assert np.array_equal(loaded.channels["E1"], kept * 5 / 2**23 / 2)
    assert "1 frames are out of order" in loaded.notes[0]


@given(st.integers(164, 3100), st.booleans())
def test_a_file_cut_anywhere_gives_its_whole_samples(tmp_path_factory, size, is_zero_filled):
    card = Card(tmp_path_factory.mktemp("card"))
    card.write(1, ending="td_2400", channels=[0])
    data = card.bytes(1, 1, "td_2400")[:size] + bytes(100 * is_zero_filled)
    recording = open_recording(put(card.path(1, 1, "td_2400"), data))
    bursts, rest = divmod(size - 128, 32 + 960)
    whole, values = 240 * bursts + max(0, rest - 32) // 4, recording.load().channels["E1"]
    assert np.array_equal(values[:whole], card.volts(1, 1, "td_2400")[:whole])
    assert np.isnan(values[whole:]).all()
    assert (recording.lacking.short, recording.may_change) == (("1",), True)


@pytest.mark.parametrize(
    ("offset", "layout", "value", "words"),
    [
        (0, "B", 9, "does not begin like"),
        (0, "B", 1, "native data"),
        (29, "H", 60_000, "60000 s a file"),
        (61, "b", 100, "Hz"),
        (62, "B", 8, "sizes of a sample"),
        (25, "I", 2**32 - 1, "1970 to 2199"),
    ],
)
def test_a_wrong_header_is_refused_and_costs_only_its_channel(
    tmp_path, offset, layout, value, words
):
    card = Card(tmp_path)
    data = bytearray(card.bytes(1, 2))
    struct.pack_into(f"<{layout}", data, offset, value)
    with pytest.raises(BadDataError, match=words):
        read_recording(path := put(card.path(1, 2), bytes(data)))
    card.write(2, channels=[0])
    loaded = read_recording(path)
    assert list(loaded.channels) == ["H2"]
    assert words in loaded.notes[0]


def test_the_header_is_believed_over_the_name(tmp_path):
    card = Card(tmp_path)
    loaded = read_recording(put(card.path(1, 2), card.bytes(1, 7, saturated=0x8002)))
    assert (loaded.times[0], loaded.header.health.saturated_frames) == (at(36), {"E1": 32})
    assert "sequence 2 in its name and 7 in its header" in loaded.notes[0]


def test_inspect_shows_each_set_once_with_its_notes_and_health(tmp_path):
    card = Card(tmp_path)
    card.write(1), card.write(2, cut=1000), card.recmeta()
    _, whole, cut = command("inspect", "--json", card.folder).json()
    assert (whole["battery_v"], whole["temperature_c"], "may_grow" in whole) == (12.6, -5, False)
    assert (cut["may_grow"], cut["channels"][0]["dipole_m"]) == (True, 50)
    assert whole["calibrations"] == ["receiver:10431", "coil:53880"]
    assert re.search(r"channels: +E1 dipole_m=\d", command("inspect", card.folder).out)
