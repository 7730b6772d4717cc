"""Where pysimdjson has no wheel, the results are the same."""

import sys

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from ingestd.formats.parsing.json_numbers import array_parser
from tests.samples import block, document, write_phoenix

words = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False).map(repr),
    st.from_regex(r"-?(0|[1-9][0-9]{0,24})(\.[0-9]{1,25})?([eE][+-]?[0-9]{1,3})?", fullmatch=True),
    st.sampled_from(["-0", " -0.0\n", "null", "true", '"1"', "", "01", "1.", "[1", "1e999"]),
)


@settings(max_examples=300)
@given(st.lists(words, max_size=4))
@example([str(2**64 - 1), str(-(2**63)), "1e300"])
@example([str(2**64)])
@example(["1", str(-(2**63) - 1)])
def test_both_parsers_give_the_same_bits_and_refuse_the_same(numbers):
    pytest.importorskip("simdjson")
    fast, text = array_parser(), f"[{','.join(numbers)}]".encode()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "simdjson", None)
        slow = array_parser()
    one, other = (
        None if (found := each(text)) is None else found.tobytes() for each in (fast, slow)
    )
    assert one == other


def test_a_recording_stored_by_one_parser_is_a_duplicate_for_the_other(site, monkeypatch):
    content = document([block(0, 40_000)])
    content["data"][0]["E2"][5] = None
    write_phoenix(site.inbox, content)
    site.once()
    monkeypatch.setitem(sys.modules, "simdjson", None)
    write_phoenix(site.inbox / "again", content, indent=1)
    assert [event["event"] for event in site.once().events] == ["set.duplicate"]
