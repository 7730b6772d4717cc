"""After `amend`, an archive says what a fresh ingest with the same settings would."""

import shutil
import signal

import h5py
import numpy as np
import pytest

from ingestd.simulate import phoenix
from ingestd.simulate.station import Station
from tests.harness import Site, command, on_terminal, pasted, until
from tests.samples import (
    START,
    at,
    block,
    document,
    edit,
    matrix,
    put,
    with_gain,
    write_phoenix,
    write_recmeta,
    write_spam,
)

pytestmark = pytest.mark.slow
VERSIONS = {"v": {"steps": [{"filter": "units", "to": "calibrated"}]}}
INTO_JUNE = 1_717_200_000 - START - 10
CHANGES = {
    "dipole and sign": {
        "10431": {"channels": {"E1": {"dipole_m": 70}, "Hy": {"reversed": True}}},
        "0412": {"spam_polarity": "emts", "channels": {"Ey": {"dipole_m": 9, "reversed": True}}},
    },
    "coils": {
        "10431": {"channels": {"H1": {"sensor": "54399"}}, "lowpass_hz": 100},
        "0412": {"channels": {"Bx": {"sensor": "202"}}},
    },
    "geometry": {
        "10431": {"channels": {"E1": {"component": "Ey"}, "E2": {"component": "Ex"}}},
        "0412": {"latitude": 51, "longitude": 10, "elevation_m": 604, "metadata": {"crew": "B"}},
    },
    "names": {"10431": {"name": "0412 /\u00e4"}, "0412": {"name": "10431", "survey": "harz"}},
    "clocks": {"10431": {"time_offset": 10}, "0412": {"time_offset": INTO_JUNE}},
    "epoch": {"10431": {"epochs": [{"from": "2024-05-17T12:00:10Z", "name": "south"}]}},
}


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("simulated"))
    site.configure(versions=VERSIONS)
    rates = {"phoenix_rate": 20, "burst_rate": 0, "spam_rate": 20}
    Station(site.inbox, START, intervals=2, seconds=10, **rates).write_all()
    spare = phoenix.coil_calibration("54399", "10431", START - 9)
    put(site.inbox / "spare.scal.json", with_gain(spare, 2))
    site.once()
    return site


@pytest.mark.parametrize("change", CHANGES)
def test_amend_gives_what_a_fresh_ingest_would_and_can_be_undone(site, simulated, change):
    fresh = Site(site.folder / "fresh")
    fresh.configure(inbox={"paths": [simulated.inbox]}, stations=CHANGES[change], versions=VERSIONS)
    fresh.once()
    shutil.copytree(simulated.archive, site.archive)
    site.configure(stations=CHANGES[change], versions=VERSIONS)
    before = site.contents()
    assert "would be changed" in site.run("amend", "--dry-run").out
    assert site.contents() == before
    assert site.run("amend").code == 0
    assert site.meaning() == fresh.meaning() != simulated.meaning()
    assert site.run("amend").out.startswith("0 timesteps changed")
    site.assert_intact()
    site.configure(stations={key: {} for key in CHANGES[change]})
    assert site.run("amend").code == 0
    assert site.meaning() == simulated.meaning()
    site.assert_intact()


def test_a_dipole_a_sensor_or_a_sign_rewrites_no_sample(site):
    def chunks():
        with h5py.File(*site.files()) as file:
            values = file["ERT_DATA/0/base/block0_values"].id
            return [values.get_chunk_info(n) for n in range(values.get_num_chunks())]

    made = write_spam(site.inbox, seconds=200)
    site.once()
    before, field, size = chunks(), site.read("0412", units="field"), site.files()[0].stat().st_size
    channels = {"Ex": {"dipole_m": 5.87, "reversed": True}, "Bx": {"sensor": "7"}}
    site.configure(stations={"0412": {"channels": channels}})
    lines, shown = on_terminal("amend", "--config", site.config)
    assert (lines[-1], "Amending" in shown) == ("1 timestep changed.", True)
    assert chunks() == before
    assert site.files()[0].stat().st_size < 1.1 * size
    assert np.array_equal(matrix(site.read("0412")), made.samples)
    assert np.allclose(site.read("0412", units="field").channels["Ex"], -10 * field.channels["Ex"])


