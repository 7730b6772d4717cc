"""Millivolts, field units, and known fields sent through known responses."""

import json
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest

from ingestd import CalibrationError
from ingestd.simulate import spam
from tests.harness import SHARED, needs_shared
from tests.samples import (
    INPUTS,
    STAMP,
    at,
    document,
    edit,
    joined,
    put,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)


def tones(frequencies, seconds, response=lambda _frequency: 1):
    """Unit tones with phases of their own, as they come out of a system with that response."""
    return sum((response(f) * np.exp(2j * np.pi * f * seconds + 1j * f)).real for f in frequencies)


def assert_tones_return(values, seconds, frequencies, amplitude):
    waves = [part(2 * np.pi * f * seconds + f) for f in frequencies for part in (np.cos, np.sin)]
    fit = np.linalg.lstsq(np.column_stack([*waves, seconds**0, seconds]), values, rcond=None)[0]
    found = (fit[:-2:2] - 1j * fit[1:-2:2]) / amplitude
    assert abs(abs(found) - 1).max() < 0.01
    assert abs(np.angle(found, deg=True)).max() < 1


def through(frequencies, magnitudes, phases):
    """Cubic interpolation, where ingestd's is linear."""
    from scipy.interpolate import PchipInterpolator

    order = np.argsort(frequencies)
    logs = np.log(np.array(frequencies)[order])
    size, angle = (
        PchipInterpolator(logs, np.array(y)[order])
        for y in (np.log(magnitudes), np.radians(phases))
    )
    return lambda frequency: np.exp(size(np.log(frequency)) + 1j * angle(np.log(frequency)))


def simulated_coil(frequency, gain=800, corner=4):
    return gain * (1j * frequency / corner) / (1 + 1j * frequency / corner)


def test_phoenix_millivolts_and_field_units(site):
    write_phoenix(site.inbox)
    site.once()
    series = site.read("10431", units="field")
    assert series.units == {"E1": "mV/km", "E2": "mV/km", "H1": "mV"}
    for tag, factor in (("E1", 1000 / 0.05), ("E2", 1000 / 0.04), ("H1", 1000)):
        assert np.allclose(
            series.channels[tag], joined(document(), tag) * factor, rtol=1e-14, atol=0
        )
    assert np.array_equal(
        site.read("10431", units="mV").channels["E1"], joined(document(), "E1") * 1000
    )


@pytest.mark.parametrize(
    ("polarity", "electric", "magnetic"),
    [("resistics", -1, -1), ("recorded", 1, 1), ("emts", -1, 1)],
)
@pytest.mark.parametrize("xml", [False, True])
def test_spam_polarity_is_a_setting(site, polarity, electric, magnetic, xml):
    site.configure(calibration={"spam_polarity": polarity})
    made = write_spam(site.inbox, xml=xml)
    site.once()
    channels = site.read("0412", units="mV").channels
    assert np.allclose(channels["Ex"], electric * 1000 * made.samples[:, 2])
    assert np.allclose(channels["Bx"], magnetic * 1000 * made.samples[:, 0])
    assert np.allclose(
        site.read("0412", units="mV", polarity="recorded").channels["Ex"], 1000 * made.samples[:, 2]
    )


@needs_shared
@pytest.mark.parametrize(("curve", "lowpass"), [(0, 10_000), (1, 1000)])
def test_a_known_field_returns_through_the_real_receiver_curves(site, curve, lowpass):
    receiver = json.loads((SHARED / "phoenix" / "example_rxcal.json").read_text())
    shutil.copy(SHARED / "phoenix" / "example_rxcal.json", site.inbox)
    write_calibrations(site.inbox)
    responses = {
        channel["tag"]: through(
            *(channel["chan_data"][curve][k] for k in ("freq_Hz", "magnitude", "phs_deg"))
        )
        for channel in receiver["cal_data"]
    }
    frequencies, seconds = (20.3, 131.7, 0.45 * lowpass, 0.72 * lowpass), np.arange(48_000) / 24_000
    electric = 30 * 0.05 * tones(frequencies, seconds, responses["E1"]) / 1000
    magnetic = (
        2
        * tones(frequencies, seconds, lambda f: responses["H1"](f) * simulated_coil(f, 100, 1))
        / 1000
    )
    burst = {"E1": electric.tolist(), "H1": magnetic.tolist()}
    write_phoenix(
        site.inbox,
        document([{**burst, "time_stamp": STAMP + 30 * n} for n in range(2)], 24_000, "10128"),
    )
    site.once()
    series = site.read("10128", start=at(30), units="calibrated", lowpass_hz=lowpass)
    assert series.units == {"E1": "mV/km", "H1": "nT"}
    assert_tones_return(series.channels["E1"], seconds, frequencies, 30)
    assert_tones_return(series.channels["H1"], seconds, frequencies, 2)


