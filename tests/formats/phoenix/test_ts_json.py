import gzip
import io
import json
import zipfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd import BadDataError, IncompleteError, read_recording
from ingestd.formats.parsing import leap_seconds
from ingestd.formats.parsing.source import Source
from ingestd.formats.phoenix.ts_json import PhoenixRecording
from tests.samples import STAMP, TAGS, at, block, document, joined, name_of, put, write_phoenix

BURSTS = document([block(0, 40), block(30, 40), block(60, 40)], rate=2400)
TEXT = json.dumps(BURSTS)


def reordered(value):
    if isinstance(value, dict):
        return {key: reordered(value[key]) for key in reversed(value)}
    return [reordered(item) for item in value] if isinstance(value, list) else value


def zipped(name, data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr(name, data)
    return buffer.getvalue()


QUOTED_NUMBERS = {
    **BURSTS,
    "sampling_freq": "2400",
    "dipole_lengths_m": {"E1": "50.0", "E2": "40"},
    "sensor_serials": {"H1": 53880},
    "data": [{**each, "time_stamp": str(each["time_stamp"])} for each in BURSTS["data"]],
}
LAYOUTS = {
    "minified": ("", json.dumps(BURSTS, separators=(",", ":"))),
    "a value a line": ("", json.dumps(BURSTS, indent=4)),
    "wrapped": ("", TEXT.replace(", -", ",\n-")),
    "data first": ("", json.dumps(reordered(BURSTS))),
    "sorted keys": ("", json.dumps(BURSTS, sort_keys=True)),
    "CRLF": ("", json.dumps(BURSTS, indent=1).replace("\n", "\r\n") + "\r\n"),
    "BOM": ("", TEXT.encode("utf-8-sig")),
    "UTF-16": ("", TEXT.encode("utf-16")),
    "UTF-16 unmarked": ("", TEXT.encode("utf-16-be")),
    "quoted numbers": ("", json.dumps(QUOTED_NUMBERS)),
    "gz": (".gz", gzip.compress(TEXT.encode())),
    "gz in two members": (
        ".gz",
        b"".join(gzip.compress(part.encode()) for part in (TEXT[:99], TEXT[99:])) + bytes(9),
    ),
    "gz unpacked by a browser": (".gz", TEXT),
    "zip": (".zip", zipped(f"export/{name_of(BURSTS)}", TEXT)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_file_saved_another_way_is_the_same_recording(site, layout):
    suffix, data = LAYOUTS[layout]
    put(site.inbox / (name_of(BURSTS) + suffix), data)
    assert site.once().warnings == []
    series = site.read("10431")
    assert list(series.channels) == list(TAGS)
    for tag in TAGS:
        assert np.array_equal(series.channels[tag], joined(BURSTS, tag))
    write_phoenix(site.inbox / "clean", BURSTS)
    site.once().one("set.duplicate")


@pytest.mark.parametrize(
    "name",
    [
        "a.TS.JSON",
        "a (1).ts.json",
        "a.ts (1).json",
        "a.ts - Copy.json",
        "renamed.json",
        "a.ts.json (1).gz",
    ],
)
def test_copies_and_renamed_files_are_recognised(site, name):
    write_phoenix(site.inbox, name=name)
    site.once().one("set.ingested", station="10431")


numbers = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False), st.integers(-(10**25), 10**25)
)


@given(
    st.lists(
        st.lists(st.one_of(numbers, numbers, st.none()), min_size=1, max_size=12),
        min_size=1,
        max_size=3,
    ),
    st.sampled_from([None, 0, 3]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.integers(1, 200),
)
def test_any_layout_and_buffer_size_give_what_json_load_gives(
    tmp_path_factory, arrays, indent, reverse, encoding, block_bytes
):
    blocks = [{"E1": values, "time_stamp": STAMP + 9 * n} for n, values in enumerate(arrays)]
    content = document(blocks, note='brackets ] and "quotes" \\ \u00e9\U0001f9f2')
    text = json.dumps(reordered(content) if reverse else content, indent=indent, ensure_ascii=False)
    path = put(tmp_path_factory.getbasetemp() / "property.ts.json", text.encode(encoding))
    loaded = PhoenixRecording(Source(str(path)), block_bytes=block_bytes).load()
    expected = [np.nan if value is None else float(value) for each in arrays for value in each]
    assert np.array_equal(loaded.channels["E1"], expected, equal_nan=True)
    assert loaded.header.original == {k: v for k, v in content.items() if k != "data"}


def test_a_line_longer_than_every_buffer(tmp_path):
    content = document([block(0, 200_000, ["E1"])])
    assert np.array_equal(
        read_recording(write_phoenix(tmp_path, content)).channels["E1"], joined(content, "E1")
    )


@pytest.mark.parametrize("rate", [24000, 150, 30, 0.1, 7.3])
def test_times_are_rounded_from_the_segments_start(site, rate):
    write_phoenix(site.inbox, document([block(0, 700), block(9000, 700)], rate))
    site.once()
    steps = [int(n * 10**9 / Fraction(str(rate)) + Fraction(1, 2)) for n in range(700)]
    expected = np.concatenate([at(offset) + np.array(steps, "m8[ns]") for offset in (0, 9000)])
    assert np.array_equal(site.read("10431").times, expected)


@pytest.mark.parametrize(
    ("utc", "ahead"),
    [
        ("1999-06-01", 13),
        ("2012-06-30T23:59:59", 15),
        ("2012-07-01", 16),
        ("2016-12-31T23:59:59", 17),
        ("2017-01-01", 18),
    ],
)
def test_gps_stamps_become_utc_with_the_leap_seconds_of_their_day(site, utc, ahead):
    stamp = int(np.datetime64(utc, "s").astype(int)) + ahead
    write_phoenix(site.inbox, document([{**block(), "time_stamp": stamp}]))
    site.once()
    assert site.read("10431").times[0] == np.datetime64(utc)
    corrections = site.metadata("10431")[0].time_corrections
    assert (corrections.stamp_ns, corrections.leap_seconds) == (stamp * 10**9, ahead)


def test_the_systems_list_extends_the_table_even_when_expired(tmp_path):
    year_2031 = 1_924_992_000
    listed = put(
        tmp_path / "leap",
        f"#@ 3600000000\nnonsense\n3692217600 37\n{year_2031 + 2208988800} 38 # 2031\n",
    )
    later = (year_2031 + 100) * 10**9
    assert leap_seconds.load_table(listed).to_utc_ns(later) == later - 19 * 10**9
    assert leap_seconds.load_table(tmp_path / "absent").to_utc_ns(later) == later - 18 * 10**9


def test_every_channel_and_header_field_is_kept(site):
    tags = [f"H{n}" for n in range(6, 0, -1)] + [f"E{n}" for n in range(1, 6)]
    content = document(
        [block(tags=tags)], Decimation_levels_start={"150": "1"}, odd=[1, {"a": None}]
    )
    write_phoenix(site.inbox, content)
    site.once()
    assert list(site.read("10431").channels) == sorted(tags)
    assert site.metadata("10431")[0].header == {k: v for k, v in content.items() if k != "data"}


def test_short_absent_and_late_channels_are_padded_with_a_warning(site):
    blocks = [block(0, 50), block(30, 50, (*TAGS, "H2")), block(60, 20)]
    blocks[0]["E2"] = blocks[0]["E2"][:10]
    del blocks[1]["H1"]
    write_phoenix(site.inbox, document(blocks, 2400))
    result = site.once()
    reasons = " ".join(event["reason"] for event in result.of("set.warning"))
    for expected in ("E2 has 10 of 50", "H1 has 0 of 50", "H2 first appears", "last burst has 20"):
        assert expected in reasons
    assert not result.of("qc.nonfinite")
    channels = site.read("10431").channels
    assert np.array_equal(channels["E2"][:10], blocks[0]["E2"])
    assert np.array_equal(channels["H2"][50:100], blocks[1]["H2"])
    assert [int(np.isnan(values).sum()) for values in channels.values()] == [0, 40, 50, 70]


def test_nan_and_null_are_stored_as_nan_and_counted(site):
    text = json.dumps(document([{"E1": "X", "time_stamp": STAMP}]))
    put(
        site.inbox / "a.ts.json", text.replace('"X"', '[1, null, NaN, -nan, "NaN", 2.5, -Infinity]')
    )
    site.once().one("qc.nonfinite", channel="E1")
    expected = [1, np.nan, np.nan, np.nan, np.nan, 2.5, -np.inf]
    assert np.array_equal(site.read("10431").channels["E1"], expected, equal_nan=True)
    assert site.metadata("10431")[0].qc["E1"].nonfinite == 5


def test_a_stamp_decades_from_the_recording_is_reported(tmp_path):
    content = document([block(0), {**block(), "time_stamp": 0}])
    assert "lies in 1970" in read_recording(write_phoenix(tmp_path, content)).notes[0]


def test_a_name_that_disagrees_with_the_header_is_reported(site):
    write_phoenix(site.inbox, name="99999_2024-05-17-120018_24000.ts.json")
    result = site.once()
    result.one("set.ingested", station="10431", rate=150)
    assert len(result.of("set.warning")) == 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"V"', '"mV"', "only volts"),
        ('"data_units": "V", ', "", "only volts"),
        ('"E2": [', '"E2": [[1], ', "expected a"),
        ('"E2": [', '"E2": [true, ', "expected a sample"),
        ('"E2": [', '"E2": [0.1\n23, ', "expected a sample"),
        ('"E2": [', '"E2": [1,, ', "expected a sample"),
        ('], "H1"', ',], "H1"', "expected a sample"),
        ('"E2": [', '"E1": [', "appears twice"),
        ('"E2": [', '"Ey": [', "none of E1-E5"),
        (f', "time_stamp": {STAMP + 30}', "", "no time_stamp"),
        (f"{STAMP + 30}}}", "1e30}", "outside the years"),
        ('"time_stamp"', '"sampling_freq": 150, "time_stamp"', "a block says"),
        ('"time_stamp"', '"data_units": "mV", "time_stamp"', "only volts"),
        ('"sampling_freq": 2400', '"sampling_freq": 0', "no sample rate"),
        ('"sampling_freq": 2400', '"sampling_freq": "2,400"', "not a number"),
        ("}]}", "}]}{}", "the end of the file"),
    ],
)
def test_wrong_content_is_refused_with_file_cause_and_remedy(tmp_path, old, new, cause):
    assert old in TEXT
    path = put(tmp_path / "a.ts.json", TEXT.replace(old, new))
    with pytest.raises(BadDataError, match=cause) as refusal:
        read_recording(path)
    assert refusal.value.path == str(path)
    assert refusal.value.remedy


