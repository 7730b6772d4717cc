"""The simulated station, healthy and with each fault."""

import pytest

from ingestd.simulate.station import FAULTS, RECEIVER_FAULTS, Station
from tests.harness import command
from tests.samples import START, block, document, write_phoenix


def test_a_healthy_week_raises_no_warning(site):
    site.configure(calibration={"policy": "require"})
    rates = {"phoenix_rate": 0.05, "burst_rate": 0, "spam_rate": 0.1}
    Station(site.inbox, START, intervals=28, seconds=6 * 3600, **rates).write_all()
    for day in range(7):
        bursts = [block(day * 86400 + 600 * n, 240) for n in range(144)]
        write_phoenix(site.inbox, document(bursts, 2400, sensor_serials={}))
    result = site.once()
    assert (len(result.of("set.ingested")), result.warnings) == (63, [])


@pytest.mark.parametrize("fault", [None, *(f for f in FAULTS if f not in RECEIVER_FAULTS)])
def test_each_fault_of_the_simulator_raises_its_own_event_and_no_other(site, fault):
    site.configure(calibration={"policy": "wait"})
    small = ("--seconds", 40, "--phoenix-rate", 30, "--spam-rate", 25, "--burst-rate", 240)
    assert command("simulate", site.inbox, *small, *(["--fault", fault] if fault else [])).code == 0
    result = site.once(code=int(fault in ("truncated", "corrupt")))
    assert set(result.warnings) == ({FAULTS[fault]} if fault else set())
    if fault in ("flat", "clipped", "nonfinite", "level_shift"):
        struck = {(e["station"], e["rate"], e["channel"]) for e in result.of(FAULTS[fault])}
        assert struck == {("10431", 30, "E1"), ("10431", 240, "E1"), ("0412", 25, "Ex")}


@pytest.mark.parametrize("fault", [None, *RECEIVER_FAULTS, "flat", "gap", "corrupt"])
def test_a_simulated_receiver(site, fault):
    site.configure(calibration={"policy": "require"})
    small = ("--instrument", "phoenix-binary", "--seconds", 30, "--phoenix-rate", 30)
    assert command("simulate", site.inbox, *small, *(["--fault", fault] if fault else [])).code == 0
    assert set(site.once(int(fault == "corrupt")).warnings) == ({FAULTS[fault]} if fault else set())
    assert site.read("10431", 30, units="calibrated").units["H3"] == "nT"
