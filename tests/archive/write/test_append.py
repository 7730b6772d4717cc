"""Layout, rolling, and storing each recording exactly once."""

import gzip
import hashlib
import json
import shutil
import zipfile

import h5py
import numpy as np
import pandas as pd
import pytest

from ingestd.archive import catalogue
from tests.samples import at, block, document, edit, joined, matrix, put, write_phoenix, write_spam

DAY = 86400


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def names(site):
    return [str(path.relative_to(site.archive)) for path in site.files()]


def test_checksums_can_be_checked_with_h5py_alone(site):
    content = document([block(0, 140_000, ["E1"]), block(2000, 5, ["E1"])])
    source = write_phoenix(site.inbox, content)
    site.once()
    with h5py.File(site.files()[0]) as file:
        assert [file.attrs[n] for n in ("file_format", "format_version", "ingestd_format")] == [
            "tsert",
            0.1,
            1,
        ]
        metadata = json.loads(file["ERT_DATA/0"].attrs["metadata"])
        values, times = (file[f"ERT_DATA/0/base/{name}"] for name in ("block0_values", "axis1"))
        assert (values.compression, values.shuffle, list(file["ERT_DATA/0"])) == (
            "gzip",
            True,
            ["base"],
        )
        assert np.array_equal(values[:, 0], joined(content, "E1"))
        assert metadata["base"]["checksums"]["channels"] == {"E1": sha256(values[:].tobytes())}
        assert metadata["base"]["checksums"]["index"] == sha256(times[:].tobytes())
    data = source.read_bytes()
    assert metadata["sources"] == [{"name": source.name, "size": len(data), "sha256": sha256(data)}]


def test_the_checksum_of_a_gz_source_is_that_of_the_file_delivered(site):
    made = write_spam(site.folder, seconds=300)
    packed = put(site.inbox / f"{made.raw.name}.gz", gzip.compress(made.raw.read_bytes(), 1))
    shutil.copy(made.header, site.inbox)
    site.once()
    assert site.metadata("0412")[0].sources[0].sha256 == sha256(packed.read_bytes())
    assert np.array_equal(matrix(site.read("0412")), made.samples)


def test_a_zip_file_delivers_all_its_sets_and_is_not_read_twice(site):
    made = [write_spam(site.folder / "card" / "day1", offset) for offset in (0, 2)]
    write_phoenix(site.folder / "card")
    write_phoenix(site.folder / "card" / ".stversions", document([block(seed=1)]))
    shutil.make_archive(site.inbox / "card", "zip", site.folder / "card")
    apart = write_spam(site.inbox, 4)
    with zipfile.ZipFile(f"{apart.raw}.zip", "w") as bundle:
        bundle.write(apart.raw, apart.raw.name)
    apart.raw.unlink()
    result = site.once()
    assert (len(result.of("set.ingested")), result.of("set.revised")) == (4, [])
    assert np.array_equal(
        matrix(site.read("0412")), np.concatenate([m.samples for m in (*made, apart)])
    )
    assert site.once().events == []


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ("day", ["2024-05-17", "2024-05-20", "2024-06-06"]),
        ("week", ["2024-W20", "2024-W21", "2024-W23"]),
        ("month", ["2024-05", "2024-06"]),
        ("year", ["2024"]),
    ],
)
def test_files_roll_by_period_and_a_late_set_goes_to_its_own(site, period, expected):
    site.configure(archive={"period": period})
    for offset in (3 * DAY, 20 * DAY):
        write_spam(site.inbox, offset)
    rolled = site.once().of("archive.rolled")
    write_spam(site.inbox, DAY / 2 - 1)  # it runs over midnight
    rolled += site.once().of("archive.rolled")
    assert names(site) == [f"0412/0412_250Hz_{label}.h5" for label in expected]
    assert len(rolled) == len(expected) - 1
    assert site.read("0412").times[0] == at(DAY / 2 - 1)


def test_files_roll_by_size(site):
    site.configure(archive={"max_file_size": "600 KiB"})
    made = [write_spam(site.inbox, 60 * n, 60) for n in range(5)]
    site.once()
    assert names(site) == [f"0412/0412_250Hz_2024-05{part}.h5" for part in ("", "_part2", "_part3")]
    assert max(path.stat().st_size for path in site.files()) <= 600 * 1024
    assert np.array_equal(matrix(site.read("0412")), np.concatenate([m.samples for m in made]))


def test_stations_are_named_by_settings_or_by_folders(site):
    site.configure(
        inbox={"folder_levels": ["survey", "skip", "station"]},
        stations={"10431": {"name": "ridge"}},
    )
    write_spam(site.inbox / "harz" / "raw" / "valley" / "2024138")
    write_phoenix(site.inbox)
    site.once()
    assert names(site) == ["harz/valley/valley_250Hz_2024-05.h5", "ridge/ridge_150Hz_2024-05.h5"]
    assert len(site.read("valley", survey="harz")) == 500