def test_a_refusal_points_at_the_byte(tmp_path):
    text = TEXT.replace(f", {BURSTS['data'][1]['E2'][7]!r}", ",oops")
    with pytest.raises(BadDataError) as refusal:
        read_recording(put(tmp_path / "a.ts.json", text))
    assert refusal.value.place == f"block 2, channel E2, byte {text.index('oops')}"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_cut_or_zero_filled_anywhere_is_incomplete(tmp_path, encoding):
    data = json.dumps(document([block(0, 2), block(30, 2)], flag=True)).encode(encoding)
    for cut in range(0, len(data), 2 if encoding == "utf-16" else 1):
        for rest in (b"", bytes(len(data) - cut)):
            with pytest.raises(IncompleteError):
                read_recording(put(tmp_path / "a.ts.json", data[:cut] + rest))


def test_a_hole_in_the_middle_is_incomplete(tmp_path):
    with pytest.raises(IncompleteError, match="zero-filled"):
        read_recording(put(tmp_path / "a.ts.json", TEXT[:4000] + "\0" * 512 + TEXT[4512:]))


@pytest.mark.parametrize("layout", ["gz", "zip"])
def test_a_packed_file_cut_anywhere_is_incomplete(tmp_path, layout):
    suffix, data = LAYOUTS[layout]
    for cut in (*range(0, len(data), 97), len(data) - 9, len(data) - 5):
        for rest in (b"", bytes(len(data) - cut))[: 1 + (len(data) - cut > 30)]:
            with pytest.raises(IncompleteError):
                read_recording(put(tmp_path / f"a.ts.json{suffix}", data[:cut] + rest))


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ({"file_version": "4"}, "file_version is '4'"),
        ({"file_type": "spectra"}, "file_type is 'spectra'"),
        ({"start_time": STAMP + 9000}, "9000 s before start_time"),
        ({"stop_time": STAMP - 9000}, "9002 s after stop_time"),
        ({"stop_time": str(STAMP + 9000)}, "end 8998 s before stop_time"),
        ({"num_channels": 5}, "num_channels is 5, and the file has 3"),
    ],
)
def test_a_header_that_does_not_fit_its_file_gets_a_warning(site, header, words):
    write_phoenix(site.inbox, document(**{"stop_time": STAMP + 30, "num_channels": "3", **header}))
    assert words in site.once().one("set.warning")["reason"]
