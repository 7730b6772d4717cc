import os
import zipfile

from ingestd.archive import Verifier
from tests.archive.atomic.test_disks import mounted
from tests.archive.integrity.test_verify import damage_chunk
from tests.harness import command
from tests.samples import document, put, write_calibrations, write_phoenix, write_spam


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


def test_a_header_that_comes_after_its_raw_was_removed_is_not_waited_on(site):
    site.configure(housekeeping={"sources": "delete"})
    write_spam(site.inbox)
    site.once()
    write_spam(site.inbox, xml=True).raw.unlink()
    assert site.once().warnings == ["set.warning"]
    assert site.once().events == []


def test_a_mirroring_sender_leaves_one_copy_of_the_same_bytes(site):
    site.configure(housekeeping={"sources": "move", "move_to": site.folder / "done"})
    for _ in range(3):
        made = write_spam(site.inbox)
        assert len(site.once().of("source.moved")) == 2
    assert (names(site.folder / "done"), names(site.inbox)) == (
        [made.raw.name, made.header.name],
        [],
    )


def test_what_has_to_stay_is_not_verified_again_and_again(site, monkeypatch):
    site.configure(housekeeping={"sources": "delete"})
    with zipfile.ZipFile(site.inbox / "a.zip", "w") as bundle:
        bundle.write(write_phoenix(site.folder), "a.ts.json")
        bundle.writestr("notes.txt", "the only copy")
    made = write_spam(site.inbox)
    put(made.raw.with_name(f"{made.raw.stem} (1).RAW"), made.raw.read_bytes()[:1000])
    site.once(code=1)
    monkeypatch.delattr(Verifier, "check")
    assert not site.once(code=1).of("task.failed")


def test_a_source_waits_until_the_named_copy_has_its_data(site):
    copy = site.folder / "copy"
    site.configure(housekeeping={"sources": "delete", "wait_for_copy": copy})
    write_spam(site.inbox)
    assert not site.once().of("source.deleted")
    command("merge", site.archive, copy)
    sound = (path := next(copy.rglob("*.h5"))).read_bytes()
    damage_chunk(path, key=0)
    assert not site.once().of("source.deleted")
    daemon = site.start()
    daemon.rounds(10)
    path.write_bytes(sound)
    daemon.wait("source.deleted", 2)