def test_nothing_is_stored_twice_and_sources_are_untouched(site):
    write_phoenix(site.inbox / "a")
    write_spam(site.inbox / "a")
    sources = {
        path: (path.read_bytes(), path.stat().st_ctime_ns) for path in site.inbox.glob("a/*")
    }
    site.once()
    stored = site.contents()
    assert site.once().events == []
    shutil.copytree(site.inbox / "a", site.inbox / "b")
    assert len(site.once().of("set.duplicate")) == 2
    site.delete_ledger()
    site.configure(stations={"0412": {"name": "renamed"}, "10431": {"time_offset": 40 * DAY}})
    assert len(site.once().of("set.duplicate")) == 4
    assert site.contents() == stored
    assert sources == {path: (path.read_bytes(), path.stat().st_ctime_ns) for path in sources}


def test_two_instruments_with_equal_samples_are_both_stored(site):
    for number in ("0001", "0002"):
        write_spam(site.inbox, site=number)
    site.once()
    assert site.open().stations() == ["0001", "0002"]


def test_one_instrument_never_supersedes_another(site):
    site.configure(inbox={"folder_levels": ["station"]})
    for serial in ("10431", "10999"):
        write_phoenix(site.inbox / "ridge", document(serial=serial))
    assert "another instrument" in site.once(code=1).one("set.rejected")["reason"]
    assert site.metadata("ridge")[0].revision == 1


def test_new_content_becomes_base_and_earlier_content_never_returns(site):
    contents = [document([block(count=300 + n, seed=n)]) for n in range(3)]
    for number, content in enumerate(contents):
        write_phoenix(site.inbox / str(number), content)
        assert bool(site.once().of("set.revised", superseded=f"superseded_{number}")) == (
            number > 0
        )
    site.delete_ledger()
    result = site.once()
    assert (len(result.of("set.duplicate")), result.warnings) == (3, ["set.warning"] * 2)
    for version, content in zip(("superseded_1", "superseded_2", "base"), contents, strict=True):
        assert np.array_equal(
            site.read("10431", version=version).channels["E1"], joined(content, "E1")
        )
        assert len(pd.read_hdf(site.files()[0], f"ERT_DATA/0/{version}")) == len(
            joined(content, "E1")
        )
    assert site.timesteps() == 1
    site.assert_intact()


def test_a_corrected_header_is_a_revision_that_shares_the_samples(site):
    made = write_spam(site.inbox, seconds=200)
    site.once()
    size = site.files()[0].stat().st_size
    edit(made.header, "58.7", "29.35")
    site.once().one("set.revised")
    assert site.files()[0].stat().st_size < 1.1 * size
    new, old = (
        site.read("0412", units="field", version=v).channels["Ex"] for v in ("base", "superseded_1")
    )
    assert np.allclose(new, 2 * old)
    assert np.array_equal(pd.read_hdf(site.files()[0], "ERT_DATA/0/base"), made.samples)
    site.assert_intact()


def test_float32_is_a_choice(site):
    site.configure(archive={"sample_dtype": "float32"})
    write_phoenix(site.inbox)
    site.once()
    stored = site.read("10431").channels["E1"]
    assert stored.tobytes() == joined(document(), "E1").astype(np.float32).tobytes()
    site.configure(archive={"sample_dtype": "float64"})
    write_phoenix(site.inbox / "again", indent=1)
    site.once().one("set.duplicate")
    site.assert_intact()


def test_positions_come_from_dipoles_settings_and_a_topography_file(site):
    hill = put(site.folder / "hill.xyz", "\ufeffy;x;z\r\n1;2;3\r\n4;5;6.5\r\n")
    settings = {"topography": hill, "channels": {"E2": {"azimuth_deg": 60}}}
    site.configure(stations={"10431": settings})
    write_phoenix(site.inbox)
    site.once()
    path, across = site.files()[0], 20 * np.sin(np.pi / 3)
    expected = [[-25, 0, 0], [25, 0, 0], [-10, -across, 0], [10, across, 0]]
    assert np.allclose(
        pd.read_hdf(path, "ELECTRODES/ELECTRODE_POSITIONS")[["x", "y", "z"]], expected
    )
    assert pd.read_hdf(path, "TOPOGRAPHY/topography").to_numpy().tolist() == [
        [2, 1, 3],
        [5, 4, 6.5],
    ]
    (metadata,) = site.metadata("10431")
    assert metadata.position.assumed == ("elevation_m",)
    assert ["azimuth_deg" in channel.assumed for channel in metadata.channels] == [
        True,
        False,
        True,
    ]


def test_the_station_is_described_as_its_latest_timestep_found_it(site):
    for offset, dipole in ((10, 50), (20, 80), (0, 30)):
        site.configure(metadata={"crew": {"lead": "a"} if offset == 10 else "b"})
        write_phoenix(site.inbox, document([block(offset)], dipole_lengths_m={"E1": dipole}))
        site.once()
    assert pd.read_hdf(site.files()[0], "ELECTRODES/ELECTRODE_POSITIONS")["x"].tolist() == [-40, 40]
    site.assert_intact()


def test_an_append_reads_no_manifest_again(site, monkeypatch):
    reads, read = [], catalogue._read
    monkeypatch.setattr(catalogue, "_read", lambda path: reads.append(path) or read(path))
    for number in range(4):
        write_spam(site.inbox, 2 * number)
    assert (len(site.once().of("set.ingested")), reads) == (4, [])
