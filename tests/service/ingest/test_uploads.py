"""Files that arrive slowly, in part, out of order, or in an inbox that misbehaves."""

import gzip
import json
import os
import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from ingestd import open_recording
from ingestd.errors import SourceChangedError
from tests.harness import AS_PLAIN_USER, needs, until
from tests.samples import (
    at,
    block,
    document,
    edit,
    joined,
    matrix,
    name_of,
    put,
    write_phoenix,
    write_spam,
)


@pytest.mark.parametrize("watch", [True, False])
def test_files_are_found_by_events_alone_or_by_scans_alone(site, watch):
    other = site.folder / "other"
    other.mkdir()
    site.configure(
        inbox={"paths": [site.inbox, other], "watch": watch, "scan_seconds": 9999 if watch else 0.1}
    )
    write_spam(site.inbox, site="0001")
    daemon = site.start()
    daemon.wait("set.ingested", station="0001")
    daemon.rounds(10)
    write_spam(other / "a" / "b", site="0002")
    write_spam(site.folder / "tree" / "deep", site="0003")
    (site.folder / "tree").rename(site.inbox / "tree")
    daemon.wait("set.ingested", 3)
    assert daemon.warnings == []
    shutil.rmtree(other)
    other.mkdir()
    daemon.rounds(10)
    write_spam(other, site="0004")
    daemon.wait("set.ingested", 4)
    daemon.stop()


@needs("rsync")
@pytest.mark.parametrize("options", [[], ["--partial"], ["--inplace"], ["--delay-updates"]])
def test_rsync_interrupted_and_resumed(site, options):
    source = site.folder / "station"
    made = write_spam(source, seconds=400)
    content = document([block(0, 20_000)])
    write_phoenix(source, content)
    daemon = site.start()
    rsync = ["rsync", "-rt", *options, f"{source}/", site.inbox]
    with subprocess.Popen(
        [*rsync, "--bwlimit=400"], stderr=subprocess.DEVNULL, process_group=0
    ) as slow:
        until(
            lambda: any(
                path.is_file() and path.stat().st_size > 1e5 for path in site.inbox.rglob("*RAW*")
            )
        )
        os.killpg(slow.pid, signal.SIGTERM)
    daemon.rounds()
    assert site.files() == []
    subprocess.run(rsync, check=True)
    daemon.wait("set.ingested", 2)
    daemon.stop()
    assert daemon.warnings == []
    assert np.array_equal(matrix(site.read("0412")), made.samples)
    assert np.array_equal(site.read("10431").channels["H1"], joined(content, "H1"))


