"""A quick, seeded cousin of tests/fuzz.py."""

import random
import re

import pytest

from tests.fuzz import PARSERS, parse, prepare

ODD_TOKENS = (
    b"",
    b"0",
    b"-1",
    b"1e999",
    b"1e-999",
    b"9" * 30,
    b"9" * 5000,
    b"null",
    b"nan",
    b"[]",
    b"{}",
    b'"\\ud800"',
    b"\xff",
    b"\xc2\xb2",
)


@pytest.mark.parametrize("parser", PARSERS)
def test_a_mutated_file_gives_data_or_our_own_error(tmp_path, parser):
    path, valid = prepare(parser, tmp_path)
    path.write_bytes(valid)
    assert parse(path)
    chance, outcomes = random.Random(parser), set()
    tokens = list(re.finditer(rb'"[^"]*"|[\w.+-]+|.', valid, re.DOTALL))
    for _ in range(120):
        token = chance.choice(tokens)
        path.write_bytes(valid[: token.start()] + chance.choice(ODD_TOKENS) + valid[token.end() :])
        outcomes.add(parse(path))
    assert False in outcomes
