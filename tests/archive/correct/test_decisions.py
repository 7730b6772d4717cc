"""`withdraw`, `reinstate`, `revert` and `history`."""

import shutil

import numpy as np
import pandas as pd
import pytest

from ingestd import CalibrationError
from tests.harness import pasted, until
from tests.samples import (
    START,
    at,
    edit,
    matrix,
    write_calibrations,
    write_phoenix,
    write_spam,
)

pytestmark = pytest.mark.slow
BENCH = ["--station", "0412", "--end", "2024-05-17T12:00:01"]


@pytest.mark.parametrize("has_daemon", [False, True])
def test_withdrawn_data_leave_every_view_and_come_back(site, has_daemon):
    from reda.importers.tsert_import import tsert_import

    write_spam(site.inbox)
    field = write_spam(site.inbox, 60)
    site.once().one("qc.gap")
    if has_daemon:
        site.start()
    before, (path,) = site.meaning(), site.files()
    assert "would be" in site.run("withdraw", *BENCH, "--reason", "x", "--dry-run").out
    assert site.meaning() == before
    assert site.run("withdraw", *BENCH, "--reason", 'on the "bench" \u00e4').code == 0
    assert np.array_equal(matrix(site.read("0412")), field.samples)
    assert list(tsert_import(str(path)).load_data()) == [at(60)]
    assert pd.read_hdf(path, "INDEX/index").index.tolist() == [1]
    assert "100.0%" in site.run("ls").out
    until(lambda: site.alerts() == [])
    assert site.run("reinstate", *BENCH).code == 0
    assert site.meaning() == before
    assert sorted(tsert_import(str(path)).load_data()) == [at(0), at(60)]
    rows = site.run("history", *BENCH, "--json").json()
    assert [row["action"] for row in rows] == ["stored", "withdrawn", "reinstated"]
    assert rows[1]["reason"] == 'on the "bench" \u00e4'
    site.assert_intact()


def test_a_station_withdrawn_whole_is_no_ghost_and_its_sources_stay_duplicates(site):
    from reda.importers.tsert_import import tsert_import

    made = write_spam(site.inbox, samples=np.ones((500, 4)))
    write_phoenix(site.inbox)
    site.once()
    assert site.alerts() == ["qc.flat"]
    site.run("withdraw", "--station", "0412", "--reason", "bench")
    assert (site.alerts(), site.open().stations()) == ([], ["10431"])
    assert "0412" not in site.run("status").out + site.run("ls").out
    assert not tsert_import(str(site.files()[0])).load_data()
    shutil.rmtree(site.archive / ".ingestd")
    result = site.once()
    assert (len(result.of("set.duplicate")), result.warnings) == (2, [])
    edit(made.header, "58.7", "61.0")
    remedy = site.once().one("set.warning")["remedy"]
    assert (site.open().stations(), site.alerts()) == (["10431"], [])
    assert pasted(remedy).code == 0
    assert (site.metadata("0412")[0].channels[2].dipole_m, site.alerts()) == (61, ["qc.flat"])


def test_revert_walks_back_and_any_revision_can_return(site):
    site.configure(versions={"v": {"steps": [{"filter": "fill_nan"}]}})
    takes = []
    for seed in range(3):
        takes.append(write_spam(site.inbox, seed=seed).samples)
        result = site.once()
    assert pasted(result.one("set.revised")["remedy"]).code == 0
    assert np.array_equal(matrix(site.read("0412")), takes[1])
    for flags, wanted in ([], 0), ([], 0), (["--revision", 3], 2), (["--revision", 2], 1):
        assert site.run("revert", "--station", "0412", *flags).code == 0
        site.delete_ledger()
        assert not site.once().of("set.revised")
        assert np.array_equal(matrix(site.read("0412", version="v")), takes[wanted])
        assert np.array_equal(pd.read_hdf(*site.files(), "ERT_DATA/0/base"), takes[wanted])
    assert "reverted" in site.run("history").out
    site.assert_intact()


def test_a_withdrawn_calibration_gives_way_to_the_next_best_or_to_none(site):
    def dates():
        uses = site.metadata("10431")[0].calibrations
        return [use.time_ns // 10**9 - START for use in uses if use.key == "coil:53880"]

    (_, older), (_, newer) = (write_calibrations(site.inbox, START - age) for age in (9000, 900))
    write_phoenix(site.inbox)
    site.once()
    assert "could be" in site.run("withdraw", "--calibration", "coil:53880", "--reason", "x").err
    site.run("withdraw", "--calibration", newer.name, "--reason", "bad cable")
    assert dates() == [-9000]
    site.run("withdraw", "--calibration", older.name, "--reason", "bad cable")
    for name in (".ingestd", ".calibrations"):
        shutil.rmtree(site.archive / name)
    site.once()
    with pytest.raises(CalibrationError):
        site.read("10431", units="calibrated", lowpass_hz=10_000)
    site.run("reinstate", "--calibration", newer.name)
    assert dates() == [-900]
    rows = site.run("history", "--calibration", newer.name, "--json").json()
    assert [row["action"] for row in rows][-2:] == ["withdrawn", "reinstated"]


@pytest.mark.parametrize(
    "call", [["amend"], ["withdraw", "--reason", "x"], ["reinstate"], ["revert"], ["history"]]
)
def test_a_selection_that_matches_nothing_says_what_there_is(site, call):
    write_spam(site.inbox)
    site.once()
    before = site.contents()
    for flags in (
        ["--station", "north"],
        ["--station", "0412", "--rate", 50],
        ["--station", "0412", "--start", "2024-05-17T12:00:01"],
    ):
        result = site.run(*call, *flags)
        assert result.code == 2
        assert "0412 at 250 Hz, beginning from 2024-05-17T12:00:00Z" in result.err
    assert site.contents() == before


def test_a_call_that_is_too_wide_or_asks_the_impossible_is_refused(site):
    write_spam(site.inbox)
    site.once()
    for call, code, words in (
        (["withdraw", "--reason", "x"], 2, "--station"),
        (["withdraw", "--station", "0412"], 2, "--reason"),
        (["revert"], 2, "--station"),
        (["revert", "--station", "0412"], 2, "ever revised"),
        (["revert", "--calibration", "abcdef"], 2, "no calibration"),
    ):
        result = site.run(*call)
        assert (result.code, words in result.err) == (code, True), call
