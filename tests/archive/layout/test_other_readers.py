"""Our files as others read them, and others' data as we read them."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from ingestd import read_calibration
from ingestd.simulate.station import Station
from tests.harness import SHARED, needs_shared
from tests.samples import INPUTS, START, at, joined, write_spam


def test_reda_and_pandas_return_every_sample_and_time_of_a_daemons_archive(site):
    from reda.importers.tsert_import import tsert_import

    site.configure(
        metadata={"note": "ends in a full stop.", "crew": {"size": 3}},
        versions={"v1": {"steps": [{"filter": "units", "to": "mV"}]}},
    )
    daemon = site.start()
    written = Station(site.inbox, START, intervals=2, seconds=30, burst_rate=24000).write_all()
    made = write_spam(site.inbox, site="0007", seconds=600)
    daemon.wait("set.ingested", 7)
    daemon.stop()

    path = site.archive / "10431" / "10431_24000Hz_2024-05.h5"
    importer = tsert_import(str(path))
    frames = importer.load_data()
    assert sorted(frames) == [at(0), at(30)]
    for source in (each for each in written if each.name.endswith("_24000.ts.json")):
        content = json.loads(source.read_text())
        offsets = [each["time_stamp"] - 18 - START for each in content["data"]]
        frame = frames[pd.Timestamp(at(offsets[0]))]
        steps = ((np.arange(24000) * 250_000 + 3) // 6).astype("m8[ns]")
        assert np.array_equal(
            frame.index, np.concatenate([at(offset) + steps for offset in offsets])
        )
        assert list(frame) == ["E1", "E2", "H1", "H2", "H3"]
        for tag in frame:
            assert np.array_equal(frame[tag], joined(content, tag))
    for start, frame in importer.load_data(version="v1").items():
        assert np.array_equal(frame, frames[start] * 1000)
    metadata = importer.load_metadata()
    assert (metadata["note"], metadata["crew"], metadata["station"]) == (
        "ends in a full stop.",
        {"size": 3},
        "10431",
    )
    assert importer.load_electrode_positions().shape == (4, 3)
    assert list(importer.load_topography()) == ["x", "y", "z"]
    importer.summary(print_index=True)

    frame = pd.read_hdf(site.archive / "0007" / "0007_250Hz_2024-05.h5", "ERT_DATA/0/base")
    assert frame.to_numpy().tobytes() == made.samples.tobytes()
    assert np.array_equal(frame.index, at(0) + np.arange(150_000) * np.timedelta64(4, "ms"))
    pd.testing.assert_frame_equal(site.read("0007").to_pandas(), frame)


def test_resistics_agrees_on_a_recording_whose_files_differ_in_gain(site):
    from resistics.time.reader_spam import TimeReaderSPAM

    for number, scaling in enumerate((0.001, 0.00025, -0.002)):
        inputs = [each._replace(electric_scaling=scaling) for each in INPUTS]
        write_spam(site.inbox, 0.0032 + 4 * number, 4.0, inputs=inputs)
    site.once()
    reader = TimeReaderSPAM(str(site.inbox))
    for options, theirs in (
        ({"units": "mV"}, reader.getUnscaledSamples()),
        ({"units": "field"}, reader.getPhysicalSamples(remaverage=False)),
        ({"units": "field", "remove_mean": True}, reader.getPhysicalSamples(remaverage=True)),
        (
            {"units": "mV", "samples": (900, 1101)},
            reader.getUnscaledSamples(startSample=900, endSample=1100),
        ),
    ):
        ours = site.read("0412", channels=["Ex", "Ey", "Hx", "Hy"], **options)
        assert list(ours.times[[0, -1]]) == [
            np.datetime64(theirs.startTime),
            np.datetime64(theirs.stopTime),
        ]
        for name, values in ours.channels.items():
            # resistics computes in float32.
            assert np.allclose(values, theirs.data[name], rtol=0, atol=3e-7 * abs(values).max())


def test_resistics_reads_the_simulated_station(site):
    from resistics.time.reader_spam import TimeReaderSPAM

    Station(site.inbox, START, intervals=1, instruments=("spam",)).write_all()
    site.once()
    theirs = TimeReaderSPAM(str(site.inbox / "spam" / "0412")).getUnscaledSamples()
    ours = site.read("0412", channels=theirs.chans, units="mV")
    assert (len(ours), ours.times[-1]) == (theirs.numSamples, np.datetime64(theirs.stopTime))
    for name, values in ours.channels.items():
        assert np.allclose(values, theirs.data[name], rtol=3e-7, atol=0)


@needs_shared
def test_the_public_data_ingest_with_their_counts_and_the_20_hz_line(site):
    site.configure(inbox={"paths": [SHARED]}, calibration={"policy": "require"})
    result = site.once()
    assert len(result.of("calibration.stored")) == 9
    assert sorted(result.warnings) == ["calibration.later", "time.old_firmware"]
    for rate, count, start in ((150, 54_750, "03:24:19"), (24000, 96_000, "03:24:42")):
        series = site.read("10128", rate)
        assert (len(series), series.times[0]) == (count, np.datetime64(f"2021-04-27T{start}"))
        content = json.loads(next(SHARED.glob(f"phoenix/*_{rate}.ts.json")).read_text())
        for tag in ("E1", "E2", "H1", "H2"):
            assert np.array_equal(series.channels[tag], joined(content, tag))
            spectrum = abs(np.fft.rfft(series.channels[tag][:48_000]))
            assert np.fft.rfftfreq(48_000, 1 / rate)[spectrum.argmax()] == pytest.approx(
                20, abs=0.01
            )
    (receiver,) = site.open().calibrations("10128")
    labels = [(curve.lowpass_hz, len(curve.frequency_hz)) for curve in receiver.curves]
    assert labels == [(10000, 69), (1000, 58), (100, 53), (10, 40)] * 5
    assert site.metadata("10128", 150)[0].channels[0].lowpass_hz == 10000
    site.assert_intact()


@needs_shared
def test_real_response_files_read_as_resistics_reads_them(tmp_path):
    from resistics.calibrate.io import CalibrationIO

    paths = sorted(SHARED.glob("spam/*"))
    assert len(paths) == 7
    for path in paths:
        ours = read_calibration(shutil.copy(path, tmp_path))
        theirs = CalibrationIO(str(path), path.suffix[1:].lower(), extend=False).read()
        (curve,), order = ours.curves, np.argsort(theirs.freqs)
        assert (ours.static_gain, ours.key[-3:]) == (800, path.stem[-3:])
        assert np.allclose(curve.frequency_hz, theirs.freqs[order])
        assert np.allclose(np.multiply(curve.magnitude, 800), theirs.magnitude[order])
        assert np.allclose(np.radians(curve.phase_deg), theirs.phase[order])
