"""The daemon's soundings through a season."""

import re
import shutil
import signal
import time
import tomllib

import numpy as np
import pytest

from ingestd import DamagedFileWarning
from ingestd.simulate.earth import Layers
from tests.harness import command
from tests.monitored import EARTH, WINDOW, misfit, station
from tests.samples import START, at


@pytest.fixture
def site(site):
    site.configure(soundings={"window_seconds": WINDOW})
    return site


def starts(site, name="0412"):
    return [
        (each.start - at(0)) // np.timedelta64(WINDOW, "s") for each in site.open().soundings(name)
    ]


def test_a_window_is_made_once_and_again_when_its_inputs_change(site):
    own = station(site.inbox, 2)
    site.configure(stations={"0412": {"remote": "0413"}})
    list(own.write_interval(0))
    assert "RSP" in site.once().one("sounding.skipped")["remedy"]
    assert (starts(site), site.alerts(), site.once().events) == ([], ["sounding.skipped"], [])
    own.write_all()
    assert len(site.once().of("sounding.stored", single_site=True)) == 2
    list(own.remote().write_interval(0))
    site.once().one("sounding.stored", station="0412", remote="0413", start="2024-05-17T12:00:00Z")
    first, second = site.open().soundings("0412")
    assert (first.remote, second.remote, first.end) == ("0413", None, at(WINDOW))
    assert np.allclose(
        first.impedance, site.open().estimate("0412", end=at(WINDOW), remote="0413").impedance
    )

    shutil.rmtree(site.archive / ".ingestd")
    site.configure(metadata={"project": "other"})
    assert site.once().of("sounding.stored") == site.run("amend").of("sounding.stored") == []
    site.configure(
        stations={"0412": {"name": "north", "remote": "0413", "channels": {"Ex": {"dipole_m": 30}}}}
    )
    site.run("amend")
    assert np.allclose(site.open().soundings("north")[0].impedance, first.impedance * [[2], [1]])
    assert not (site.archive / ".soundings" / "0412").exists()
    command("withdraw", site.archive, "--station", "north", "--start", at(WINDOW), "--reason", "x")
    assert starts(site, "north") == [0]
    site.run("reinstate")
    assert starts(site, "north") == [0, 1]
    site.configure(soundings={"window_seconds": 2 * WINDOW})
    site.once()
    assert [each.end for each in site.open().soundings("north")] == [at(2 * WINDOW)]


def test_the_daemon_waits_for_the_end_of_a_window_and_a_kill_repeats_none(site):
    now = int(time.time()) // WINDOW * WINDOW
    own = station(site.inbox, 9)._replace(start=now, seconds=WINDOW // 2)
    list(own.write_calibrations()), list(own.write_interval(0))
    (daemon := site.start()).wait("set.ingested")
    daemon.rounds()
    assert not daemon.of("sounding.stored")
    own.write_all()
    daemon.wait("sounding.stored")
    daemon.end(signal.SIGKILL)
    said = [
        each["start"] for each in daemon.of("sounding.stored") + site.once().of("sounding.stored")
    ]
    assert len(set(said)) == len(said) >= 3
    assert len(starts(site)) == 4
    assert command("verify", site.archive, "--json").json()["soundings"] == 4


def test_a_change_is_said_once_and_stands_through_restarts(site):
    changed = EARTH._replace(along=Layers((100, 7), (1500,)))
    station(site.inbox, 13, changed=changed, change_at=START + 11 * WINDOW).write_all()
    result = site.once()
    event = result.one("sounding.changed", station="0412", start="2024-05-17T12:36:40Z")
    assert result.warnings == ["sounding.changed"]
    assert event["resistivity_percent"] < -5
    assert event["longest_period"] > 1
    assert (site.once().events, site.alerts()) == ([], ["sounding.changed"])
    for kind in ("change", "sounding"):
        assert (
            site.run("plot", "--station", "0412", "--kind", kind, "-o", site.folder / "a.png").code
            == 0
        )
    site.run("withdraw", "--station", "0412", "--start", at(11 * WINDOW), "--reason", "works")
    assert site.alerts() == []


@pytest.mark.parametrize("wiring", ["ey_reversed", "hx_reversed", "ex_ey_swapped", "hx_hy_swapped"])
def test_the_setting_that_a_wiring_alert_names_mends_it(site, wiring):
    own = station(site.inbox, 2, "phoenix-binary", wiring=wiring)
    own.write_all(), own.remote().write_all()
    site.configure(stations={"10431": {"remote": "10432"}})
    event = site.once().one("qc.wiring", start="2024-05-17T12:00:00Z")
    assert [each.lower() for each in event["components"]] + [event["fault"]] == wiring.split("_")
    settings = tomllib.loads(re.search("set (.*) under", event["remedy"])[1].replace(", ", "\n"))
    site.configure(stations={"10431": {"remote": "10432", **settings}})
    site.run("amend")
    assert site.alerts() == []
    assert misfit(site.open().soundings("10431")[1]) < 1.4


def test_soundings_outlive_retention_follow_a_rename_and_are_merged_and_mended(site):
    site.configure(archive={"period": "day"}, housekeeping={"sources": "delete"})
    own = station(site.inbox, 2)
    own.write_all(), own._replace(start=START + 86400, intervals=1).write_all(), site.once()
    copy = site.folder / "copy"
    assert "3 soundings copied" in command("merge", site.archive, copy).out
    assert "sounding" not in command("merge", site.archive, copy).out
    site.configure(retention={"max_total_size": f"{site.files()[1].stat().st_size + 9999} B"})
    site.run("prune").one("retention.dropped")
    site.configure(retention={"max_total_size": "1 GB"})
    assert (site.once().of("sounding.stored"), starts(site)) == ([], [0, 1, 432])

    for path in sorted(site.archive.glob(".soundings/0412/*"))[1:]:
        path.write_bytes(path.read_bytes().replace(b"0.", b"1.", 1))
    assert len(command("verify", site.archive, "--json").json()["findings"]) == 2
    with pytest.warns(DamagedFileWarning):
        assert starts(site) == [0]
    site.once().one("sounding.stored")
    assert site.alerts() == ["sounding.damaged"]
    assert site.run("repair", "--from", copy).code == command("verify", site.archive).code == 0
    site.once()
    assert site.alerts() == []

    site.configure(stations={"0412": {"name": "north"}})
    site.run("amend")
    assert starts(site, "north") == [0, 1, 432]
    command("merge", copy, site.archive)
    assert [each.name for each in site.archive.glob(".soundings/*")] == ["north"]


def test_a_fault_after_sound_windows_asks_for_an_epoch_and_a_wrong_baseline_is_said(site):
    own = station(site.inbox, 3, wiring="ex_reversed", wiring_at=START + WINDOW)
    own.write_all(), list(own._replace(start=START + 3 * WINDOW, seconds=2).write_interval(0))
    site.configure(stations={"0412": {"baseline": {"from": "2023-05-01", "until": "2023-06-01"}}})
    result = site.once()
    assert "epochs]] with from = 2024-05-17T12:03:20Z" in result.one("qc.wiring")["remedy"]
    assert "only 2 s" in result.one("sounding.skipped")["reason"]
    assert site.alerts() == ["qc.wiring", "sounding.no_baseline"]
