import os
import random
import signal
import time

import h5py
import numpy as np
import pytest

from ingestd import DamagedFileError, DamagedFileWarning
from ingestd.archive import Finding
from ingestd.archive.integrity.verify import Verifier, VerifyTask, select_files
from ingestd.child import Child, ChildDiedError
from ingestd.model import no_tick
from tests.harness import command, findings_in
from tests.samples import (
    block,
    document,
    matrix,
    put,
    write_calibrations,
    write_phoenix,
    write_spam,
)


@pytest.fixture
def stored(site):
    site.configure(versions={"v1": {"steps": [{"filter": "remove_mean"}]}})
    write_calibrations(site.inbox)
    for offset in (0, 2, 4):
        write_phoenix(site.inbox, document([block(offset)]))
    site.once()
    return site.files()[0]


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def damage_chunk(path, key=1, column=1):
    with h5py.File(path) as file:
        chunk = file[f"ERT_DATA/{key}/base/block0_values"].id.get_chunk_info_by_coord((0, column))
    overwrite(path, chunk.byte_offset + 100, b"rot!")


def remove_last_timestep(file):
    del file["ERT_DATA/2"]
    for name in ("axis1", "block0_values"):
        file[f"INDEX/index/{name}"].resize(2, axis=0)


def add_one(path, where=0):
    def change(file):
        file[path][where] += 1

    return change


def first_calibration(file):
    return next(iter(file["CALIBRATIONS"].values()))


TAMPERING = {
    "samples do not match": add_one("ERT_DATA/1/base/block0_values", (5, 1)),
    "samples do not": add_one("ERT_DATA/1/v1/block0_values", (5, 1)),
    "time index": add_one("ERT_DATA/1/base/axis1"),
    "index of timesteps": add_one("INDEX/index/block0_values"),
    "timestep was removed": remove_last_timestep,
    "frame is missing": lambda file: file["ERT_DATA/0"].pop("v1"),
    "labels changed": lambda file: file["ERT_DATA/0/base/axis0"].write_direct(
        np.array([b"E2", b"E1", b"H1"])
    ),
    "metadata attribute": lambda file: file["ERT_DATA/1"].attrs.modify("metadata", "{}"),
    "filters attribute": lambda file: file["ERT_DATA/1/v1"].attrs.modify("filters", "[]"),
    "metadata_1 does not": add_one("DETAILS/1/metadata_1"),
    "METADATA was changed": lambda file: file["METADATA/position"].attrs.modify("latitude", 1.0),
    "ELECTRODE_POSITIONS": add_one("ELECTRODES/ELECTRODE_POSITIONS/block0_values"),
    "the curves in": lambda file: add_one("curve_0")(first_calibration(file)),
    "unknown to ingestd": lambda file: file.copy("ERT_DATA/0", "ERT_DATA/7"),
}


@pytest.mark.parametrize("finding", TAMPERING)
def test_any_change_is_found(stored, finding):
    assert findings_in(stored) == []
    with h5py.File(stored, "r+") as file:
        TAMPERING[finding](file)
    assert finding in " ".join(each.reason for each in findings_in(stored))


def test_a_timestep_removed_with_its_row_of_the_manifest_is_noticed(stored):
    with h5py.File(stored, "r+") as file:
        remove_last_timestep(file)
        file["MANIFEST"].resize((len(file["MANIFEST"]) - 1,))
    result = command("verify", stored)
    assert (result.code, "manifest does not match" in result.out) == (1, True)


def test_every_finding_is_listed_with_file_timestep_channel_and_remedy(site, stored):
    damage_chunk(stored, 0, 0)
    damage_chunk(stored, 2, 2)
    result = command("verify", site.archive, "--json")
    findings = result.json()["findings"]
    assert [(each["file"], each["timestep"], each["channel"]) for each in findings] == [
        (str(stored), "2024-05-17T12:00:00Z (key 0)", "E1"),
        (str(stored), "2024-05-17T12:00:04Z (key 2)", "H1"),
    ]
    assert (result.code, "ingestd repair" in findings[0]["remedy"]) == (1, True)
    assert len(command("verify", site.archive, "--log").of("archive.damaged")) == 2
    assert command("verify", site.archive, "--quick").code == 0
    with pytest.raises(DamagedFileError, match=stored.name):
        site.read("10431")


