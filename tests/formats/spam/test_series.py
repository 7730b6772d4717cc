import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd import BadDataError, IncompleteError, read_recording
from ingestd.formats.parsing.source import Source
from ingestd.formats.spam.series import SpamRecording
from ingestd.simulate import spam
from tests.samples import INPUTS, START, at, edit, matrix, noise, put, write_spam, write_take

# Unlike the simulator's: other widths and order, names through their index, a spare column.
BY_HAND_XTR = """
 [DATA]
 'ITEMS=' 2
 'CHAN=' 2 1 1 6133.0 10.0 0.0 0.0000012500 2
 'CHAN=' 1 1 2 58.7 100.0 0.0 -0.0010000000 0

 [CHANNAME]
 'ITEMS=' 2
 'NAME=' 1 'Bx' 'Volt'
 'NAME=' 2 'Ey' 'Volt'

 [TITLE]
 'AUTHOR=' 'O'Neill, M\u00fcller'
 'COMMENT=' 'gain=1 [checked]'

 [SITE]
 'NAME=' 1 '0007' 7 -1 -1
 'COORDS=' 1 '-12:30:00' '102.25' 1500.00

 [FILE]
 'DATE=' 1715947200 3200 0 0
 'NAME=' 'old.RAW' 16 1 5.000

 [2002001]
 'MODULE=' 'SPAM_MkIV_55XXXXX-TYPE-6.25HF-ID-000027.RSP' 27 'INFO'

 [2002002]
 'MODULE=' 'Metronix_Coil-----TYPE-006_LF-ID-000133.RSP' 133 'RESP'
"""
BY_HAND_SAMPLES = np.frombuffer(b"____" + noise(11).astype("<f4").tobytes(), "<f4").reshape(4, 3)
BY_HAND_RAW = (
    b"12 BF 4 v1 x 3 20 6 1 2 ext ext ".ljust(60, b"_")
    + b"1715947200 3200 0 0 5.0e+00 0 0 6 0 0 4 17 0 ".ljust(132, b"_")
    + BY_HAND_SAMPLES.tobytes()
)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("latin-1", "\n"), ("utf-8", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_set_written_by_hand_from_the_format_notes(site, encoding, newline):
    put(site.inbox / "new.xtr", BY_HAND_XTR.replace("\n", newline).encode(encoding))
    put(site.inbox / "New.Raw", BY_HAND_RAW)
    reasons = [event["reason"] for event in site.once().of("set.warning")]
    assert ["column 3" in reasons[0], "old.RAW" in reasons[1], len(reasons)] == [True, True, 2]
    series = site.read("0007", 0.2)
    assert list(series.channels) == ["Ey", "Bx", "column_3"]
    assert matrix(series).tobytes() == BY_HAND_SAMPLES.tobytes()
    assert list(series.times) == [at(0.0032 + 5 * n) for n in range(4)]
    (metadata,) = site.metadata("0007")
    assert metadata.header["xtr"]["TITLE"]["AUTHOR"] == [["O'Neill, M\u00fcller"]]
    assert (metadata.position.latitude, metadata.position.elevation_m) == (-12.5, 1500)
    electric, coil, _ = metadata.channels
    assert (electric.dipole_m, electric.azimuth_deg, electric.scaling) == (58.7, 100, -0.001)
    assert coil.sensor == "Metronix_Coil-----TYPE-006_LF-ID-000133"


@given(
    st.lists(st.integers(1, 40), min_size=1, max_size=4),
    st.integers(1, 4),
    st.sampled_from([500, 62.5, 1, 0.25]),
    st.integers(0, 999_999),
    st.booleans(),
    st.integers(1, 300),
)
def test_any_events_and_buffer_size_give_the_same_samples(
    tmp_path_factory, lengths, columns, rate, micro, xml, block_bytes
):
    events = [
        ((START + 600 * n) * 10**6 + micro, noise((length, columns), n).astype(np.float32))
        for n, length in enumerate(lengths)
    ]
    made = write_take(
        tmp_path_factory.getbasetemp(), spam.Take("0412", rate, INPUTS[:columns], events), xml
    )
    sources = Source(str(made.raw)), (Source(str(made.header)),)
    loaded = SpamRecording(*sources, block_bytes=block_bytes).load()
    assert np.array_equal(matrix(loaded), made.samples)
    times = [us * 1000 + round(n * 1e9 / rate) for us, rows in events for n in range(len(rows))]
    assert loaded.times.astype(np.int64).tolist() == times
    assert loaded.notes == ()


def test_float32_bits_are_stored_unchanged(site):
    bits = np.random.default_rng(1).integers(0, 2**32, (20_000, 4), dtype=np.uint32)
    write_spam(site.inbox, samples=bits.view(np.float32))
    site.once()
    assert matrix(site.read("0412")).tobytes() == bits.tobytes()


def test_an_older_xtrx_with_calendar_times_and_a_period(tmp_path):
    made = write_spam(tmp_path, 0.25, 20, rate=0.5, xml=True)
    text = made.header.read_text().replace("<EmeraldData>", '<EmeraldData xmlns="urn:x">')
    text = re.sub("<StartTime>[^<]*", "<StartTime>2024-05-17_12-00-00.250000", text)
    made.header.write_text(re.sub("<StopTime>[^<]*", "<StopTime>2024-05-17T12-00-18.250000", text))
    loaded = read_recording(made.raw)
    assert (loaded.times[0], loaded.times[1], loaded.notes) == (at(0.25), at(2.25), ())


@pytest.mark.parametrize("order", ["together", "XTR first", "XTRX first"])
def test_with_both_headers_the_raw_is_stored_once_from_the_xtrx(site, order):
    write_spam(site.inbox, xml=order == "XTRX first")
    if order != "together":
        site.once()
    xtrx = write_spam(site.inbox, xml=order != "XTRX first")
    assert site.once().warnings == []
    site.delete_ledger()
    site.once().one("set.duplicate")
    (metadata,) = site.metadata("0412")
    assert (metadata.revision, metadata.sources[1].name) == (1, f"{xtrx.raw.stem}.XTRX")
    assert "scaling" in metadata.channels[2].assumed
    site.assert_intact()


def test_a_gap_between_files_is_recorded_and_never_closed(site):
    for offset in (0, 2, 7):
        write_spam(site.inbox, offset)
    assert site.once().one("qc.gap")["seconds"] == 3
    assert [metadata.gap_before_seconds for metadata in site.metadata("0412")] == [None, 0, 3]
    assert site.open().gaps("0412") == [(at(4), at(7))]
    assert list(site.read("0412").times[999:1001]) == [at(3.996), at(7)]


def test_a_raw_renamed_without_its_header_is_paired_by_content(site):
    made = write_spam(site.inbox)
    made.raw.rename(site.inbox / "north slope.raw")
    site.configure(housekeeping={"sources": "delete"})
    assert "north slope.raw" in site.once().one("set.warning")["reason"]
    assert np.array_equal(matrix(site.read("0412")), made.samples)
    assert (site.once().events, len(list(site.inbox.iterdir()))) == ([], 2)


@pytest.mark.parametrize(
    ("other", "renamed"),
    [
        ({"site": "0002"}, False),
        ({"rate": 25}, False),
        ({"rate": 25}, True),
        ({"seconds": 3}, True),
    ],
)
def test_another_recordings_header_is_never_borrowed(site, other, renamed):
    made = write_spam(site.inbox)
    made.header.unlink()
    if renamed:
        made.raw.rename(site.inbox / "a.raw")
    write_spam(site.inbox, **other).raw.unlink()
    assert len(site.once(code=1).of("set.incomplete")) == 2
    assert site.files() == []


def test_a_copy_of_the_raw_alone_uses_the_originals_header(site):
    made = write_spam(site.inbox)
    put(made.raw.with_name(f"{made.raw.stem} (1).RAW"), made.raw.read_bytes())
    result = site.once()
    assert (len(result.of("set.ingested")), len(result.of("set.duplicate"))) == (1, 1)


@pytest.mark.parametrize(("count", "stored"), [(0, 500), (100, 500)])
def test_a_count_that_the_logger_did_not_update_loses_nothing(tmp_path, count, stored):
    made = write_spam(tmp_path)
    edit(made.raw, " 000000500 ", f" {count:09d} ")
    loaded = read_recording(made.raw)
    assert len(loaded.times) == stored
    assert f"count is {count}" in loaded.notes[0]


def test_bytes_beyond_the_last_event_are_reported_and_their_source_kept(site):
    made = write_spam(site.inbox)
    put(made.raw, made.raw.read_bytes() + b"more than one record of something")
    site.configure(housekeeping={"sources": "delete"})
    assert "not stored" in site.once().one("set.warning")["reason"]
    assert made.raw.exists()


def test_header_and_raw_that_disagree_are_reported(tmp_path):
    made = write_spam(tmp_path)
    edit(made.header, f"{START} 000000 {START + 1} 996000", f"{START} 500000 0 0")
    assert "the RAW starts at" in read_recording(made.raw).notes[0]
    edit(made.header, "'0412'", "'413'")
    edit(made.header, "-250.000", "250.000")
    for path in (made.raw, made.header):
        renamed = path.rename(str(path).replace("T120000", "T130000"))
    notes = " ".join(read_recording(renamed).notes)
    for expected in (
        "sampling value",
        "name says site 0412",
        "name says day",
    ):
        assert expected in notes


def test_a_header_left_from_another_recording_does_not_time_a_new_raw(site):
    first = write_spam(site.inbox)
    site.once()
    second = write_spam(site.folder, 86400)
    second.raw.replace(first.raw)
    assert "own header" in site.once(code=1).one("set.incomplete")["remedy"]
    second.header.replace(first.header)
    site.once().one("set.ingested", start="2024-05-18T12:00:00Z")
    assert np.array_equal(
        matrix(site.read("0412")), np.concatenate([first.samples, second.samples])
    )


def test_a_start_corrected_in_the_header_is_taken_on_request(site):
    made = write_spam(site.inbox)
    edit(made.header, f"{START} 000000 {START + 1}", f"{START + 60} 000000 {START + 61}")
    site.run("salvage", made.raw).one("set.ingested", start="2024-05-17T12:01:00Z", partial=False)


@pytest.mark.parametrize("order", ["together", "XTR first", "XTRX first"])
def test_a_scaling_that_the_xtr_states_beats_the_one_assumed_for_the_xtrx(site, order):
    inputs = [each._replace(electric_scaling=-0.001) for each in INPUTS]
    write_spam(site.inbox, xml=order == "XTRX first", inputs=inputs)
    if order != "together":
        site.once()
    made = write_spam(site.inbox, xml=order != "XTRX first", inputs=inputs)
    assert site.once().warnings == ["set.warning"] * (order == "XTRX first")
    assert np.allclose(site.read("0412", units="mV").channels["Ex"], 1000 * made.samples[:, 2])
    assert (site.metadata("0412")[0].revision, "xtrx" in site.metadata("0412")[0].header) == (
        1,
        True,
    )


def test_a_stale_count_does_not_pass_off_a_cut_upload_as_whole(tmp_path):
    made = write_spam(tmp_path)
    edit(made.raw, " 000000500 ", " 000000100 ")
    with pytest.raises(IncompleteError):
        read_recording(put(made.raw, made.raw.read_bytes()[:-1600]))


def test_a_total_without_the_header_records_loses_no_event(tmp_path):
    events = [((START + 60 * n) * 10**6, noise((count, 4))) for n, count in enumerate((50, 2))]
    made = write_take(tmp_path, spam.Take("0412", 250, INPUTS, events))
    edit(made.raw, " 004 000000072 ", " 004 000000052 ")
    assert len(read_recording(made.raw).times) == 52


@pytest.mark.parametrize(
    ("xml", "member", "old", "new", "cause"),
    [
        (False, "header", "'Volt'", "'mV'", "only volts"),
        (True, "header", ">Volt<", ">nT<", "only volts"),
        (True, "header", ' Unit="Hz"', "", "not Hz or s"),
        (True, "header", "<DipoleLength>", '<DipoleLength Unit="ft">', "not m"),
        (True, "header", "</Type>", "</Typo>", "not valid XML"),
        (True, "header", 'IndexInFile="4"', 'IndexInFile="9"', "describes column 9"),
        (False, "header", "58.7", "58,7", "not a number"),
        (False, "header", "'CHAN=' 2", "'CHAN=' 1", "repeated"),
        (False, "header", "-250.000", "0.000", "no sample rate"),
        (False, "raw", " BR ", " BI ", "not 4-byte floats"),
        (False, "raw", "0016 BR", "0020 BR", "contradict"),
        (False, "raw", " 000000013 000 ", " 000000006 000 ", "overlap"),
    ],
)
def test_wrong_content_is_refused(tmp_path, xml, member, old, new, cause):
    made = write_spam(tmp_path, xml=xml)
    edit(getattr(made, member), old, new)
    with pytest.raises(BadDataError, match=cause):
        read_recording(made.raw)


@pytest.mark.parametrize(("xml", "member"), [(False, "raw"), (False, "header"), (True, "header")])
def test_a_member_cut_or_zero_filled_anywhere_is_incomplete(tmp_path, xml, member):
    events = [((START + n * 60) * 10**6, noise((6, 4)).astype(np.float32)) for n in range(2)]
    made = write_take(tmp_path, spam.Take("0412", 250, INPUTS, events), xml)
    path = getattr(made, member)
    data = path.read_bytes()
    for cut in range(0, len(data.rstrip()), 3):
        # Less than one record of zeros could be samples.
        for rest in (b"", bytes(len(data) - cut))[: 1 + (len(data) - cut >= 16)]:
            path.write_bytes(data[:cut] + rest)
            with pytest.raises(IncompleteError):
                read_recording(made.raw)