def test_every_revision_moves_and_can_still_be_reverted(site):
    first = write_spam(site.inbox)
    site.once()
    write_spam(site.inbox, seed=1)
    site.once()
    site.configure(stations={"0412": {"name": "ridge", "time_offset": 60}})
    site.run("amend")
    site.once()
    assert site.run("revert", "--station", "ridge").code == 0
    series = site.read("ridge")
    assert (series.times[0], np.array_equal(matrix(series), first.samples)) == (at(60), True)
    assert sorted(path.name for path in site.archive.glob("[!.]*")) == ["ridge"]


def test_two_timesteps_are_never_put_at_one_start(site):
    for number, offset in ("0412", 0), ("0413", 0), ("0413", 2):
        write_spam(site.inbox, offset, site=number)
    site.once()
    site.configure(stations={"0413": {"name": "0412"}})
    result = site.run("amend")
    assert (result.code, result.out.count("NOT DONE")) == (1, 1)
    assert [len(site.metadata(name)) for name in ("0412", "0413")] == [2, 1]


def test_an_overlap_that_a_shift_makes_is_said_beforehand(site):
    for offset in (0, 2, 4):
        write_spam(site.inbox, offset)
    site.once()
    site.configure(stations={"0412": {"time_offset": 1}})
    assert "OVERLAPS" not in site.run("amend", "--dry-run").out
    lines = site.run("amend", "--dry-run", "--end", "2024-05-17T12:00:03").out.splitlines()
    assert ["12:00:02Z" in line for line in lines if "OVERLAPS" in line] == [True]


def test_damaged_samples_stay_where_they_are(site):
    write_spam(site.inbox)
    site.once()
    with h5py.File(path := site.files()[0]) as file:
        offset = file["ERT_DATA/0/base/block0_values"].id.get_chunk_info(0).byte_offset
    edit(path, (sound := path.read_bytes())[offset + 50 : offset + 70], bytes(20))
    site.configure(stations={"0412": {"name": "ridge"}})
    assert (site.run("amend").code, site.files()) == (1, [path])
    path.write_bytes(sound)
    assert site.run("amend").code == 0


def test_the_old_firmwares_remedy_closes_the_gap(site):
    for offset in (0, 2):
        write_recmeta(site.inbox / str(offset), "v1.61", block(offset)["time_stamp"])
    write_phoenix(site.inbox)
    remedy = site.once().one("time.old_firmware")["remedy"]
    site.configure(stations={"10431": {"time_offset": 1}})
    write_phoenix(site.inbox, document([block(2)]))
    site.once()
    assert pasted(remedy).code == 0
    assert (site.read("10431").times[0], site.open().gaps("10431")) == (at(1), [])
    assert site.run("status", "--json").json()["alerts"] == []


@pytest.mark.parametrize("sources", ["keep", "delete"])
def test_a_rename_beside_the_daemon_leaves_no_ghost(site, sources):
    metrics = site.folder / "ingestd.prom"
    site.configure(housekeeping={"sources": sources}, health={"metrics_file": metrics})
    write_spam(
        site.inbox,
        samples=np.ones((500, 4)) * [1, 0, 0, 0] + write_spam(site.folder).samples * [0, 1, 1, 1],
    )
    daemon = site.start()
    daemon.wait("qc.flat", station="0412")
    site.configure(stations={"0412": {"name": "ridge"}})
    daemon.process.send_signal(signal.SIGHUP)
    assert pasted(daemon.wait("settings.differ")["remedy"]).code == 0
    until(
        lambda: (
            "0412" not in site.run("status").out + metrics.read_text().replace(str(site.folder), "")
        )
    )
    status = site.run("status", "--json").json()
    assert [(each["event"], each["station"]) for each in status["alerts"]] == [("qc.flat", "ridge")]
    write_spam(site.inbox, 2)
    daemon.wait("set.ingested", station="ridge")
    daemon.stop()
    assert not site.once().of("set.ingested")
    assert (site.timesteps(), daemon.of("archive.missing")) == (2, [])


