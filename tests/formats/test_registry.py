"""An instrument is one folder and one line of the registry."""

import re
import shutil
import sys

import pytest

from ingestd import read_recording
from ingestd.formats import registry
from tests.formats.tiny import INSTRUMENT
from tests.harness import PROJECT, command
from tests.samples import START, at, put, write_spam

NAME = f"77_{START}.tiny"


@pytest.fixture
def registered():
    registry.INSTRUMENTS.append(INSTRUMENT)
    yield
    registry.INSTRUMENTS.pop()


def test_a_new_instrument_goes_through_the_daemon_with_its_own_sets_and_advice(site):
    site.configure(inbox={"incomplete_after_seconds": 0}, housekeeping={"sources": "delete"})
    daemon = site.start(program=[sys.executable, "-m", "tests.formats.tiny"])
    put(site.inbox / "card" / "y" / NAME, "4 5 6 end")
    daemon.wait("set.incomplete", remedy="Upload both x and y.")
    put(site.inbox / "card" / "x" / NAME, "1 2")
    daemon.wait("set.incomplete", remedy="Wait for the logger.")
    put(site.inbox / "card" / "x" / NAME, "1 2 3 end")
    write_spam(site.inbox)
    daemon.wait("set.ingested", station="77", channels=["x", "y"])
    daemon.wait("alert.cleared", 2, alert="set.incomplete")
    daemon.wait("source.deleted", 4)
    daemon.stop()

    series = site.read("77", units="field")
    assert (series.times[0], series.channels["y"].tolist()) == (at(0), [40_000, 50_000, 60_000])
    assert site.metadata("77")[0].format == "tiny"
    assert not [path for path in site.inbox.rglob("*") if path.is_file()]
    assert command("verify", site.archive).code == site.run("once").code == 0


@pytest.mark.usefixtures("registered")
def test_a_set_across_folders_is_the_same_in_a_zip_file_and_by_any_of_its_paths(site):
    for folder, text in (("x", "1 2 3 end"), ("y", "4 5 6 end")):
        path = put(site.folder / "card" / folder / NAME, text)
    assert read_recording(path).channels["x"].tolist() == [1, 2, 3]
    shutil.make_archive(site.inbox / "card", "zip", site.folder / "card")
    site.once().one("set.ingested", channels=["x", "y"])
    shutil.copytree(site.folder / "card", site.inbox / "card")
    site.once().one("set.duplicate")
    assert site.once().events == []


def test_nothing_outside_an_instruments_folder_knows_of_it():
    words = re.compile(
        r"phoenix|empower|ts\.json|cal\.json|recmeta|spam|\b(raw|xtrx?|rspx?)\b", re.I
    )
    package = PROJECT / "ingestd"
    excused = (
        "formats/phoenix/",
        "formats/phoenix_binary/",
        "formats/spam/",
        "simulate/",
        "cli/simulate.py",
    )
    mentions = [
        (name, line.strip())
        for path in (*package.rglob("*.py"), *package.rglob("*.toml"))
        if not (name := str(path.relative_to(package))).startswith(excused)
        for line in path.read_text().splitlines()
        if words.search(line.replace("spam_polarity", ""))  # a setting, and a stored field
    ]
    assert mentions == [
        ("formats/registry.py", f'"{name}",') for name in ("phoenix", "phoenix_binary", "spam")
    ]