@pytest.mark.parametrize("sized_first", [False, True], ids=["growing", "Windows"])
def test_slow_copies_are_taken_once_whole(site, sized_first):
    made = write_spam(site.folder)
    sources = [made.raw, made.header, write_phoenix(site.folder)]
    daemon = site.start()
    for quarter in range(5):
        assert site.files() == []
        for source in sources:
            data = source.read_bytes()
            part = data[: len(data) * quarter // 4]
            put(site.inbox / source.name, part.ljust(len(data), b"\0") if sized_first else part)
        daemon.rounds(2)
    daemon.wait("set.ingested", 2)
    assert daemon.warnings == []
    assert np.array_equal(matrix(site.read("0412")), made.samples)


@pytest.mark.parametrize(("late", "missing"), [("raw", "no .RAW"), ("header", "no .XTRX or .XTR")])
def test_a_missing_member_is_reported_once_and_taken_when_it_comes(site, late, missing):
    site.configure(inbox={"incomplete_after_seconds": 0.2})
    path = getattr(write_spam(site.inbox), late)
    held = path.rename(site.folder / path.name)
    daemon = site.start()
    assert missing in daemon.wait("set.incomplete")["reason"]
    daemon.rounds()
    daemon.stop()
    again = site.start()
    again.rounds(5)
    held.rename(path)
    again.wait("set.ingested")
    again.wait("alert.cleared", alert="set.incomplete")
    assert (daemon.warnings, again.warnings) == (["set.incomplete"], [])


def test_temporary_and_foreign_names_are_passed_over(site):
    name = name_of(document())
    for each in (
        f".{name}.Xy12ab",
        f"._{name}",
        f"{name}.filepart",
        f"~syncthing~{name}.tmp",
        f".~tmp~/{name}",
        f"__MACOSX/{name}",
        "a.TMP",
        "config.json",
        f"scratch/{name}",
    ):
        put(site.inbox / each, "{half")
    site.configure(inbox={"ignore": ["Scr*"]})
    assert site.once().events == []


def test_a_package_that_is_not_read_gets_a_word(site):
    for name in ("card.tar.gz", "a.ts.json.txt"):
        put(site.inbox / name, "anything")
    assert site.once().warnings == ["inbox.skipped"] * 2


def test_a_file_that_changes_while_it_is_read_is_not_believed(tmp_path):
    path = write_phoenix(tmp_path)
    stream = open_recording(path).stream()
    next(stream)
    os.utime(path, ns=(1, 1))
    with pytest.raises(SourceChangedError):
        list(stream)


def test_the_daemon_stores_what_a_file_became_while_it_was_read(site):
    made = write_spam(site.inbox, seconds=20_000)
    daemon = site.start()
    until(lambda: list(site.archive.rglob("*.ingestd-new")))
    daemon.process.send_signal(signal.SIGSTOP)
    had_finished = bool(site.files())
    changed = write_spam(site.inbox, samples=-made.samples)
    daemon.process.send_signal(signal.SIGCONT)
    until(
        lambda: (
            site.files()
            and site.read("0412", samples=(0, 1)).channels["Bx"] == changed.samples[0, 0]
        )
    )
    assert np.array_equal(matrix(site.read("0412")), changed.samples)
    if had_finished or site.metadata("0412")[0].revision > 1:
        assert np.array_equal(matrix(site.read("0412", version="superseded_1")), made.samples)


def test_a_bad_set_stops_no_other_and_is_tried_again_when_it_changes(site):
    bad = write_phoenix(site.inbox, document(data_units="mV"))
    write_spam(site.inbox)
    daemon = site.start()
    assert daemon.wait("set.rejected", set=str(bad), file=str(bad))["remedy"]
    daemon.wait("set.ingested", station="0412")
    daemon.rounds()
    edit(bad, '"mV"', '"V"')
    daemon.wait("set.ingested", station="10431")
    assert daemon.warnings == ["set.rejected"]


@pytest.mark.parametrize("pack", [False, True])
def test_the_whole_bursts_of_a_cut_file_can_be_salvaged_and_later_completed(site, pack):
    content = document([block(30 * n, 2000) for n in range(3)], 2400)
    data = gzip.compress(json.dumps(content).encode()) if pack else json.dumps(content).encode()
    path = put(site.inbox / (name_of(content) + ".gz" * pack), data[: len(data) * 5 // 6])
    assert "ingestd salvage" in site.once(code=1).one("set.incomplete")["remedy"]
    site.run("salvage", path).one("set.ingested", partial=True, samples=4000)
    assert np.array_equal(site.read("10431").channels["E2"], joined(content, "E2")[:4000])
    assert site.once().events == []
    path.write_bytes(data)
    site.once().one("set.revised")
    assert (len(site.read("10431")), site.metadata("10431")[0].partial) == (6000, False)


def test_a_continuous_export_cut_before_its_stamp_can_be_salvaged(site):
    text = json.dumps(document())
    path = put(site.inbox / "a.ts.json", text[: text.index('"E1": [') + 10])
    site.run("salvage", path).one("set.incomplete")  # not one sample is whole yet
    put(path, text[: text.index('"H1": [') + 500])
    assert "start_time is used" in site.run("salvage", path).of("set.warning")[0]["reason"]
    series = site.read("10431")
    assert np.array_equal(series.channels["E2"], joined(document(), "E2"))
    kept = np.isfinite(series.channels["H1"]).sum()
    assert np.array_equal(series.channels["H1"][:kept], joined(document(), "H1")[:kept])
    assert (series.times[0], 0 < kept < 30) == (at(0), True)


@pytest.mark.parametrize(
    ("flags", "samples", "partial"), [([], 300, True), (["--keep-zeros"], 500, False)]
)
def test_a_running_daemon_salvages_a_raw_that_ends_in_zeros(site, flags, samples, partial):
    made = write_spam(site.inbox)
    put(made.raw, made.raw.read_bytes()[:-3200] + bytes(3200))
    site.configure(inbox={"incomplete_after_seconds": 0})
    daemon = site.start()
    daemon.wait("set.incomplete")
    assert site.run("salvage", made.raw, *flags).code == 0
    daemon.wait("set.ingested", samples=samples, partial=partial)
    assert np.array_equal(matrix(site.read("0412"))[:300], made.samples[:300])


def test_a_salvaged_part_never_replaces_the_whole(site):
    made = write_spam(site.inbox / "whole")
    site.once()
    cut = write_spam(site.inbox / "cut").raw
    os.truncate(cut, 4000)
    site.run("salvage", cut).one("set.rejected")
    assert np.array_equal(matrix(site.read("0412")), made.samples)


def test_an_inbox_that_vanishes_and_comes_back_as_another_folder(site):
    write_spam(site.inbox, 0)
    daemon = site.start()
    daemon.wait("set.ingested")
    site.inbox.rename(site.folder / "unmounted")
    daemon.wait("inbox.unavailable")
    daemon.rounds()
    write_spam(site.inbox, 2)
    daemon.wait("set.ingested", 2)
    daemon.wait("alert.cleared", alert="inbox.unavailable")
    assert daemon.warnings == ["inbox.unavailable"]


def test_odd_entries_never_stop_the_daemon_or_strand_a_file(site):
    daemon = site.start()
    os.mkfifo(site.inbox / "pipe.ts.json")
    (site.inbox / "loop").symlink_to(site.inbox)
    (site.inbox / "link.ts.json").symlink_to(write_phoenix(site.folder))
    latin = site.inbox / os.fsdecode(b"M\xfcnster")
    write_phoenix(latin, document(serial="10500"), name=os.fsdecode(b"\xff.ts.json"))
    assert daemon.wait("set.ingested")["set"].endswith("M\\xfcnster/\\xff.ts.json")
    write_spam(site.inbox)
    daemon.wait("set.ingested", station="0412")
    daemon.wait("inbox.skipped", 3)
    daemon.rounds()
    daemon.stop()
    assert len(daemon.of("inbox.skipped")) == 3
    assert site.once().of("set.duplicate") == []
    site.assert_intact()


def test_an_unreadable_folder_or_file_is_reported_and_taken_once_readable(site):
    folder = write_spam(site.inbox / "a", site="0001").raw.parent
    file = write_spam(site.inbox / "b", site="0002").raw
    write_spam(site.inbox / "c", site="0003")
    for path in (folder, file):
        path.chmod(0)
    daemon = site.start(prefix=AS_PLAIN_USER)
    daemon.wait("inbox.skipped", path=str(folder))
    daemon.wait("set.retry", set=str(file))
    daemon.wait("set.ingested", station="0003")
    for path in (folder, file):
        path.chmod(0o700)
    daemon.wait("set.ingested", 3)
    daemon.wait("alert.cleared", alert="inbox.skipped")


def test_ignored_folders_and_links_are_not_watched_and_new_folders_are(site):
    def watches():
        texts = (path.read_text() for path in Path(f"/proc/{daemon.process.pid}/fdinfo").iterdir())
        with suppress(OSError):
            return sum(text.count("inotify wd") for text in texts)

    for name in ("lost+found", ".partial"):
        (site.inbox / name).mkdir(0)
    for number in range(20):
        (site.folder / "tree" / str(number)).mkdir(parents=True)
    (site.inbox / "link").symlink_to(site.folder / "tree")
    site.configure(inbox={"scan_seconds": 1000})
    daemon = site.start(prefix=AS_PLAIN_USER)
    for number in range(3):
        write_spam(site.inbox / "a" / "b", 2 * number)
        daemon.wait("set.ingested", number + 1)
        until(lambda: watches() == 3)
        if number:
            shutil.rmtree(site.inbox / "a")
    assert not daemon.of("inbox.unwatched")


def test_a_rejection_is_reconsidered_after_an_upgrade(site, monkeypatch):
    def rejections():
        site.once(code=1)
        return json.loads((site.archive / ".ingestd" / "status.json").read_text())["counts"]

    write_phoenix(site.inbox, document(data_units="nT"))
    assert (rejections(), rejections()) == ({"rejected": 1}, {})
    monkeypatch.setattr("ingestd.service.ingest.retries.__version__", "99")
    assert rejections() == {"rejected": 1}
