import numpy as np
import pytest
from matplotlib import image

from ingestd.archive.layout.conversion import Target
from ingestd.archive.read.finder import SeriesFinder
from ingestd.archive.read.selection import Selection
from ingestd.plot.calibrations import draw_calibrations
from ingestd.plot.envelope import Envelope
from ingestd.plot.history import draw_coverage, draw_quality
from ingestd.plot.spectra import draw_spectra
from ingestd.plot.timeseries import draw_timeseries
from ingestd.signal.continuity import ALL_TIME, Span
from ingestd.simulate.station import Station
from tests.harness import Site, command
from tests.samples import START, at, write_spam


@pytest.fixture(scope="module")
def station(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("plots"))
    Station(site.inbox, START, intervals=3, seconds=30, faults=("gap", "flat")).write_all()
    site.once()
    return site


def select(site, name, units=None):
    nothing = dict.fromkeys(("rate", "survey", "channels"))
    return Selection(
        finder=SeriesFinder(site.archive),
        station=name,
        span=ALL_TIME,
        version="base",
        target=Target(units),
        **nothing,
    )


@pytest.mark.parametrize("kind", ["timeseries", "spectrum", "coverage", "qc", "calibration"])
def test_each_kind_draws(station, kind):
    output = station.folder / f"{kind}.png"
    assert (
        command("plot", station.archive, "--station", "10431", "--kind", kind, "-o", output).code
        == 0
    )
    pixels = image.imread(output)[..., :3]
    assert np.ptp(pixels, axis=2).max() > 0.3
    is_gap = (abs(pixels * 255 - [0xE9, 0xA3, 0xA3]) < 1).all(axis=2)
    assert (is_gap.sum() > 1000) == (kind in ("timeseries", "coverage"))


@pytest.mark.parametrize(
    "flags",
    [
        ["--kind", "qc", "--channel", "Foo"],
        ["--rate", 2400, "--start", at(2), "--end", at(8)],
        ["--start", at(5), "--end", at(5)],
    ],
)
def test_nothing_to_draw_is_an_error(station, flags):
    assert (
        command(
            "plot", station.archive, "--station", "10431", "-o", station.folder / "a.png", *flags
        ).code
        == 2
    )


def test_axes_are_labelled_with_units(station):
    def labels(figure):
        return [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]

    calibrated = select(station, "0412", "calibrated")
    assert labels(draw_timeseries(calibrated))[::4] == [
        ("", "Bx = Hx (nT)"),
        ("time (UTC)", "Ey (mV/km)"),
    ]
    assert labels(draw_spectra(calibrated))[-1] == ("frequency (Hz)", "Ey (mV/km/\u221aHz)")
    assert labels(draw_calibrations(calibrated)) == [
        ("", "magnitude (mV/nT)"),
        ("frequency (Hz)", "phase (degrees)"),
    ]
    assert labels(draw_quality(calibrated))[1][1] == "mean (V)"
    assert len(draw_coverage(select(station, None)).axes[0].get_yticklabels()) == 3


def test_the_spectrum_has_the_mains_line_and_the_noise_level(station):
    frequencies, density = draw_spectra(select(station, "0412")).axes[0].lines[0].get_data()
    above = frequencies > 20
    assert frequencies[above][density[above].argmax()] == pytest.approx(50, abs=0.1)
    assert np.median(density) == pytest.approx(1e-3 / np.sqrt(125), rel=0.15)


def test_the_stored_extremes_enclose_the_samples_and_leave_gaps_empty(site):
    for offset in (0, 4000):
        write_spam(site.inbox, offset, seconds=2000)
    site.once()
    (reader,) = select(site, "0412", "mV").readers().values()
    exact, quick = (Envelope(Span(START * 10**9, (START + 6000) * 10**9), ["Ex"]) for _ in range(2))
    exact.add_samples(reader)
    quick.add_stored_extremes(reader)
    filled = np.isfinite(exact.low["Ex"])
    assert np.array_equal(filled, np.isfinite(quick.low["Ex"]))
    assert filled.sum() == 668
    assert (quick.low["Ex"] <= exact.low["Ex"])[filled].all()
    assert (
        np.nanmax(quick.high["Ex"])
        == np.nanmax(exact.high["Ex"])
        == site.read("0412", units="mV").channels["Ex"].max()
    )
