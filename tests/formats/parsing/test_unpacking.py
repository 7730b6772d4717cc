"""Files as Windows and macOS pack and save them."""

import gzip
import io
import json
import struct
import unicodedata
import zipfile
import zlib

import pytest

from ingestd import IngestdError, read_recording
from tests.samples import block, document, joined, name_of, put

CONTENT = document()
TEXT = json.dumps(CONTENT).encode()


def zipped(written, extra=b""):
    """With exactly these bytes for a name, and no flag for UTF-8."""
    stand_in, packed = "@" * len(written), io.BytesIO()
    with zipfile.ZipFile(packed, "w") as bundle:
        info = zipfile.ZipInfo(stand_in)
        info.extra = extra
        bundle.writestr(info, TEXT)
    return packed.getvalue().replace(stand_in.encode(), written)


@pytest.mark.parametrize(
    ("station", "spell"),
    [
        ("north", lambda name: name.replace("/", "\\").encode()),
        ("Süd", lambda name: name.encode("cp437")),
        ("Røros", lambda name: name.encode("cp850")),
        ("Süd", lambda name: unicodedata.normalize("NFD", name).encode()),
        ("阿蘇", lambda name: name.encode("cp932")),
    ],
    ids=["PowerShell", "US Windows", "European Windows", "macOS", "7-Zip"],
)
def test_a_zip_file_gives_the_station_of_the_plain_folder(site, station, spell):
    name = f"harz/{station}/{name_of(CONTENT)}"
    body = struct.pack("<BI", 1, zlib.crc32(spell(name))) + name.encode()
    extra = struct.pack("<HH", 0x7075, len(body)) + body if station == "阿蘇" else b""
    put(site.inbox / "day.zip", zipped(spell(name), extra))
    site.configure(inbox={"folder_levels": ["survey", "station"]})
    site.once().one("set.ingested", station=f"harz/{station}")
    assert (site.read(station).channels["E1"] == joined(CONTENT, "E1")).all()


def test_deflate64_is_named(tmp_path):
    data = bytearray(zipped(b"a.ts.json"))
    data[8] = data[data.rindex(b"PK\1\2") + 10] = 9
    with pytest.raises(IngestdError, match=r"Deflate64.*Unpack it"):
        read_recording(put(tmp_path / "a.zip", bytes(data)))


@pytest.mark.parametrize("before_boundary", [1, 5, 11, 20, 40, 70])
def test_a_gzip_header_may_straddle_any_read(tmp_path, before_boundary):
    content = document([block(count=9000)])
    text = json.dumps(content).encode()
    sizes = range((1 << 18) - 200, 1 << 18)
    first, cut = next(
        (packed, size)
        for size in sizes
        if len(packed := gzip.compress(text[:size], 0)) == (1 << 18) - before_boundary
    )
    rest = gzip.compress(text[cut:])
    second = rest[:3] + b"\x18" + rest[4:10] + b"n" * 25 + b"\0" + b"c" * 40 + b"\0" + rest[10:]
    loaded = read_recording(put(tmp_path / "a.ts.json.gz", first + second))
    assert (loaded.channels["H1"] == joined(content, "H1")).all()


@pytest.mark.parametrize(
    ("note", "page"), [("観測表", "cp932"), ("表示 ソ連", "cp932"), ('é"x', "latin-1")]
)
@pytest.mark.parametrize("is_last", [False, True])
def test_a_backslash_within_a_character_does_not_end_a_recording(tmp_path, note, page, is_last):
    content = {**CONTENT, "notes": note} if is_last else {"notes": note, **CONTENT}
    path = put(tmp_path / "a.ts.json", json.dumps(content, ensure_ascii=False).encode(page))
    assert read_recording(path).header.original["notes"] == note


@pytest.mark.parametrize("name", ["a.ts.json", "a.ts.json.gz", "a.zip", "a.scal.json", "a.RSP"])
def test_a_file_of_no_bytes_is_called_empty(site, name):
    put(site.inbox / name, b"")
    event = site.once(1).one("set.incomplete", reason="the file is empty")
    assert "salvage" not in event["remedy"]