@needs_shared
def test_a_known_field_returns_through_the_real_coil_curves(site):
    xml = shutil.copy(SHARED / "spam" / f"{spam.coil_name(133)}.RSPX", site.inbox)
    text = shutil.copy(
        SHARED / "spam" / f"{spam.coil_name(357).replace('LF', 'BB')}.RSP", site.inbox
    )
    points = ElementTree.parse(xml).findall("ResponseData")
    curves = (
        through(
            *(
                [float(point.get(name)) for point in points]
                for name in ("Frequency", "Magnitude", "Phase")
            )
        ),
        through(*np.loadtxt(text, skiprows=9).T),
    )
    frequencies, seconds = (0.231, 1.37, 7.83, 41.1, 93.7), np.arange(150_000) / 250
    volts = [0.05 - 0.3 * 800 * tones(frequencies, seconds, curve) / 1000 for curve in curves]
    write_spam(
        site.inbox, samples=np.column_stack(volts), inputs=[INPUTS[0], spam.Input("By", 357, 90)]
    )
    site.once()
    for values in site.read("0412", units="calibrated").channels.values():
        assert_tones_return(values, seconds, frequencies, 0.3)


def test_a_long_recording_calibrates_without_seams_whatever_range_is_read(site):
    put(site.inbox / f"{spam.coil_name(133)}.RSP", spam.rsp_text(133))
    frequencies, seconds = (0.0517, 1.37, 41.1), np.arange(2_700_000) / 250
    volts = 0.05 - tones(frequencies, seconds, simulated_coil) / 1000
    volts[2_690_000] = np.nan
    for hour, samples in enumerate(np.split(volts, 3)):
        write_spam(site.inbox, 3600 * hour, samples=samples[:, None], inputs=INPUTS[:1])
    site.once()
    whole = site.read("0412", units="calibrated").channels["Bx"]
    assert abs(whole - tones(frequencies, seconds))[530_000:-530_000].max() < 0.005
    assert np.flatnonzero(np.isnan(whole)).tolist() == [2_690_000]
    for first in (10, 899_000, 2_600_000):
        part = site.read("0412", units="calibrated", samples=(first, first + 2000)).channels["Bx"]
        assert np.allclose(part, whole[first : first + 2000], atol=1e-9)


def test_frequencies_outside_a_curve_are_removed(site):
    rows = "".join(f"{frequency} 1.0 0.0\n" for frequency in (1, 50))
    put(site.inbox / f"{spam.coil_name(133)}.RSP", f" StaticGain 1000\n -----\n{rows}")
    seconds = np.arange(2500) / 250
    write_spam(site.inbox, samples=-(3 + tones((0.5, 10, 80), seconds))[:, None], inputs=INPUTS[:1])
    site.once()
    assert np.allclose(
        site.read("0412", units="calibrated").channels["Bx"], tones([10], seconds), atol=1e-5
    )


def test_what_is_lacking_is_named(site):
    def refusal(station, channel, **options):
        site.once()
        with pytest.raises(CalibrationError) as error:
            site.read(station, channels=channel, **{"units": "calibrated", **options})
        return str(error.value)

    write_phoenix(site.inbox, document(dipole_lengths_m={"E1": 50}))
    edit(write_spam(site.inbox).header, "0.0010000000", "0.0000000000")
    assert "receiver 10431. Put its rxcal.json" in refusal("10431", "E1")
    assert "ID-000133. Put its RSP" in refusal("0412", "Hx")
    assert "scaling of 0" in refusal("0412", "Ex", units="mV")
    assert "no dipole length" in refusal("10431", "E2", units="field")
    write_calibrations(site.inbox)[1].unlink()
    assert "recmeta.json, or give lowpass_hz" in refusal("10431", "E1")
    assert "one of 10000, 1000" in refusal("10431", "E1", lowpass_hz=5000)
    write_recmeta(site.inbox)
    assert "coil 53880. Put its scal.json" in refusal("10431", "H1")
    assert len(site.read("10431", channels="E1", units="calibrated")) == 300


def test_an_unknown_low_pass_filter_is_no_obstacle_where_the_curves_agree(site):
    write_calibrations(site.inbox)
    write_phoenix(site.inbox, document(rate=0.05))
    site.once()
    field, calibrated = (
        site.read("10431", units=units).channels["E1"] for units in ("field", "calibrated")
    )
    assert np.allclose(calibrated, field - field.mean(), atol=1e-4 * abs(field).max())
