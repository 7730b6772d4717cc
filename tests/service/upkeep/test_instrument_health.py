import math

import pytest

from ingestd.signal import fall_in_volts_a_day
from tests.formats.phoenix_binary.card import Card


def test_battery_and_gps_show_and_alert_until_they_are_well(site):
    card, metrics = Card(site.inbox), site.folder / "ingestd.prom"
    site.configure(health={"metrics_file": metrics})
    card.recmeta(), card.write(1), card.write(2, battery=11.2, satellites=0, saturated=9)
    assert sorted(site.once().warnings) == ["station.battery_low", "station.gps_lost"]
    site.delete_ledger(), site.empty_inbox(), site.once()
    assert site.alerts() == ["station.battery_low", "station.gps_lost"]
    assert "11.20 V" in site.run("status").out
    (shown,) = site.run("status", "--json").json()["instruments"]
    assert (shown["satellites"], shown["temperature_c"], shown["saturated_frames"]["E1"]) == (
        0,
        -5,
        9,
    )
    assert (
        f'ingestd_station_battery_volts{{archive="{site.archive}",station="10431"}} 11.2'
        in metrics.read_text()
    )
    card.write(3)
    site.once()
    assert site.alerts() == []
    assert (
        site.run("plot", "--kind", "qc", "--station", "10431", "-o", site.folder / "a.svg").code
        == 0
    )
    assert "battery (V)" in (site.folder / "a.svg").read_text()


def test_a_falling_battery_is_reported_before_it_is_low(site):
    card = Card(site.inbox)
    card.recmeta()
    for number in range(1, 6):
        card.write(number, battery=12.6 - number / 10)
    assert site.once().warnings == ["station.battery_falling"]
    site.configure(stations={"10431": {"silent_after_seconds": 0}})
    site.once()
    assert site.alerts() == []


@pytest.mark.parametrize(("loss_a_day", "first_alarm_day"), [(0, None), (0.15, 1)])
def test_a_solar_panels_nights_are_no_fall(loss_a_day, first_alarm_day):
    def volts(hour):
        dark = (hour - 17) % 24
        by_night = 12.6 + 0.6 * math.exp(-dark) - 0.025 * dark
        return (by_night if dark < 15 else 12.75) - loss_a_day * hour / 24

    ago = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 1, 2, 3, 12, 24, 36)
    alarms = (
        hour // 24
        for hour in range(24 * 6)
        if fall_in_volts_a_day({3600 * (hour - n): volts(hour - n) for n in ago if n <= hour}, 11.5)
    )
    assert next(alarms, None) == first_alarm_day
