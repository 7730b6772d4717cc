"""Files that claim too much, and text that tries to be more than text."""

import csv
import gzip
import io
import json
import resource
import subprocess
import zipfile

import h5py
import pandas as pd
import pytest

from ingestd.simulate import spam
from tests.harness import INGESTD, Result, command
from tests.samples import INPUTS, block, document, edit, put, write_phoenix, write_spam

TEXT = json.dumps(document())
ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=9) as bundle:
        for name, data in members:
            bundle.writestr(name, data)
    return buffer.getvalue()


def write_excesses(inbox):
    """Returns a word of the expected reason, by set."""
    blanks = TEXT.replace('"data"', " " * 60_000_000 + '"data"').encode()
    files = {
        "header.ts.json": (
            "header is too large",
            TEXT.replace('"3"', "[" + "1," * 3_000_000 + "1]"),
        ),
        "deep.ts.json": ("nested", TEXT.replace('"3"', "[" * 100_000)),
        "string.ts.json": ("longer than", TEXT.replace('"3"', f'"{"x" * 20_000_000}"')),
        "sample.ts.json": (
            "longer than",
            TEXT.replace('"E2": [', '"E2": [' + "1" * 20_000_000 + ","),
        ),
        "rate.ts.json": ("outside the rates", TEXT.replace(": 150,", ": 1e99,")),
        "name.ts.json": ("too long", TEXT.replace("10431", "9" * 300)),
        "bomb.ts.json.gz": ("unpacks to", gzip.compress(blanks)),
        "bomb.zip": ("unpacks to", zipped([("a.ts.json", blanks)])),
        "many.zip": ("too many members", zipped((f"{n:0400d}", "") for n in range(10_000))),
        "big.rxcal.json": ("larger than", " " * 5_000_000),
        "laughs.rspx": ("entities", f'<!DOCTYPE a [<!ENTITY e0 "ha">{ENTITIES}]><a>&e9;</a>'),
        "outside.rspx": ("entities", '<!DOCTYPE a [<!ENTITY e SYSTEM "neighbour.txt">]><a>&e;</a>'),
        "deep.rspx": ("nested", "<a>" * 100_000 + "</a>" * 100_000),
    }
    expected = {put(inbox / name, data): cause for name, (cause, data) in files.items()}
    for number, (member, old, new, cause) in enumerate(
        [
            ("raw", " 000000500 ", " 99999999999999 ", "claims"),
            ("raw", "0016 BR 004 01.00 SIM 004", "3996 BR 004 01.00 SIM 999", "claims"),
            ("raw", " 000001 000 ", " 999999 000 ", "claims"),
            ("header", "'ITEMS=' 4", "'ITEMS=' 4000000000", "channels"),
        ]
    ):
        made = write_spam(inbox / str(number))
        edit(getattr(made, member), old, new)
        expected[made.raw] = cause
    return expected


def test_past_a_limit_comes_a_clear_refusal_under_a_cap_on_memory_and_time(site):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (400 << 20,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    expected = write_excesses(site.inbox)
    write_spam(site.inbox, site="0001")
    done = subprocess.run(
        [*INGESTD, "once", "--config", site.config], capture_output=True, text=True, preexec_fn=cap
    )
    result = Result(done.returncode, done.stdout, done.stderr)
    assert (result.code, set(result.warnings)) == (1, {"set.rejected"})
    reasons = {
        event["set"].removesuffix("/a.ts.json"): event["reason"]
        for event in result.of("set.rejected")
    }
    for path, cause in expected.items():
        assert cause in reasons[str(path)]
    result.one("set.ingested", station="0001")


@pytest.mark.parametrize(
    "serial",
    [
        "../../escaped",
        "/tmp",
        "..",
        ".hidden",
        "a\0b",
        "x.h5",
        "\ud800",
        '\n{"event": "forged"}\n<3>',
    ],
)
def test_header_text_leads_nowhere_outside_and_forges_no_line(site, serial):
    write_phoenix(site.inbox, document(serial=serial, note=serial), name="a\nb.ts.json")
    result = site.once()
    assert len(result.err.splitlines()) == len(result.events)
    station = result.one("set.ingested")["station"]
    (path,) = site.files()
    assert path.parent.parent == site.archive
    assert sorted(each.name for each in site.folder.iterdir()) == [
        "archive",
        "config.toml",
        "inbox",
    ]
    assert len(site.read(station)) == 300
    assert site.metadata(station)[0].header["note"] == serial
    assert len(command("ls", site.archive).out.splitlines()) == 2
    site.assert_intact()


def test_a_zip_member_cannot_name_a_folder_outside(site):
    site.configure(inbox={"folder_levels": ["survey", "station"]})
    put(site.inbox / "a.zip", zipped([("../../a.ts.json", TEXT)]))
    site.once()
    assert site.files()[0].resolve().is_relative_to(site.archive)


def test_text_stays_text_in_hdf5_csv_metrics_and_tables(site):
    pickle, name = "cos\nsystem\n(S'true'\ntR.", '[red]"$\\x$'
    metrics = site.folder / "ingestd.prom"
    site.configure(
        metadata={"a/b": pickle, "": {".": 1}},
        stations={"0412": {"name": name}},
        health={"metrics_file": metrics},
    )
    write_spam(
        site.inbox, inputs=[spam.Input("=1+1", 1, 0), spam.Input("a/b,c", 1, 0), *INPUTS[2:]]
    )
    site.once()
    with h5py.File(site.files()[0]) as file:
        assert file["METADATA"].attrs["a%2Fb"] == pickle
    assert list(pd.read_hdf(site.files()[0], "ERT_DATA/0/base")) == ["=1+1", "a/b,c", "Ex", "Ey"]
    command(
        "export", site.archive, "--station", name, "--format", "csv", "-o", site.folder / "a.csv"
    )
    assert next(csv.reader((site.folder / "a.csv").read_text().splitlines()))[1:3] == [
        "'=1+1",
        "a/b,c",
    ]
    assert 'station="[red]\\"$\\\\x$"' in metrics.read_text()
    assert name in command("ls", site.archive).out
    assert command("plot", site.archive, "--station", name, "-o", site.folder / "a.png").code == 0
    site.assert_intact()


def test_thousands_of_segments_do_not_swell_the_metadata(site):
    write_phoenix(site.inbox, document([block(n, 2, ["E1"]) for n in range(3000)], 2400))
    assert site.once().warnings == []
    with h5py.File(site.files()[0]) as file:
        assert len(file["ERT_DATA/0"].attrs["metadata"]) < 5000
    assert len(site.open().segments("10431")) == 3000
