"""Flags, exit codes, and the commands that store nothing."""

import os

import pytest

from tests.harness import command
from tests.samples import put, write_calibrations, write_phoenix, write_recmeta, write_spam


def test_flags_beat_the_file_and_are_enough_alone(site):
    for number in (1, 2):
        write_spam(site.folder / str(number), site=f"000{number}")
    write_spam(site.inbox)
    flags = ("--inbox", site.folder / "1", "--inbox", site.folder / "2", "--settle", 0)
    assert len(site.run("once", *flags).of("set.ingested")) == 2
    assert len(command("once", *flags, "--archive", site.folder / "other").of("set.ingested")) == 2
    listed = command("ls", site.folder / "other", "--json").json()
    assert [(row["station"], row["rate"], row["timesteps"]) for row in listed] == [
        ("0001", 250, 1),
        ("0002", 250, 1),
    ]


def test_once_lets_fresh_files_settle(site):
    write_spam(site.inbox)
    site.run("once", "--settle", 0.3).one("set.ingested")


@pytest.mark.parametrize(
    "arguments",
    [
        ["once"],
        ["once", "--inbox", "absent", "--archive", "a"],
        ["once", "--inbox", ".", "--archive", "."],
        ["once", "--inbox", ".", "--archive", "a", "--settle", "-1"],
        ["verify", "absent"],
        ["ls", "absent"],
        ["retry"],
        ["nonsense"],
    ],
)
def test_a_wrong_call_exits_with_2(tmp_path, monkeypatch, arguments):
    monkeypatch.chdir(tmp_path)
    assert command(*arguments).code == 2
    assert os.listdir() == []


def test_inspect_shows_each_kind_of_file_or_why_it_is_not_taken(site):
    made = write_spam(site.inbox)
    report = command("inspect", made.header, "--json").json()
    assert (report["station"], report["samples"], report["end"]) == (
        "0412",
        500,
        "2024-05-17T12:00:02Z",
    )
    assert report["channels"][2]["maximum"] == made.samples[:, 2].max()
    for path, expected in (
        (write_phoenix(site.inbox), "coil:53880"),
        (write_calibrations(site.inbox)[0], "lowpass_hz"),
        (write_recmeta(site.inbox), "v2.13.0"),
    ):
        result = command("inspect", path)
        assert (result.code, expected in result.out) == (0, True)
    made.header.unlink()
    for path, expected in (
        (made.raw, "no .XTRX or .XTR"),
        (put(site.inbox / "notes.txt", "a"), "ingestd takes"),
    ):
        result = command("inspect", path)
        assert (result.code, expected in result.out) == (1, True)
    assert not site.archive.exists()


def test_inspect_takes_several_files_or_a_folder_and_reports_each_set_once(site):
    made, good = write_spam(site.inbox / "day"), write_phoenix(site.inbox)
    put(site.inbox / "config.json", "{}")
    bad = put(site.inbox / "bad.ts.json", "bad")
    result = command("inspect", bad, made.raw, made.header, good, "--json")
    assert [(each["file"], each["verdict"]) for each in result.json()] == [
        (str(bad), "rejected"),
        (str(made.raw), "taken"),
        (str(good), "taken"),
    ]
    assert (result.code, len(command("inspect", made.raw, made.header, "--json").json())) == (1, 1)
    put(site.inbox / "season.tar", "")
    assert command("inspect", site.inbox).out.endswith("\n2 taken, 1 rejected, 1 skipped\n")
    assert command("inspect", good, made.raw.parent).code == 0
