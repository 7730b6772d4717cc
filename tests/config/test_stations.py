"""Which settings a recording gets, and what is said of those that nothing gets."""

import signal

import pandas as pd
import pytest

from tests.harness import pasted, with_faults
from tests.samples import block, document, put, write_calibrations, write_phoenix, write_spam


def test_a_folders_section_and_a_serials_apply_together(site):
    site.configure(
        inbox={"folder_levels": ["station"]},
        stations={
            "north": {"name": "ridge", "time_offset": 5, "channels": {"E1": {"dipole_m": 70}}},
            "10431": {"time_offset": 1, "channels": {"Ex": {"azimuth_deg": 12}}},
        },
    )
    write_phoenix(site.inbox / "north")
    assert site.once().warnings == []
    (stored,) = site.metadata("ridge")
    assert (stored.channels[0].dipole_m, stored.channels[0].azimuth_deg) == (70, 12)
    assert stored.start == "2024-05-17T12:00:01Z"


def test_a_late_calibration_leaves_a_folders_topography(site):
    points = put(site.folder / "ridge.xyz", "0 0 600\n10 0 601\n0 10 602\n")
    site.configure(
        inbox={"folder_levels": ["station"]},
        stations={"north": {"name": "ridge", "topography": points}},
    )
    write_phoenix(site.inbox / "north")
    site.once()
    write_calibrations(site.inbox)
    site.once().one("calibration.attached")
    assert pd.read_hdf(*site.files(), "TOPOGRAPHY/topography").z.tolist() == [600, 601, 602]


def test_keys_are_matched_generously_and_the_rest_reported(site):
    channels = {"ex": {"dipole_m": 70}, "E7": {"dipole_m": 1}}
    site.configure(
        stations={"412": {"name": "ridge"}, "10431": {"channels": channels}, "99": {"name": "x"}}
    )
    write_spam(site.inbox)
    write_phoenix(site.inbox)
    unused = {event["key"] for event in site.once().of("settings.unused")}
    assert unused == {'stations."10431".channels.E7', 'stations."99"'}
    assert all(f"{key} matches no stored data" in site.run("check-config").out for key in unused)
    assert site.open().stations() == ["10431", "ridge"]
    assert site.metadata("10431")[0].channels[0].dipole_m == 70


@pytest.mark.slow
def test_a_key_is_not_called_unused_while_sets_wait(site):
    site.configure(stations={"0412": {"name": "ridge"}, "0413": {"name": "valley"}})
    daemon = site.start(with_faults(HANG_ON="0413_"))
    daemon.rounds(10)
    write_spam(site.inbox, seconds=2000, site="0413")
    write_spam(site.inbox)
    daemon.wait("set.ingested")
    daemon.rounds(10)
    assert daemon.warnings == []


def test_an_assumed_azimuth_follows_the_component(site):
    swapped = {"E1": {"component": "Ey"}, "E2": {"component": "Ex"}}
    site.configure(stations={"10431": {"channels": swapped}})
    write_phoenix(site.inbox)
    site.once()
    first, second, _ = site.metadata("10431")[0].channels
    assert (first.azimuth_deg, second.azimuth_deg) == (90, 0)


def test_epochs_go_by_the_instruments_own_time(site):
    epochs = [
        {"until": "2024-05-17T12:00:02Z", "name": "bench"},
        {"from": "2024-05-17T12:00:04Z", "name": "south", "channels": {"E1": {"dipole_m": 80}}},
        {"from": "2024-05-17T12:00:06Z", "name": "east"},
    ]
    site.configure(stations={"10431": {"name": "north", "time_offset": 900, "epochs": epochs}})
    for offset in (0, 2, 4, 6):
        write_phoenix(site.inbox, document([block(offset)]))
    site.once()
    stored = [site.metadata(name) for name in ("bench", "north", "south", "east")]
    assert [only.channels[0].dipole_m for (only,) in stored] == [50, 50, 80, 80]


@pytest.mark.parametrize(
    "epoch",
    [
        {"name": "south"},
        {"from": "June"},
        {"from": "2024-06-02T00:00:00Z", "until": "2024-06-01T00:00:00Z"},
        {"from": "2024-06-01T00:00:00Z", "channels": {"E1": {"dipole": 8}}},
    ],
)
def test_a_wrong_epoch_is_refused(site, epoch):
    site.configure(stations={"10431": {"epochs": [epoch]}})
    result = site.run("check-config")
    assert (result.code, "epochs" in result.err) == (2, True)


def test_a_changed_setting_waits_for_amend_and_says_so(site):
    write_spam(site.inbox)
    daemon = site.start()
    daemon.wait("set.ingested")
    site.configure(stations={"0412": {"channels": {"Ex": {"dipole_m": 70}}}})
    daemon.process.send_signal(signal.SIGHUP)
    warning = daemon.wait("settings.differ", station="0412", timesteps=1)
    write_spam(site.inbox, 2)
    daemon.wait("set.ingested", 2)
    assert [each.channels[2].dipole_m for each in site.metadata("0412")] == [58.7, 70]
    checked = site.run("check-config")
    assert all(words in checked.out for words in ("58.7 -> 70", "ingestd amend"))
    assert pasted(warning["remedy"]).code == 0
    daemon.wait("alert.cleared", alert="settings.differ")
    assert [each.channels[2].dipole_m for each in site.metadata("0412")] == [70, 70]
    assert "amend" not in site.run("check-config").out


def test_a_jump_in_position_suggests_the_epoch_that_settles_it(site):
    for offset, coords in (0, "48.5, -8.25"), (2, "48.5001, -8.25"), (4, "48.6, -8.25"):
        write_phoenix(site.inbox, document([block(offset)], coords=coords))
    warning = site.once().one("station.moved")
    assert warning["metres"] == pytest.approx(11_108, abs=20)
    assert '[[stations."10431".epochs]] with from = 2024-05-17T12:00:04Z' in warning["remedy"]
    site.configure(stations={"10431": {"epochs": [{"from": warning["start"], "name": "south"}]}})
    assert pasted(warning["remedy"]).code == 0
    assert [len(site.metadata(name)) for name in ("10431", "south")] == [2, 1]
    assert site.run("status").code == 0
