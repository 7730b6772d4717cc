"""From instrument files, through the archive, back to the earth."""

import json
import shutil
from contextlib import nullcontext

import numpy as np
import pytest

from ingestd import CalibrationError, QueryError, TooLittleDataError
from ingestd.simulate.earth import Sky, fields
from tests.harness import SHARED, command, needs_shared
from tests.monitored import EARTH, WINDOW, misfit, station
from tests.samples import STAMP, START, at, document, put, write_phoenix


@pytest.mark.parametrize(
    ("instrument", "name", "remote"),
    [("spam", "0412", "413"), ("phoenix", "10431", "10432"), ("phoenix-binary", "10431", "10432")],
)
def test_every_format_comes_back_as_its_earth(site, instrument, name, remote):
    own = station(site.inbox, 4, instrument)._replace(
        burst_rate=2400 * (instrument == "phoenix-binary"), seconds=100
    )
    own.write_all(), own.remote().write_all()
    for path in list(site.inbox.rglob("0413_*T120140.*")):
        path.unlink()
    site.once()
    with pytest.warns(match="only 75%") if instrument == "spam" else nullcontext():
        sounding = site.open().estimate(name, remote=remote)
    assert 0.7 < misfit(sounding) < 1.35
    assert np.median(sounding.impedance_error[:, 0, 1] / np.abs(sounding.impedance[:, 0, 1])) < 0.01
    assert np.median(sounding.tipper, axis=0) == pytest.approx(EARTH.tipper, abs=0.003)
    assert (sounding.period[0] < 0.002) == bool(own.burst_rate)
    assert sounding.period[-1] > 5


def write_fields(site, channels, rate, serial="10431"):
    """In mV/km and nT, through instruments that change nothing but the scale."""
    flat = [{"freq_Hz": [1e-6, 1e3], "magnitude": [1, 1], "phs_deg": [0, 0]}]
    head = {"instrument_type": "MTU-5C", "inst_serial": serial, "sensor_serial": "1"}
    for kind, tags, curves in (("receiver", channels, flat * 4), ("sensor", ["H1"], flat)):
        data = [{"tag": tag, "chan_data": curves} for tag in tags]
        put(
            site.inbox / f"{kind}{serial}.json",
            json.dumps({**head, "file_type": f"{kind} calibration", "cal_data": data}),
        )
    block = {tag: (values / 1000).tolist() for tag, values in channels.items()}
    header = {
        "dipole_lengths_m": {"E1": 1000, "E2": 1000},
        "sensor_serials": {"H1": 1, "H2": 1, "H3": 1},
    }
    write_phoenix(site.inbox, document([{**block, "time_stamp": STAMP}], rate, serial, **header))


@needs_shared
def test_emtfs_half_space(site):
    for serial, name in (("1", "test1"), ("2", "test2")):
        hx, hy, hz, ex, ey = np.loadtxt(SHARED.parent / "emtf" / f"{name}.asc").T
        write_fields(site, {"E1": -ex, "E2": -ey, "H1": hx, "H2": hy, "H3": hz}, 1, serial)
    site.once()
    sounding = site.open().estimate("1")
    within = (sounding.period > 4.6) & (sounding.period < 1500)
    resistivity, phase = (
        each[within][:, (0, 1), (1, 0)] for each in (sounding.resistivity, sounding.phase)
    )
    assert within.sum() == 20
    assert np.sqrt(np.mean((resistivity - 100) ** 2)) <= 4.5
    assert np.sqrt(np.mean((phase - [45, -135]) ** 2)) <= 1
    assert np.median(sounding.tipper, axis=0) == pytest.approx([0.25, 0.25j], abs=0.01)
    assert np.median(site.open().estimate("2", remote="1").resistivity[:, 0, 1]) == pytest.approx(
        100, abs=1.5
    )


def test_sensors_at_any_azimuth_are_turned_to_north(site):
    ex, ey, hx, hy, _ = fields(EARTH, Sky(), "a", 1, range(9000))
    azimuths = {"E1": 30, "E2": 100, "H1": 200, "H2": 275}
    north_and_east = {"E": (ex, ey), "H": (hx, hy)}
    angles = {tag: np.radians(each) for tag, each in azimuths.items()}
    write_fields(
        site,
        {t: np.array([np.cos(a), np.sin(a)]) @ north_and_east[t[0]] for t, a in angles.items()},
        1,
    )
    site.configure(
        stations={"10431": {"channels": {t: {"azimuth_deg": a} for t, a in azimuths.items()}}}
    )
    site.once()
    sounding = site.open().estimate("10431")
    assert (misfit(sounding) < 1.35, sounding.tipper) == (True, None)


def test_what_is_lacking_is_named(site):
    own = station(site.inbox)
    own.write_all(), list(own.remote()._replace(start=START + WINDOW).write_interval(0))
    shutil.move(site.inbox / "calibrations", site.folder)
    site.once()
    with pytest.raises(CalibrationError, match="ID-000203"):
        site.open().estimate("0412")
    shutil.move(site.folder / "calibrations", site.inbox)
    site.once()
    for arguments, error, words in (
        ({"end": at(5)}, TooLittleDataError, "too short"),
        ({"start": at(900)}, TooLittleDataError, "no data in this range"),
        ({"end": at(100), "remote": "0413"}, TooLittleDataError, "remote 0413 has no data"),
        ({"remote": "0412"}, QueryError, "from: 0413"),
    ):
        with pytest.raises(error, match=words):
            site.open().estimate("0412", **arguments)


@pytest.mark.slow
def test_the_command_gives_a_table_json_pictures_and_edi_that_mt_metadata_reads(site):
    from mt_metadata.transfer_functions import TF

    name = 'Süd/"1" >END'
    site.configure(stations={"0412": {"name": name, "latitude": -0.5, "longitude": 350}})
    station(site.inbox).write_all(), site.once()
    sounding, call = site.open().estimate(name), ("estimate", site.archive, "--station", name)
    assert len(command(*call).out.splitlines()) == 2 + len(sounding.period)
    assert np.allclose(command(*call, "--json").json()["resistivity"], sounding.resistivity)
    assert command(*call, "-o", site.folder / "a.png").code == 0
    assert "Sud__1___END" in command(*call, "-o", site.folder / "a.edi").err
    (theirs := TF(site.folder / "a.edi")).read()
    for field in ("period", "impedance", "impedance_error", "tipper", "tipper_error"):
        assert np.allclose(
            np.squeeze(np.array(getattr(theirs, field))), getattr(sounding, field), 1e-6, 0
        ), field
    assert (theirs.station, theirs.latitude, theirs.longitude) == ("Sud__1___END", -0.5, -10)
