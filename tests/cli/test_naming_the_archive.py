"""As an argument, as --archive, through --config, or through INGESTD_CONFIG."""

import pytest

from tests.harness import command
from tests.samples import put, write_spam

CALLS = {
    "once": [],
    "status": [],
    "ls": [],
    "verify": [],
    "retry": ["--all"],
    "salvage": ["RAW"],
    "prune": ["--dry-run"],
    "derive": [],
    "plot": ["--station", "0412", "-o", "a.svg"],
    "export": ["--station", "0412", "--format", "csv", "-o", "a.csv"],
    "amend": [],
    "withdraw": ["--station", "0412", "--reason", "bench"],
    "reinstate": [],
    "history": [],
}
NEED_SETTINGS = ("once", "retry", "salvage", "prune", "derive", "amend")


@pytest.mark.parametrize("way", ["argument", "flag", "config", "variable"])
def test_every_command_finds_the_archive_each_way(site, monkeypatch, way):
    monkeypatch.chdir(site.folder)
    site.configure(
        retention={"max_age_days": 1, "dry_run": True},
        versions={"v": {"steps": [{"filter": "fill_nan"}]}},
    )
    made = write_spam(site.inbox)
    elsewhere = put(site.folder / "b.toml", site.config.read_text().replace("/archive", "/other"))
    naming = {
        "argument": [site.archive],
        "flag": ["--archive", site.archive],
        "config": ["--config", site.config],
    }.get(way, [])
    if way == "variable":
        monkeypatch.setenv("INGESTD_CONFIG", str(site.config))
    results = {}
    for name, flags in CALLS.items():
        settings = (
            ["-c", elsewhere] if name in NEED_SETTINGS and way in ("argument", "flag") else []
        )
        rest = (made.raw if each == "RAW" else each for each in flags)
        results[name] = command(name, *naming, *rest, *settings)
        assert results[name].code == 0, (name, results[name].err)
    assert all(
        "0412" in results[name].out for name in ("status", "ls", "withdraw", "reinstate", "history")
    )
    assert results["verify"].out.startswith("1 files")
    assert results["derive"].out.startswith("1 timesteps")
    results["prune"].one("retention.would_drop")
    assert not (site.folder / "other").exists()


def test_flags_beat_the_variable_and_a_reader_needs_no_more_of_it_than_the_path(site, monkeypatch):
    write_spam(site.inbox)
    site.once()
    monkeypatch.setenv("INGESTD_CONFIG", str(site.folder / "absent.toml"))
    assert command("ls", site.archive).code == site.run("status").code == 0
    assert command("once", "--inbox", site.inbox, "--archive", site.archive).code == 0
    assert (command("ls").code, command("status").code) == (2, 3)
    assert "INGESTD_CONFIG names this file" in command("ls").err
    site.configure(stations={"0412": {"topography": "out-of-reach.xyz"}})
    assert "0412" in site.run("ls").out


def test_the_variable_deletes_nothing_in_folders_that_the_call_names(site, monkeypatch):
    monkeypatch.chdir(site.folder)
    site.configure(
        inbox={"settle_seconds": 0},
        housekeeping={"sources": "delete"},
        stations={"0412": {"name": "ridge"}},
    )
    monkeypatch.setenv("INGESTD_CONFIG", str(site.config))
    card, own = write_spam(site.folder / "card"), write_spam(site.inbox, 2)
    command("once", "trial", "--inbox", "card", "--settle", 0).one("set.ingested", station="0412")
    command("once", site.archive, "--inbox", "card").one("set.ingested", station="ridge")
    command("once", "slip", "--config", site.config).one("set.ingested")
    site.configure(retention={"max_age_days": 1})
    command("once", "--archive", "copy").one("set.ingested", station="ridge")
    assert "no retention" in command("prune", "copy").err
    assert (card.raw.exists(), own.raw.exists(), len(list(site.folder.glob("copy/*/*.h5")))) == (
        True,
        True,
        1,
    )
    site.configure(retention={"max_age_days": 99_999})
    assert len(command("once").of("source.deleted")) == 2


def test_a_wrong_way_is_refused_and_makes_nothing(site):
    made = write_spam(site.folder / "card")
    for arguments, code, words in (
        (["ls"], 2, "INGESTD_CONFIG"),
        (["ls", "--config", site.config], 2, "no archive to be read"),
        (["ls", site.inbox, "--archive", site.folder], 2, "Two archives"),
        (["status", site.inbox, "--archive", site.folder], 3, "Two archives"),
        (["once", made.raw.parent, "--config", site.config], 2, "as --inbox"),
        (["salvage", "--config", site.config], 2, "Name the files"),
        (["retry", site.folder / "absent.RAW", "--config", site.config], 2, "no file"),
        (["retry", site.inbox, "--all", "--config", site.config], 2, "is a folder"),
        (["ls", site.config], 2, "as --config"),
        (["derive", site.inbox], 2, "--config"),
    ):
        result = command(*arguments)
        assert (result.code, words in result.err + result.out) == (code, True), arguments
    assert (site.archive.exists(), len(list(made.raw.parent.iterdir()))) == (False, 2)
