import os
import shutil
import time
import zipfile

import pytest

from tests.archive.atomic.test_disks import mounted
from tests.archive.integrity.test_verify import damage_chunk
from tests.harness import command
from tests.samples import START, document, put, write_calibrations, write_phoenix, write_spam

MONTH = 31 * 86400


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file())


def test_only_verified_recordings_are_deleted(site):
    write_spam(site.inbox, xml=True)
    write_spam(site.inbox)
    write_phoenix(site.inbox)
    gone = names(site.inbox)
    write_calibrations(site.inbox)
    write_phoenix(site.inbox, document(serial="1", data_units="mV"))
    write_spam(site.inbox, 2).raw.unlink()
    os.truncate(write_spam(site.inbox, 4).raw, 1000)
    kept = sorted(set(names(site.inbox)) - set(gone))
    site.once(code=1)
    assert names(site.inbox) == sorted(gone + kept)
    site.configure(housekeeping={"sources": "delete"})
    assert len(site.once(code=1).of("source.deleted")) == 4
    assert names(site.inbox) == kept


def test_a_source_is_kept_if_its_stored_copy_does_not_verify(site):
    made = write_spam(site.inbox)
    site.once()
    damage_chunk(site.files()[0], key=0)
    site.configure(housekeeping={"sources": "delete"})
    assert "source is kept" in site.once(code=1).one("archive.damaged")["reason"]
    assert names(site.inbox) == [made.raw.name, made.header.name]


def test_a_header_stays_while_another_raw_needs_it(site):
    made = write_spam(site.inbox)
    copy = put(made.raw.with_name(f"{made.raw.stem} (1).RAW"), made.raw.read_bytes()[:1000])
    site.configure(housekeeping={"sources": "delete"})
    site.once(code=1)
    assert names(site.inbox) == [copy.name, made.header.name]


def test_a_partial_recording_and_a_zip_file_with_other_things_are_kept(site):
    site.configure(housekeeping={"sources": "delete"})
    os.truncate(cut := write_spam(site.inbox).raw, 4000)
    for serial, extras in (("1", []), ("2", ["notes.txt"])):
        with zipfile.ZipFile(site.inbox / f"{serial}.zip", "w") as bundle:
            bundle.write(write_phoenix(site.folder, document(serial=serial)), "a.ts.json")
            for name in extras:
                bundle.writestr(name, "the only copy")
    site.run("salvage", cut).one("set.ingested")
    site.once()
    assert names(site.inbox) == [cut.name, f"{cut.stem}.XTR", "2.zip"]


def test_the_daemon_moves_sources_and_never_over_another_file(site):
    done = site.inbox / "done"
    site.configure(housekeeping={"sources": "move", "move_to": done})
    daemon = site.start()
    for seed in (0, 1):
        made = write_spam(site.inbox / "day", seed=seed)
        daemon.wait("source.moved", 2 * seed + 2)
    daemon.rounds(10)
    pair = [made.raw.name, made.header.name]
    assert names(site.inbox) == [
        f"done/day/{folder}{name}" for folder in ("", "copy_2/") for name in pair
    ]
    assert daemon.warnings == ["set.revised"]


def test_moving_to_another_disk(site):
    (done := site.folder / "done").mkdir()
    source = write_phoenix(site.inbox)
    data = source.read_bytes()
    site.configure(housekeeping={"sources": "move", "move_to": done})
    with mounted(done, "-t", "tmpfs", "tmpfs"):
        site.once().one("source.moved")
        assert (done / source.name).read_bytes() == data
    assert names(site.inbox) == []


@pytest.mark.parametrize("rule", ["age", "size"])
def test_retention_drops_closed_files_oldest_first_and_their_data_stay_out(site, rule):
    for offset in (0, MONTH, 2 * MONTH, time.time() + 60 - START):
        write_spam(site.inbox, int(offset))
    site.once()
    files = site.files()
    limits = {
        "age": {"max_age_days": (time.time() - START - 1.5 * MONTH) / 86400},
        "size": {"max_total_size": sum(path.stat().st_size for path in files[2:])},
    }
    site.configure(retention={**limits[rule], "dry_run": True})
    assert [event["file"] for event in site.once().of("retention.would_drop")] == list(
        map(str, files[:2])
    )
    site.configure(retention={"dry_run": False})
    assert len(site.run("prune", "--dry-run").of("retention.would_drop")) == 2
    assert site.files() == files
    assert len(site.once().of("retention.dropped")) == 2
    assert site.once().events == []
    shutil.rmtree(site.archive / ".ingestd")
    site.configure(housekeeping={"sources": "delete"})
    result = site.once()
    assert (len(result.of("set.duplicate")), len(result.of("source.deleted"))) == (4, 4)
    assert site.files() == files[2:]
    assert command("verify", site.archive).code == 0


@pytest.mark.parametrize("limit", [{"max_age_days": 30}, {"max_total_size": 1}])
def test_retention_and_housekeeping_never_take_both_copies_at_once(site, limit):
    site.configure(retention=limit, housekeeping={"sources": "delete"})
    write_spam(site.inbox)
    site.once().one("retention.dropped")
    assert len(names(site.inbox)) == 2


def test_a_header_that_comes_after_its_raw_was_removed_is_not_waited_on(site):
    site.configure(housekeeping={"sources": "delete"})
    write_spam(site.inbox)
    site.once()
    write_spam(site.inbox, xml=True).raw.unlink()
    assert site.once().warnings == ["set.warning"]
    assert site.once().events == []


def test_retention_spares_the_file_in_use(site):
    site.configure(archive={"max_file_size": 1, "period": "year"}, retention={"max_total_size": 1})
    for offset in (60, 62):
        write_spam(site.inbox, int(time.time()) + 86400 + offset - START)
    site.once().one("retention.dropped")
    assert site.files()[0].name.endswith("_part2.h5")
