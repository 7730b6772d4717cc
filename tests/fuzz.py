"""Coverage-guided fuzzing of the parsers: `python -m tests.fuzz PARSER [libFuzzer flags]`.

Whatever the bytes, the outcome must be data or one of ingestd's own errors. Needs atheris.
"""

import gzip
import io
import json
import sys
import tempfile
import zipfile
from pathlib import Path

PARSERS = {
    "ts.json": "a.ts.json",
    "gz": "a.ts.json.gz",
    "zip": "a.zip",
    "rxcal": "a.rxcal.json",
    "recmeta": "recmeta.json",
    "td_150": "1_00000000_1_00000002.td_150",
    "td_2400": "1_00000000_1_00000002.td_2400",
    "bin": "1_00000000_1_00000002.bin",
    "raw": "a.RAW",
    "xtr": "a.XTR",
    "xtrx": "a.XTRX",
    "rsp": "a.RSP",
    "rspx": "a.RSPX",
}


def valid_files():
    from ingestd.simulate import phoenix, phoenix_binary, spam
    from tests.formats.phoenix_binary.card import Card, frames, header
    from tests.samples import INPUTS, STAMP, START, block, document, noise

    series = json.dumps(document([block(0, 3), block(30, 3)]))
    take = spam.Take(
        "0412", 250, INPUTS[::3], [((START + n) * 10**6, noise((3, 2))) for n in (0, 9)]
    )
    curve = {"num_records": 2, "freq_Hz": [1, 2], "magnitude": [1, 0.5], "phs_deg": [0, -3]}
    receiver = json.loads(phoenix.receiver_calibration("1", START, ["E1"]))
    receiver["cal_data"][0]["chan_data"] = [curve] * 4
    packed, rspx = io.BytesIO(), spam.rspx_text(1).splitlines()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr("a.ts.json", series)
    coils, dipoles = dict.fromkeys(("H1", "H2", "H3"), "5"), {"E1": 50, "E2": 50}
    receiver_notes = phoenix_binary.Receiver("1", STAMP, 60, 1, 12, 9).recmeta(coils, dipoles, 10)
    contents = {
        "ts.json": series,
        "gz": gzip.compress(series.encode()),
        "zip": packed.getvalue(),
        "rxcal": json.dumps(receiver),
        "recmeta": receiver_notes,
        "td_150": Card(Path()).bytes(1, 2)[:160],
        "td_2400": Card(Path()).bytes(1, 2, "td_2400")[:1200],
        "bin": header(1, 2, "bin") + frames(noise(80) * 1e6, [7200, 7201, 7205, 7206]),
        "raw": spam.raw_bytes(take),
        "xtr": spam.xtr_text(take),
        "xtrx": spam.xtrx_text(take),
        "rsp": "".join(spam.rsp_text(1).splitlines(keepends=True)[:9]),
        "rspx": "\n".join(rspx[:10] + rspx[-1:]),
    }
    return {
        name: data.encode() if isinstance(data, str) else data for name, data in contents.items()
    }


def prepare(parser, folder):
    """Returns the path to put the bytes at, and a valid example of them."""
    valid = valid_files()
    for partner in {"raw": ["xtr"], "xtr": ["raw"], "xtrx": ["raw"]}.get(parser, []):
        (folder / PARSERS[partner]).write_bytes(valid[partner])
    if parser in ("td_150", "td_2400", "bin"):
        (folder := folder / "card" / "1").mkdir(parents=True)
    return folder / PARSERS[parser], valid[parser]


def parse(path):
    """Whether the file gave data, read normally or salvaged."""
    from ingestd.errors import IngestdError
    from ingestd.formats.files import sets_at
    from ingestd.formats.instrument import Role
    from ingestd.formats.sets import open_set, read_supplement
    from ingestd.model import from_json, to_json

    taken = False
    for salvage in (None, "whole_part"):
        try:
            for found in sets_at(path):
                if found.claim.role is Role.SUPPLEMENT:
                    item = read_supplement(found)
                    assert from_json(to_json(item), type(item)) == item
                else:
                    loaded = open_set(found, salvage=salvage).load()
                    assert {len(values) for values in loaded.channels.values()} == {
                        len(loaded.times)
                    }
                    json.dumps(loaded.header.original, allow_nan=False)
            taken = True
        except IngestdError as error:
            if not (error.path and error.reason and error.remedy):
                raise
    return taken


def main(parser, flags):
    import atheris

    with atheris.instrument_imports(include=["ingestd"]):
        import ingestd.formats  # noqa: F401

    with tempfile.TemporaryDirectory() as scratch:
        (corpus := Path(scratch, "corpus")).mkdir()
        path, example = prepare(parser, Path(scratch))
        (corpus / "valid").write_bytes(example)

        def one_input(data):
            path.write_bytes(data)
            parse(path)

        atheris.Setup(
            [sys.argv[0], str(corpus), "-timeout=10", "-rss_limit_mb=1000", *flags], one_input
        )
        atheris.Fuzz()


if __name__ == "__main__":
    if sys.argv[1] == "--list":
        print(*PARSERS)
    else:
        main(sys.argv[1], sys.argv[2:])
