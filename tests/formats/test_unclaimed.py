"""No upload goes unanswered, and nothing but data gets an answer."""

import shutil

import pytest

from tests.harness import command
from tests.samples import noise, put, write_spam

BYTES = noise(300).tobytes()
TABLE = (
    "2020 10 04 00 00 00 23772.512 239.418 41845.386 33.44 25.76 142.1 3404.8 N 10712.8 W\n" * 30
)
FOREIGN = {
    "084_V01_C02_R001_THx_BL_512H.ats": "Metronix",
    "202010040000.TXT": "LEMI",
    "1602000000.B423": "LEMI",
    "GE.WLF..LFZ.D.2024.138": "miniSEED",
    "day.mseed.gz": "miniSEED",
    "DATA.BIN": "no format",
    "site12.txt": "no format",
}


@pytest.mark.parametrize(("name", "words"), FOREIGN.items())
def test_a_folder_of_foreign_data_gets_one_warning_and_shows_in_status(site, name, words):
    folder = site.inbox / "visit"
    for each in (name, f"2{name}" if name[0].isalpha() else f"3{name[1:]}"):
        put(folder / each, TABLE if name.lower().endswith(".txt") else BYTES)
    event = site.once().one("inbox.unread", path=str(folder), files=2)
    assert words in event["reason"]
    assert event["file"].startswith(f"{folder}/")
    assert site.once().events == []
    assert (site.alerts(), site.run("status").code) == (["inbox.unread"], 1)
    assert words in command("inspect", folder).out

    site.configure(inbox={"ignore": ["visit"]})
    site.once().one("alert.cleared", alert="inbox.unread")


def test_logs_notes_and_photographs_stay_quiet(site):
    write_spam(site.inbox)
    for name in ("IMG_0012.JPG", "sheet.xlsx", "Thumbs.db", "kern.log.1.gz", "a.RAW.filepart"):
        put(site.inbox / name, BYTES)
    for name in ("notes.txt", "20240517.txt", "README", "layout.csv"):
        put(site.inbox / name, "12:00 Ex relaid to 48 m, contact 1200 ohm\n" * 20)
    put(site.inbox / "windows.txt", "Ex relaid\r\n".encode("utf-16"))
    shutil.make_archive(site.folder / "all", "zip", site.inbox)
    shutil.move(site.folder / "all.zip", site.inbox)
    assert site.once().warnings == []


def test_foreign_data_in_a_zip_file_are_reported_while_it_is_there(site):
    put(site.folder / "card" / "meas" / "a.ats", BYTES)
    shutil.make_archive(site.inbox / "card", "zip", site.folder / "card")
    site.configure(housekeeping={"sources": "delete"})
    site.once().one("inbox.unread", file=str(site.inbox / "card.zip/meas/a.ats"))
    assert (site.once().events, site.alerts()) == ([], ["inbox.unread"])
    (site.inbox / "card.zip").unlink()
    site.once()
    assert site.alerts() == []


@pytest.mark.parametrize("name", ["53880_1.scal", "10431.rxcal", "53880.scal.json", "53880.json"])
def test_a_binary_calibration_asks_for_an_export(site, name):
    path = put(site.inbox / name, b"\x05\x06\x00\x01" + bytes(400))
    is_renamed = name.endswith(".json")
    event = site.once(int(is_renamed)).one("set.rejected" if is_renamed else "inbox.unread")
    assert "EMpower" in event["remedy"]
    assert "EMpower" in command("inspect", path).out
