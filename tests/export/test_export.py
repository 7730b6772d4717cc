import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from ingestd.export.mth5_runs import identifier
from ingestd.simulate import spam
from tests.archive.read.test_units import tones
from tests.harness import command, needs
from tests.samples import (
    INPUTS,
    STAMP,
    at,
    block,
    document,
    matrix,
    put,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)


def export(site, station, file_format, *flags, name="out"):
    output = site.folder / name
    return command(
        "export", site.archive, "--station", station, "--format", file_format, "-o", output, *flags
    )


def test_csv_has_every_digit_and_nanosecond(site):
    content = document([block(0), block(30)], 24000)
    content["data"][0]["E1"][3] = None
    write_phoenix(site.inbox, content)
    site.once()
    assert "E1 in mV/km" in export(site, "10431", "csv", "--units", "field").err
    frame, series = (
        pd.read_csv(site.folder / "out", converters=dict.fromkeys(("E1", "E2", "H1"), float)),
        site.read("10431", units="field"),
    )
    assert np.array_equal(pd.to_datetime(frame.pop("time")).dt.tz_localize(None), series.times)
    assert np.array_equal(frame[["E1", "E2", "H1"]], matrix(series), equal_nan=True)


def test_a_failed_export_harms_no_file(site, monkeypatch):
    write_phoenix(site.inbox)
    site.once()
    older, stored = put(site.folder / "out", "older"), site.contents()
    assert export(site, "10431", "csv", "--units", "calibrated").code == 1
    assert export(site, "10431", "csv", name=site.files()[0]).code == 2
    assert export(site, "10431", "csv", "--start", "2030-01-01").code == 2
    monkeypatch.setitem(sys.modules, "mth5", None)
    result = export(site, "10431", "mth5")
    assert (result.code, result.err.count("\n"), "pip install '.[mth5]'" in result.err) == (
        2,
        1,
        True,
    )
    assert (older.read_text(), site.contents()) == ("older", stored)
    assert len(list(site.folder.iterdir())) == 4


@needs("h5dump")
@pytest.mark.filterwarnings("ignore")
def test_hdf5_1_opens_the_archive_and_an_mth5_export(site):
    if "Version 1." not in subprocess.check_output(["h5dump", "--version"], text=True):
        pytest.skip("h5dump is not of HDF5 1")
    made = write_spam(site.inbox)
    site.once()
    export(site, "0412", "mth5", name="out.h5")
    for path in (site.folder / "out.h5", *site.files()):
        done = subprocess.run(["h5dump", "--format=%.9g", path], capture_output=True, text=True)
        assert (done.returncode, done.stderr, f"{made.samples[-1, 2]:.9g}" in done.stdout) == (
            0,
            "",
            True,
        )


@pytest.mark.filterwarnings("ignore")
def test_mth5_reads_back_samples_times_and_set_up_and_calibrates_as_we_do(site):
    from mth5.mth5 import MTH5

    # Whole cycles in a power of two of samples, so that mth5's padding changes nothing.
    seconds = np.arange(4096) / 2400
    wave = (tones(np.array([9, 77, 1200]) * 2400 / 4096, seconds) / 100).tolist()
    write_calibrations(site.inbox)
    write_recmeta(site.inbox)
    write_phoenix(
        site.inbox,
        document([{"E2": wave, "H1": wave, "time_stamp": STAMP + 30 * n} for n in range(2)], 2400),
    )
    put(site.inbox / f"{spam.coil_name(133)}.RSP", spam.rsp_text(133))
    for number, half in enumerate(np.split(np.column_stack([wave, wave]), 2)):
        write_spam(site.inbox, 0.0032 + number * 8.192, samples=half, inputs=INPUTS[::3])
    site.once()
    twice = [f"--channel={name}" for name in ("Ey", "Hx", "hx")]
    for station, runs, dipole, latitude in (("10431", 2, 40, 48.5), ("0412", 1, 56.4, 52.3815)):
        assert export(site, station, "mth5", *twice, name="out.h5").err == ""
        with MTH5() as file:
            file.open_mth5(site.folder / "out.h5", "r")
            group = file.get_station(station, survey="survey")
            assert group.metadata.location.latitude == latitude
            names = [name for name in group.groups_list if name.startswith("sr")]
            assert len(names) == runs
            for component in ("ey", "hx"):
                dataset = group.get_run(names[-1]).get_channel(component)
                channel = dataset.to_channel_ts()
                query = {"start": at(30 * (runs - 1)), "channels": component}
                ours = site.read(station, **query)
                assert np.array_equal(channel.ts, ours.channels[component])
                assert abs(channel.time_index - ours.times).max() <= np.timedelta64(1, "us")
                if component == "ey":
                    assert (
                        dataset.metadata.dipole_length,
                        dataset.metadata.measurement_azimuth,
                    ) == (dipole, 90)
                theirs = channel.remove_instrument_response(detrend=False, zero_mean=False)
                assert theirs.channel_metadata.units == (
                    "nanoTesla" if component == "hx" else "milliVolt per kilometer"
                )
                expected = site.read(station, **query, units="calibrated").channels[component]
                assert (
                    abs(theirs.ts - theirs.ts.mean() - expected).max() < 0.002 * abs(expected).max()
                )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_mth5_has_every_name_place_and_rate_or_says_what_it_changed(site):
    from mth5.mth5 import MTH5

    steps = [{"filter": "decimate", "factor": 60}]
    names = {"10431": {"name": "north-slope", "survey": "Süd/Harz"}}
    site.configure(stations=names, versions={"slow": {"steps": steps}})
    for offset, coords in ((0, ""), (20, "48.5, -8.25"), (40, "49.02, -8.25"), (90, "48.5, -8.25")):
        content = document([block(offset, 3000)], coords=coords)
        content["data"][0]["E1"][:10] = [None] * 10 if offset == 90 else [0.5] * 10
        write_phoenix(site.inbox, content)
    site.once()
    said = export(site, "north-slope", "mth5", name="a.h5").err
    for words in ("is called Sud_Harz", "57821 m away", "10 in E1", "no elevation"):
        assert words in said
    assert (
        "states 2.5 Hz" in export(site, "north-slope", "mth5", "--version", "slow", name="b.h5").err
    )
    assert "0 N 0 E" in export(site, "north-slope", "mth5", "--end", at(9), name="c.h5").err
    with MTH5() as file:
        file.open_mth5(site.folder / "a.h5", "r")
        table = file.channel_summary.to_dataframe().query("component == 'ex'")
        assert table[["station", "latitude", "n_samples"]].values.tolist() == [
            ["north-slope", 48.5, 6000],
            ["north-slope", 48.5, 3000],
            ["north-slope_2", 49.02, 3000],
        ]
        moved = file.get_station("north-slope_2", survey="Sud_Harz").metadata
        assert (moved.run_list, moved.time_period.start) == (["sr150_0002"], "2024-05-17T12:00:40")
        assert file.get_survey("Sud_Harz").metadata.name == "Süd/Harz"
        file.close_mth5()
        file.open_mth5(site.folder / "b.h5", "r")
        assert file.channel_summary.to_dataframe().run[0] == "sr2p5_0001"


def test_names_in_another_script_stay_apart_in_mth5():
    assert [identifier(name, 27) for name in ("北山", "南山")] == ["u5317u5c71", "u5357u5c71"]
