import os
import shutil
import time

import pytest

from tests.harness import command
from tests.samples import START, write_spam

MONTH = 31 * 86400
NOW = int(time.time()) - START


def store_months(site, count):
    site.configure(calibration={"policy": "wait"})
    for offset in (*range(0, count * MONTH, MONTH), NOW + 60):
        write_spam(site.inbox, offset)
    site.once()
    return site.files()


def limit_for(rule, files, dropped):
    if rule == "age":
        return {"max_age_days": (NOW - (dropped - 0.5) * MONTH) / 86400}
    return {"max_total_size": sum(path.stat().st_size for path in files[dropped:])}


@pytest.mark.parametrize("rule", ["age", "size"])
def test_closed_files_are_dropped_oldest_first_and_their_data_stay_out(site, rule):
    files = store_months(site, 3)
    site.configure(retention={**limit_for(rule, files, 2), "keep_recent_days": 0, "dry_run": True})
    would_drop = site.once().of("retention.would_drop")
    assert [event["file"] for event in would_drop] == list(map(str, files[:2]))
    site.configure(retention={"dry_run": False})
    assert len(site.run("prune", "--dry-run").of("retention.would_drop")) == 2
    for count in (1, 2):
        site.configure(retention=limit_for(rule, files, count))
        site.once().one("retention.dropped", file=str(files[count - 1]))
    assert site.once().events == []
    shutil.rmtree(site.archive / ".ingestd")
    site.configure(housekeeping={"sources": "delete"})
    result = site.once()
    assert (len(result.of("set.duplicate")), len(result.of("source.deleted"))) == (4, 4)
    assert (site.files(), site.run("verify").code, site.run("status").code) == (files[2:], 0, 0)


@pytest.mark.parametrize("rule", ["age", "size"])
def test_far_more_than_usual_is_left_to_prune(site, rule):
    files = store_months(site, 3)
    site.configure(retention={**limit_for(rule, files, 3), "keep_recent_days": 0})
    assert "75%" in site.once(code=1).one("retention.held", files=3)["reason"]
    assert (site.files(), site.run("status").code) == (files, 2)
    assert len(site.run("prune").of("retention.dropped")) == 3
    assert site.run("status").code == 0


@pytest.mark.parametrize(("rule", "warnings"), [("age", []), ("size", ["retention.waiting"])])
def test_a_file_written_lately_stays_and_so_do_its_sources(site, rule, warnings):
    files = store_months(site, 1)
    site.configure(retention=limit_for(rule, files, 1), housekeeping={"sources": "delete"})
    assert (site.once().warnings, site.files(), len(os.listdir(site.inbox))) == (warnings, files, 2)
    os.utime(files[0], (0, 0))  # as if written under a clock that was never set
    site.delete_ledger()
    assert not site.once().of("retention.dropped")
    os.utime(files[0], (time.time() - 8 * 86400,) * 2)
    site.delete_ledger()
    site.once().one("retention.dropped")


@pytest.mark.parametrize("year", [1970, 1980, 2006, 2099])
def test_a_wild_date_is_flagged_and_kept_and_spoils_no_figure(site, year):
    write_spam(site.inbox, NOW - 6)
    site.configure(housekeeping={"sources": "delete"})
    site.once()
    limits = {"max_total_size": "1 kB", "max_age_days": 730, "keep_recent_days": 0}
    site.configure(retention=limits, archive={"max_file_size": 1})
    wild = [write_spam(site.inbox, (year - 1970) * 31_557_600 + 86400 - START + n) for n in (0, 2)]
    result = site.once()
    assert result.warnings == ["time.in_future" if year > 2050 else "time.too_early"]
    assert (site.timesteps(), all(each.raw.exists() for each in wild)) == (3, True)
    (row,) = site.run("status", "--json").json()["stations"]
    assert (row["coverage"], 0 < row["lag_seconds"] < 86400) == (1, True)


def test_a_file_waits_until_the_named_copy_has_it_with_its_corrections(site):
    files, copy = store_months(site, 1), site.folder / "copy"
    command("merge", site.archive, copy)
    site.run("withdraw", "--station", "0412", "--end", "2024-06-01", "--reason", "bench")
    site.configure(
        retention={**limit_for("age", files, 1), "keep_recent_days": 0, "wait_for_copy": copy}
    )
    site.once().one("retention.waiting")
    command("merge", site.archive, copy)
    site.once().one("retention.dropped")
    assert command("merge", copy, site.archive).out.startswith("0 timesteps changed")


def test_the_file_in_use_is_spared(site):
    limits = {"max_total_size": "1 B", "keep_recent_days": 0}
    site.configure(archive={"max_file_size": 1, "period": "year"}, retention=limits)
    for offset in (60, 62):
        write_spam(site.inbox, NOW + 7200 + offset)
    site.once().one("retention.dropped")
    assert site.files()[0].name.endswith("_part2.h5")


def test_a_limit_without_a_unit_and_a_copy_that_is_none_are_refused(site):
    site.configure(retention={"max_total_size": 400})
    assert '"400 GB"' in site.run("check-config").err
    site.configure(retention={"max_total_size": 4 * 10**11, "wait_for_copy": site.archive})
    assert "overlaps" in site.run("check-config").err
