from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ingestd
from ingestd import QueryError
from ingestd.archive.atomic.overlay import Overlay
from ingestd.clock import sample_times
from tests.harness import Site
from tests.samples import INPUTS, at, block, document, joined, matrix, write_phoenix, write_spam


@pytest.fixture(scope="module")
def patchwork(tmp_path_factory):
    """Timesteps that touch, overlap, lie within another, follow a gap and cross into a new file."""
    site = Site(tmp_path_factory.mktemp("patchwork"))
    site.configure(archive={"period": "day", "max_file_size": 90_000})
    midnight, by_instant = 43_200, {}
    for offset, seconds in ((-8, 2), (-6, 4), (-5, 1), (-3, 4), (3, 2)):
        made = write_spam(site.inbox, midnight + offset, seconds, rate=25)
        for number, row in enumerate(made.samples):
            by_instant.setdefault(at(midnight + offset + number / 25), row)
    site.once()
    assert len(site.files()) > 2
    return site.open(), np.array(list(by_instant)), np.array(list(by_instant.values()))


@given(
    st.integers(-9000, 6000),
    st.integers(0, 15_000),
    st.integers(0, 200),
    st.integers(0, 300),
    st.integers(20, 120),
)
def test_any_range_gives_each_instant_once(patchwork, first_ms, length_ms, skip, count, size):
    archive, times, rows = patchwork
    start, end = at(43_200 + first_ms / 1000), at(43_200 + (first_ms + length_ms) / 1000)
    wanted = np.flatnonzero((times >= start) & (times < end))[skip : skip + count]
    query = {
        "station": "0412",
        "rate": 25,
        "start": start,
        "end": end,
        "samples": (skip, skip + count),
    }
    series = archive.read(**query)
    assert np.array_equal(series.times, times[wanted])
    assert np.array_equal(matrix(series), rows[wanted])
    blocks = list(archive.iter_read(**query, block_samples=size))
    assert np.array_equal(np.concatenate([rows[:0], *map(matrix, blocks)]), rows[wanted])
    for each in blocks:
        assert 0 < len(each) <= size
        assert (np.diff(each.times) == np.timedelta64(40, "ms")).all()


def test_what_the_archive_holds_can_be_listed(patchwork):
    archive, times, _ = patchwork
    (summary,) = archive.series()
    assert (summary.station, summary.rate, summary.timesteps, summary.coverage) == (
        "0412",
        25,
        5,
        pytest.approx(11 / 13),
    )
    assert [step.samples for step in archive.timesteps("0412", start=at(43_198))] == [100, 50]
    assert sum(segment.samples for segment in archive.segments("0412")) == len(times)
    assert [gap.seconds for gap in archive.gaps("0412")] == [2]
    assert archive.gaps("0412", end=at(43_200)) == []


@pytest.mark.parametrize(
    "start",
    [
        "2024-05-18T00:00:04",
        "2024-05-18 02:00:04+02:00",
        "2024-05-18T00:00:03.960000001Z",
        datetime(2024, 5, 18, 0, 0, 4, tzinfo=UTC).astimezone(timezone(timedelta(hours=-7))),
        pd.Timestamp("2024-05-18T00:00:03.960000001"),
        np.datetime64("2024-05-18T00:00:04"),
    ],
)
def test_times_may_be_written_in_many_ways(patchwork, start):
    assert patchwork[0].read("0412", start=start, end=np.datetime64("3000")).times[0] == at(43_204)


@pytest.mark.parametrize(
    ("query", "hint"),
    [
        ({"station": "412"}, "0412 at 25 Hz"),
        ({"rate": 250}, "0412 at 25 Hz"),
        ({"channels": ["Hz"]}, "Choose from Bx"),
        ({"units": "nT"}, "calibrated"),
        ({"version": "v9"}, "ingestd derive"),
        ({"start": "17/05/2024"}, "not a time"),
        ({"start": 1_715_947_200}, "not a time"),
        ({"start": "2025-01-01", "end": "2024-01-01"}, "Swap"),
        ({"samples": (-1, 5)}, "counted from 0"),
    ],
)
def test_a_wrong_query_says_what_there_is(patchwork, query, hint):
    with pytest.raises(QueryError, match=hint):
        patchwork[0].read(**{"station": "0412", **query})


def test_channels_by_component_and_channels_that_come_and_go(site):
    site.configure(stations={"10431": {"channels": {"E2": {"component": "Ex"}}}})
    first, second = document([block(0)]), document([block(2, tags=["E2", "H2"])])
    for content in (first, second, document(rate=30)):
        write_phoenix(site.inbox, content)
    site.once()
    series = site.read("10431", 150, channels=["hy", "Ex"])
    assert np.array_equal(
        series.channels["Ex"], np.concatenate([joined(first, "E2"), joined(second, "E2")])
    )
    assert np.array_equal(
        series.channels["hy"], [np.nan] * 300 + second["data"][0]["H2"], equal_nan=True
    )
    assert list(site.read("10431", 150).channels) == ["E1", "E2", "H1", "H2"]
    with pytest.raises(QueryError, match="Give the rate"):
        site.read("10431")


def test_blocks_out_of_order_are_read_in_time_order(site):
    blocks = [block(10), block(0), block(11)]
    write_phoenix(site.inbox, document(blocks))
    site.once().one("qc.overlap", seconds=1)
    assert (
        site.read("10431").channels["E1"].tolist()
        == blocks[1]["E1"] + blocks[0]["E1"] + blocks[2]["E1"][150:]
    )


def test_only_the_chunks_that_are_needed_are_read(site, monkeypatch):
    made = write_spam(site.inbox, seconds=6000)
    site.once()
    sizes, real = [], Overlay.readinto
    monkeypatch.setattr(
        Overlay, "readinto", lambda self, buffer: sizes.append(real(self, buffer)) or sizes[-1]
    )
    series = site.read("0412", start=at(3000), end=at(3060), channels="Ey")
    assert np.array_equal(series.channels["Ey"], made.samples[750_000:765_000, 3])
    assert 0 < sum(sizes) < site.files()[0].stat().st_size / 30


def test_an_iterator_keeps_to_its_data_when_they_are_revised_under_it(site):
    made = write_spam(site.inbox)
    site.once()
    blocks = site.open().iter_read("0412", block_samples=200)
    first = next(blocks)
    write_spam(site.inbox, seed=1, inputs=INPUTS[::-1])
    site.once().one("set.revised")
    assert np.array_equal(np.concatenate([matrix(each) for each in (first, *blocks)]), made.samples)


def test_times_stay_exact_in_a_long_segment_at_an_awkward_rate():
    rate, first, count = Fraction("9.87654321013"), 10**9, 6_000_000
    times = sample_times(7, rate, first, count)
    for n in (0, 1 << 20, count - 1):
        assert times[n] == 7 + int((first + n) * 10**9 / rate + Fraction(1, 2))


def test_every_public_name_resolves():
    assert [getattr(ingestd, name).__name__ for name in ingestd.__all__] == ingestd.__all__