def test_slices_share_out_the_files_and_stay_put_as_the_archive_grows(site):
    for number in range(12):
        put(site.archive / "s" / f"s_1Hz_2024-{number + 1:02d}.h5", "")
    slices = [select_files(site.archive, part, 3) for part in (1, 2, 3)]
    assert sorted(path for each in slices for path in each) == site.files()
    put(site.archive / "s" / "s_1Hz_2023-01.h5", "")
    assert set(slices[1]) <= set(select_files(site.archive, 2, 3))
    assert command("verify", site.archive, "--slice", "4/3").code == 2


def test_a_missing_part_is_noticed(site):
    site.configure(archive={"max_file_size": 1})
    for offset in (0, 2):
        write_spam(site.inbox, offset)
    site.once()
    site.files()[0].unlink()
    assert "missing, though part 2" in command("verify", site.archive).out


def test_verify_survives_any_damage_and_none_that_it_passes_changes_the_data(site, stored):
    whole, expected, chance = stored.read_bytes(), matrix(site.read("10431")), random.Random(5)
    noticed = 0
    with Verifier(stall_seconds=3) as verifier:
        for _ in range(40):
            stored.write_bytes(whole)
            size = chance.choice([1, 8, 512])
            overwrite(
                stored,
                chance.randrange(len(whole) - size),
                chance.choice([bytes, chance.randbytes])(size),
            )
            if found := list(verifier.check(VerifyTask(stored, quick=False))):
                assert {type(each) for each in found} == {Finding}
                noticed += 1
            else:
                assert np.array_equal(matrix(site.read("10431")), expected)
    assert noticed > 10


def crash(_tick):
    yield "before"
    os.kill(os.getpid(), signal.SIGKILL)


def hang(_tick):
    yield "before"
    time.sleep(600)


@pytest.mark.parametrize(("work", "patience", "fate"), [(crash, 60, "died"), (hang, 0.5, "hung")])
def test_a_child_that_crashes_or_hangs_is_reported(work, patience, fate):
    with pytest.raises(ChildDiedError, match=fate):
        list(Child(no_tick, patience).run(work))


def write_foreign(path):
    with h5py.File(path, "w", libver="v108") as file:
        file["theirs"] = [1]


def wreck_group_header(path):
    with h5py.File(path) as file:
        address = h5py.h5o.get_info(file["ERT_DATA"].id).addr
    overwrite(path, address + 12, b"rot!")


@pytest.mark.parametrize(
    "spoil",
    [
        write_foreign,
        wreck_group_header,
        lambda path: os.truncate(path, 5000),
        lambda path: path.write_text("notes"),
    ],
)
def test_the_writer_steps_around_a_damaged_or_foreign_file(site, spoil):
    first = write_spam(site.inbox, 0)
    site.once()
    (path,) = site.files()
    spoil(path)
    spoiled = path.read_bytes()
    second = write_spam(site.inbox, 2)
    result = site.once(code=1)
    result.one("archive.damaged", file=str(path))
    assert result.one("set.ingested", set=str(second.raw))["file"].endswith("_part2.h5")
    assert path.read_bytes() == spoiled
    assert command("verify", site.archive).code == 1
    path.unlink()
    site.once().one("alert.cleared", alert="archive.damaged")
    assert np.array_equal(
        matrix(site.read("0412")), np.concatenate([first.samples, second.samples])
    )


def test_reading_past_a_file_that_will_not_open_warns(site):
    for offset in (0, 30 * 86400):
        write_spam(site.inbox, offset)
    site.once()
    site.files()[0].write_text("gone")
    with pytest.warns(DamagedFileWarning, match="2024-05"):
        assert len(site.read("0412")) == 500
    assert command("ls", site.archive).code == 1


def test_two_processes_share_a_large_file_and_find_what_one_does(site, monkeypatch):
    for number in range(4):
        write_spam(site.inbox, 2 * number)
    site.once()
    with h5py.File(path := site.files()[0]) as file:
        chunks = [file[f"ERT_DATA/{n}/base/block0_values"].id.get_chunk_info(0) for n in (1, 2)]
    data = bytearray(path.read_bytes())
    for chunk in chunks:
        data[chunk.byte_offset + 99] ^= 1
    path.write_bytes(data)
    path.with_name(path.name.replace("05.h5", "06.h5")).write_bytes(b"no HDF5")
    alone = command("verify", site.archive, "--json").json()
    monkeypatch.setattr("ingestd.archive.integrity.side_by_side._WORTH_A_PROCESS_BYTES", 0)
    shared = command("verify", site.archive, "--json").json()
    assert (shared["timesteps"], len(shared["findings"])) == (4, 3)
    assert sorted(map(str, shared["findings"])) == sorted(map(str, alone["findings"]))