def test_exports_and_plots_show_the_amended_state(site):
    from mth5.mth5 import MTH5

    made = write_spam(site.inbox)
    site.once()
    line = {"Ex": {"dipole_m": 100, "reversed": True}}
    site.configure(stations={"0412": {"name": "ridge", "time_offset": 60, "channels": line}})
    site.run("amend")
    for name, flags in {
        "a.csv": ["export", "--format", "csv", "--units", "field"],
        "a.h5": ["export", "--format", "mth5", "--units", "field"],
        "a.svg": ["plot", "--kind", "coverage"],
    }.items():
        assert site.run(*flags, "--station", "ridge", "-o", site.folder / name).code == 0
    expected = 1e4 * made.samples[:, 2].astype(float)
    first = (site.folder / "a.csv").read_text().splitlines()[1].split(",")
    assert (first[0][:19], float(first[3])) == ("2024-05-17T12:01:00", pytest.approx(expected[0]))
    with MTH5() as exported:
        exported.open_mth5(site.folder / "a.h5", "r")
        (row,) = exported.channel_summary.to_dataframe().query("component == 'ex'").itertuples()
        channel = exported.from_reference(row.hdf5_reference)
        assert (row.station, channel.metadata.dipole_length) == ("ridge", 100)
        assert np.allclose(channel.hdf5_dataset[()], expected)
    assert "ridge" in (site.folder / "a.svg").read_text()


def test_amend_needs_the_settings(site):
    write_spam(site.inbox)
    site.once()
    result = command("amend", site.archive)
    assert (result.code, "--config" in result.err) == (2, True)


def test_offsets_from_before_a_clock_was_set_survive_later_amendments(site):
    site.configure(stations={"0412": {"time_offset": -600}})
    for offset in (598, 600):
        write_spam(site.inbox, offset)
    site.once()
    site.configure(stations={"0412": {"channels": {"Ex": {"dipole_m": 70}}}})
    write_spam(site.inbox, 600, seed=1)
    site.once()
    assert [site.run("amend", *flags).code for flags in ([], ["--keep-times"])] == [1, 0]
    stored = [
        (each.start_ns // 10**9 - START, each.channels[2].dipole_m)
        for each in site.metadata("0412")
    ]
    assert stored == [(-2, 70), (0, 70), (600, 70)]


def test_data_uploaded_to_the_wrong_folder_get_the_right_ones_settings(site):
    site.configure(inbox={"folder_levels": ["survey", "station"]})
    write_spam(site.inbox / "harz" / "P1")
    site.once()
    site.configure(stations={"P2": {"channels": {"Ex": {"dipole_m": 70}}}})
    assert site.run("amend", "--station", "P1", "--folder", "eifel/P2").code == 0
    assert site.run("amend").out.startswith("0 timesteps changed")
    (stored,) = site.metadata("P2")
    assert (stored.survey, stored.channels[2].dipole_m) == ("eifel", 70)


def test_nothing_is_shifted_into_the_reach_of_retention(site):
    write_spam(site.inbox)
    site.configure(retention={"max_age_days": 15_000})
    site.once()
    site.configure(stations={"0412": {"time_offset": 100 - START}})
    result = site.run("amend")
    assert (result.code, "retention" in result.out, site.read("0412").times[0]) == (1, True, at(0))


def test_a_version_that_a_correction_takes_away_is_said_and_comes_back(site, simulated):
    shutil.copytree(simulated.archive, site.archive)
    site.configure(stations={"10431": {"channels": {"H1": {"sensor": "5431"}}}})
    said = site.run("amend").out
    assert all(words in said for words in ("NO CALIBRATION of coil:5431", "Version v is lacking"))
    site.configure(stations={"10431": {}})
    site.run("amend")
    for name in ("withdraw", "reinstate"):
        command(name, site.archive, "--calibration", "coil:54313", "--reason", "x")
    assert site.meaning() == simulated.meaning()


def test_an_offset_of_zero_settles_the_old_firmwares_alert(site):
    write_recmeta(site.inbox, "v1.61")
    write_phoenix(site.inbox)
    remedy = site.once().one("time.old_firmware")["remedy"]
    site.configure(stations={"10431": {"time_offset": 0}})
    assert pasted(remedy).code == site.run("status").code == 0


def test_a_set_is_taken_once_its_start_is_free(site):
    site.configure(stations={"0413": {"name": "0412"}})
    write_spam(site.inbox)
    daemon = site.start()
    daemon.wait("set.ingested")
    write_spam(site.inbox, site="0413")
    daemon.wait("set.rejected")
    site.configure(stations={"0412": {"name": "ridge"}})
    site.run("amend")
    daemon.wait("set.ingested", 2, station="0412")
    assert not daemon.of("archive.recovered")


def test_a_name_that_hides_a_component_is_warned_of(site):
    swapped = {"Ex": {"component": "Ey"}, "Ey": {"component": "Ex"}}
    site.configure(stations={"0412": {"channels": swapped}})
    write_spam(site.inbox)
    site.once()
    with pytest.warns(UserWarning, match="The component Ex is the input Ey"):
        site.read("0412", channels="Ex")
