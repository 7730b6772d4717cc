import json
import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ingestd import BadDataError, IncompleteError, read_calibration
from ingestd.simulate import phoenix, spam
from tests.harness import until
from tests.samples import (
    STAMP,
    START,
    TAGS,
    at,
    block,
    document,
    edit,
    put,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)

RECEIVER = phoenix.receiver_calibration("10431", START, TAGS)


def keys(metadata):
    return [use.key for use in metadata.calibrations]


def test_both_spellings_of_the_keys_give_the_same_calibration(tmp_path):
    other = RECEIVER.replace("freq_Hz", "freq").replace(
        f'"timestamp_utc": {START}', f'"timestamp_gps": {STAMP}'
    )
    assert "timestamp_utc" not in other
    usual, renamed = (
        put(tmp_path / "a.rxcal.json", RECEIVER),
        put(tmp_path / "example_rxcal.json", other),
    )
    assert read_calibration(usual).content_id() == read_calibration(renamed).content_id()


@pytest.mark.parametrize(
    ("model", "filters"),
    [
        ("MTU-8A", [10000, 1000, 100, 10]),
        ("MTU-5D", [17800, 10000, 1000, 10]),
        ("MTU-9", [None] * 4),
    ],
)
def test_receiver_curves_are_labelled_by_model(tmp_path, model, filters):
    calibration = read_calibration(
        put(tmp_path / "a.rxcal.json", RECEIVER.replace("MTU-5C", model))
    )
    assert [curve.lowpass_hz for curve in calibration.curves] == filters * len(TAGS)
    assert bool(calibration.notes) == (model == "MTU-9")


