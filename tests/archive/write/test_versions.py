import json

import h5py
import numpy as np
import pandas as pd
import pytest

from ingestd import QueryError
from tests.archive.read.test_units import assert_tones_return, tones
from tests.samples import (
    INPUTS,
    at,
    block,
    document,
    matrix,
    write_calibrations,
    write_phoenix,
    write_recmeta,
    write_spam,
)

FIELD = {"filter": "units", "to": "field"}


def test_decimated_samples_are_evenly_spaced_from_file_to_file(site):
    site.configure(
        versions={"v1": {"steps": [{"filter": "decimate", "factor": n} for n in (7, 3)]}}
    )
    for number, ramp in enumerate(np.split(np.arange(15_000.0), 3)):
        write_spam(site.inbox, 20 * number + 0.0032, samples=ramp[:, None], inputs=INPUTS[:1])
    site.once()
    series = site.read("0412", version="v1")
    assert (np.diff(series.times) == np.timedelta64(84, "ms")).all()
    numbers = (series.times - at(0.0032)) / np.timedelta64(4, "ms")
    assert np.median(abs(series.channels["Bx"] - numbers)) < 0.01


def test_a_pipeline_is_stored_beside_base_with_its_journal(site):
    steps = [
        {"filter": "fill_zeros"},
        {"filter": "fill_nan"},
        FIELD,
        {"filter": "remove_mean"},
        {"filter": "notch"},
        {"filter": "decimate", "factor": 2},
    ]
    site.configure(versions={"clean": {"steps": steps}})
    seconds = np.arange(15_000) / 250
    volts = (2 + tones([1.1, 50, 90], seconds))[:, None] / 1000
    volts[100:104], volts[200] = 0, np.nan
    made = write_spam(site.inbox, samples=volts, inputs=INPUTS[2:3])
    site.once()
    series = site.read("0412", version="clean")
    assert (series.rate, series.units) == (125, {"Ex": "mV/km"})
    assert np.array_equal(series.times, site.read("0412").times[::2])
    middle = slice(1000, -1000)
    values = series.channels["Ex"][middle]
    assert_tones_return(values, seconds[::2][middle], [1.1], -1 / 0.0587)
    assert abs(values + tones([1.1], seconds[::2][middle]) / 0.0587).max() < 0.1
    assert np.array_equal(matrix(site.read("0412")), made.samples, equal_nan=True)
    with h5py.File(site.files()[0]) as file:
        journal = json.loads(file["ERT_DATA/0/clean"].attrs["filters"])
    assert [entry["filter"] for entry in journal] == [step["filter"] for step in steps]
    assert journal[4]["applied"]["removed_hz"] == [50, 100]
    assert np.array_equal(
        pd.read_hdf(site.files()[0], "ERT_DATA/0/clean")["Ex"], series.channels["Ex"]
    )
    with pytest.raises(QueryError, match="stored in field units"):
        site.read("0412", version="clean", units="volts")
    site.assert_intact()


def test_each_gap_free_stretch_is_filtered_by_itself(site):
    site.configure(
        versions={
            "v1": {"steps": [{"filter": "remove_mean"}]},
            "v2": {"steps": [{"filter": "decimate", "factor": 5}]},
        }
    )
    write_phoenix(site.inbox, document([block(0), block(2), block(30)]))
    site.once()
    base, centred = (site.read("10431", version=name) for name in ("base", "v1"))
    stretches = np.split(base.channels["E1"], [600])
    assert np.allclose(
        centred.channels["E1"], np.concatenate([part - part.mean() for part in stretches])
    )
    assert np.array_equal(centred.times, base.times)
    assert np.array_equal(site.read("10431", version="v2").times, base.times[::5])


def test_stretches_of_one_sample_or_of_nan_pass_every_filter(site):
    steps = [{"filter": name} for name in ("fill_zeros", "fill_nan", "remove_mean", "notch")]
    site.configure(versions={"v1": {"steps": [*steps, {"filter": "decimate", "factor": 3}]}})
    write_phoenix(site.inbox, document([block(0, 1), {**block(30, 5), "E1": [None] * 5}]))
    assert not site.once().of("version.failed")
    assert np.isnan(site.read("10431", version="v1").channels["E1"]).tolist() == [False, True, True]


def test_derive_adds_and_rebuilds_beside_the_daemon_and_base_never_changes(site):
    for offset in (0, 2):
        write_spam(site.inbox, offset)
    daemon = site.start()
    daemon.wait("set.ingested", 2)
    before = [metadata.base for metadata in site.metadata("0412")]
    site.configure(versions={"v1": {"steps": [FIELD]}})
    assert "2 versions made" in site.run("derive", site.archive).out
    assert "0 versions made" in site.run("derive").out
    assert "1 versions made" in site.run("derive", "--rebuild", "--start", str(at(2))).out
    site.configure(versions={"v1": {"steps": [{"filter": "units", "to": "mV"}]}})
    assert "2 versions made" in site.run("derive", "--version", "v1", "--station", "0412").out
    assert np.allclose(
        matrix(site.read("0412", version="v1")), matrix(site.read("0412", units="mV"))
    )
    write_spam(site.inbox, 4)
    daemon.wait("set.ingested", 3)
    assert [metadata.base for metadata in site.metadata("0412")][:2] == before
    assert site.run("derive", "--version", "v2").code == 2
    site.assert_intact()


def test_a_version_that_lacks_a_calibration_costs_no_data_and_follows_when_it_comes(site):
    site.configure(versions={"nt": {"steps": [{"filter": "units", "to": "calibrated"}]}})
    write_phoenix(site.inbox)
    result = site.once()
    result.one("set.ingested")
    assert "rxcal.json" in result.one("version.failed")["remedy"]
    assert site.run("derive").code == 1
    write_calibrations(site.inbox)
    write_recmeta(site.inbox)
    site.once().one("alert.cleared", alert="version.failed")
    assert np.allclose(
        matrix(site.read("10431", version="nt")), matrix(site.read("10431", units="calibrated"))
    )
    site.assert_intact()


def test_a_revision_rebuilds_the_versions_even_if_they_are_no_longer_configured(site):
    site.configure(versions={"v1": {"steps": [FIELD]}})
    write_spam(site.inbox)
    site.once()
    site.config.write_text(
        "".join(line for line in site.config.read_text().splitlines(True) if "versions" not in line)
    )
    write_spam(site.inbox, seed=1)
    site.once().one("set.revised")
    assert np.allclose(
        matrix(site.read("0412", version="v1")), matrix(site.read("0412", units="field"))
    )
    site.assert_intact()