@given(
    st.lists(st.integers(1, 10**9), min_size=2, max_size=20, unique=True),
    st.sampled_from(["json", "rsp", "rspx"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_any_order_and_encoding_give_the_same_curve(
    tmp_path_factory, values, kind, encoding, newline
):
    rows = [(value / 1000, value / 7, value % 360 - 180) for value in values]
    if kind == "json":
        curve = dict(zip(("freq_Hz", "magnitude", "phs_deg"), zip(*rows, strict=True), strict=True))
        head = {"file_type": "sensor calibration", "sensor_serial": 7}
        text = json.dumps({"cal_data": [{"tag": "H2", "chan_data": [curve]}], **head}, indent=1)
    elif kind == "rsp":
        text = " StaticGain 800\n ------\n" + "".join(f"{f!r} {m!r} {p}\n" for f, m, p in rows)
    else:
        points = (
            f'<ResponseData Frequency=" {f}" Magnitude="{m}" Phase="{p}"/>\n' for f, m, p in rows
        )
        text = f"<EmeraldModuleResponse>{''.join(points)}</EmeraldModuleResponse>"
    path = tmp_path_factory.getbasetemp() / f"{spam.coil_name(7)}.{kind}"
    (curve,) = read_calibration(put(path, text.replace("\n", newline).encode(encoding))).curves
    assert list(zip(curve.frequency_hz, curve.magnitude, curve.phase_deg, strict=True)) == sorted(
        rows
    )


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"num_records": 60', '"num_records": 61', "num_records is 61"),
        ('"magnitude": [', '"magnitude": [1,', "differ in length"),
        ("1e-05,", "0,", "above zero"),
        ('"receiver calibration"', '"other"', "file_type"),
    ],
)
def test_a_wrong_calibration_is_refused(tmp_path, old, new, cause):
    with pytest.raises(BadDataError, match=cause):
        read_calibration(put(tmp_path / "a.rxcal.json", RECEIVER.replace(old, new)))


def test_a_response_file_cut_inside_a_row_or_left_by_rsync_is_incomplete(tmp_path):
    path = put(tmp_path / f"{spam.coil_name(133)}.RSP", spam.rsp_text(133)[:-5])
    with pytest.raises(IncompleteError):
        read_calibration(path)
    os.utime(put(path, spam.rsp_text(133)), (0, 0))
    with pytest.raises(IncompleteError, match="rsync"):
        read_calibration(path)


def test_a_response_file_cut_between_rows_is_replaced_when_whole(site):
    path, text = site.inbox / f"{spam.coil_name(133)}.RSP", spam.rsp_text(133)
    put(path, "".join(text.splitlines(keepends=True)[:30]))
    write_spam(site.inbox)
    site.once()
    put(path, text)
    site.once().one("calibration.attached")
    assert site.metadata("0412")[0].calibrations[0].points == 97


@pytest.mark.parametrize("days", [(5, -30, -2), (-2, -30, 5)])
def test_the_choice_does_not_depend_on_the_order_of_arrival(site, days):
    for offset in (-10, 0, 10):
        write_phoenix(site.inbox, document([block(offset * 86400)]))
    for day in days:
        write_calibrations(site.inbox, START + day * 86400)
        site.once()
    made = [metadata.calibrations[0].time_ns for metadata in site.metadata("10431")]
    assert made == [(START + day * 86400) * 10**9 for day in (-30, -2, 5)]
    site.assert_intact()


@pytest.mark.parametrize("gain", ["99.9", "99.8", "99.7"])
def test_a_corrected_calibration_replaces_the_one_of_its_date(site, gain):
    _, coil = write_calibrations(site.inbox)
    write_phoenix(site.inbox)
    site.once()
    edit(coil, "100.0", gain)
    assert "same device and date" in site.once().one("set.warning")["reason"]
    write_phoenix(site.inbox, document([block(2)]))
    site.once()
    ids = {metadata.calibrations[1].id for metadata in site.metadata("10431")}
    assert ids == {read_calibration(coil).content_id()}
    write_calibrations(site.inbox)
    site.once().one("calibration.attached", timesteps=2)
    assert site.metadata("10431")[0].calibrations[1].id == read_calibration(coil).content_id()


@pytest.mark.parametrize(("days", "chosen"), [((-30, -2, 5), -2), ((9, 5), 5)])
def test_a_calibration_is_chosen_by_its_date(site, days, chosen):
    for day in days:
        write_calibrations(site.inbox / "elsewhere", START + day * 86400)
    write_phoenix(site.inbox)
    assert bool(site.once().of("calibration.later")) == (chosen > 0)
    times = {use.time_ns for use in site.metadata("10431")[0].calibrations}
    assert times == {(START + chosen * 86400) * 10**9}


def test_a_recording_waits_for_its_calibrations(site):
    (shelf := site.folder / "shelf").mkdir()
    site.configure(calibration={"policy": "wait", "folders": [shelf]})
    write_phoenix(site.inbox)
    daemon = site.start()
    daemon.wait("daemon.heartbeat", 2, backlog=1)
    until(lambda: "awaiting calibration" in site.run("status").out)
    assert site.files() == []
    write_calibrations(shelf)
    daemon.wait("set.ingested", calibrations_missing=[])
    assert daemon.warnings == []


def test_after_the_wait_it_is_stored_and_a_late_calibration_attached(site):
    site.configure(calibration={"policy": "wait", "wait_seconds": 0.3})
    write_phoenix(site.inbox)
    daemon = site.start()
    assert daemon.wait("calibration.missing")["calibrations"] == ["receiver:10431", "coil:53880"]
    before = site.read("10431")
    write_calibrations(site.inbox)
    write_recmeta(site.inbox)
    daemon.wait("calibration.attached")
    daemon.wait("calibration.stored", 3)
    daemon.stop()
    site.once()
    (metadata,) = site.metadata("10431")
    assert keys(metadata) == ["receiver:10431", "coil:53880"]
    assert (metadata.channels[0].lowpass_hz, metadata.position.elevation_m) == (10000, 81.5)
    assert np.array_equal(site.read("10431").channels["H1"], before.channels["H1"])
    site.assert_intact()


def test_once_waits_only_if_calibrations_are_required(site):
    write_phoenix(site.inbox)
    site.configure(calibration={"policy": "require"})
    assert "coil:53880" in site.once(code=1).one("set.incomplete")["reason"]
    site.configure(calibration={"policy": "wait"})
    site.once().one("calibration.missing")


def test_a_recording_in_a_calibration_folder_is_stored_only_once_that_is_in_an_inbox(site):
    shelf = site.folder / "shelf"
    write_phoenix(shelf, name="renamed.json")
    site.configure(calibration={"folders": [shelf]})
    assert site.once().events == []
    site.configure(inbox={"paths": [site.folder]})
    site.once().one("set.ingested")


def test_serial_0_and_spam_responses_are_never_waited_for(site):
    site.configure(calibration={"policy": "require"})
    write_calibrations(site.inbox)[1].unlink()
    write_phoenix(site.inbox, document(sensor_serials={"H1": "0"}))
    write_spam(site.inbox)
    result = site.once()
    assert (len(result.of("set.ingested")), result.warnings) == (2, [])


def test_a_calibration_outlives_its_file_and_is_stored_once(site):
    files = write_calibrations(site.inbox)
    put(site.inbox / "copy_rxcal.json", json.dumps(json.loads(files[0].read_text())))
    assert len(site.once().of("calibration.stored")) == 2
    for path in list(site.inbox.iterdir()):
        path.unlink()
    for offset in (0, 2):
        write_phoenix(site.inbox, document([block(offset)]))
    site.once()
    assert [len(metadata.calibrations) for metadata in site.metadata("10431")] == [2, 2]
    with h5py.File(site.files()[0]) as file:
        assert len(file["CALIBRATIONS"]) == 2


def test_a_broadband_file_serves_a_coil_that_has_no_file_of_its_own(site):
    put(site.inbox / f"{spam.coil_name(133).replace('LF', 'BB')}.rsp", spam.rsp_text(133))
    put(site.inbox / "renamed.rspx", spam.rspx_text(135))
    write_spam(site.inbox)
    site.once()
    assert keys(site.metadata("0412")[0]) == [
        "response:metronix_coil:006_bb:133",
        "response:metronix_coil:006_lf:135",
    ]


@pytest.mark.parametrize(
    ("settings", "shift"), [({}, 0), ({"time_offset": 0}, 0), ({"time_offset": 1}, 1)]
)
def test_the_old_firmware_second_is_reported_and_applied_only_when_set(site, settings, shift):
    site.configure(stations={"10431": settings})
    write_recmeta(site.inbox, "v1.61.0")
    write_phoenix(site.inbox)
    assert bool(site.once().of("time.old_firmware")) == (not settings)
    assert site.read("10431").times[0] == at(shift)
    assert site.metadata("10431")[0].time_corrections.stamp_ns == STAMP * 10**9


def test_another_recordings_recmeta_is_not_used(site):
    edit(write_recmeta(site.inbox), str(STAMP), str(STAMP - 3600))
    write_phoenix(site.inbox)
    site.once()
    assert site.metadata("10431")[0].recording_info is None
