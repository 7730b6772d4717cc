"""A receiver's folder, as it reaches the daemon."""

import gzip
import random
import shutil
import zipfile

import h5py
import numpy as np
import pytest

from ingestd.service.state import Alerts, Ledger, events_handled_by
from tests.formats.phoenix_binary.card import TAGS, Card
from tests.harness import command, pasted
from tests.samples import STAMP, at, document, put, write_calibrations, write_phoenix


@pytest.fixture
def card(site):
    return Card(site.inbox)


def left_in(site):
    return sorted(path for path in site.inbox.rglob("*") if path.is_file())


def test_a_folder_is_stored_as_it_grows_and_housekeeping_keeps_what_may_change(site, card):
    site.configure(housekeeping={"sources": "delete"})
    daemon, notes = site.start(), card.recmeta()
    card.write(1), card.write(2, cut=1000)
    daemon.wait("source.deleted", 4)
    daemon.rounds()
    assert [each["state"] for each in site.run("status", "--json").json()["sets"]] == ["growing"]
    card.write(2)
    card.recmeta(stop=STAMP + 99, timing={"gps_alt": 173})
    short = card.write(3, cut=928)
    daemon.wait("set.ingested", 2)
    Card(site.inbox, STAMP + 14).write(1, cut=0)
    daemon.wait("set.ingested", 3)
    daemon.wait("source.deleted", 8)
    daemon.stop()
    assert daemon.warnings == []
    assert set(short) | {notes} <= set(left_in(site))

    card.write(3)
    shutil.rmtree(Card(site.inbox, STAMP + 14).folder)
    assert "grown" in site.once().one("set.revised")["reason"]
    assert card.assert_stored(site, 1, 2, 3).times[0] == at(1)
    assert left_in(site) == [notes]


def test_the_wait_for_a_short_file_runs_on_through_restarts(site, card):
    card.recmeta(), card.write(1, cut=1000)
    assert "may yet grow" in site.once(1).one("set.incomplete")["reason"]
    assert site.alerts() == []
    site.configure(inbox={"incomplete_after_seconds": 1.5})
    for _ in range(20):
        (daemon := site.start()).rounds(2)
        daemon.stop()
        if daemon.of("set.ingested", samples=218):
            return
    pytest.fail("it was never taken")


def test_salvage_takes_a_short_file_now(site, card):
    card.recmeta()
    site.run("salvage", card.write(1, cut=1000)[2]).one("set.ingested", samples=218)


def test_an_upload_folder_by_folder_stores_each_timestep_once(site):
    card, daemon = Card(site.inbox, seconds=360), site.start()
    card.recmeta()
    for channel in TAGS:
        card.write(1, 2, channels=[channel])
        daemon.rounds(2)
    daemon.wait("set.ingested", 2)
    assert daemon.warnings == []
    card.assert_stored(site, 1, 2)


@pytest.mark.parametrize("sources", ["keep", "delete"])
def test_a_missing_file_costs_its_own_samples_until_it_comes(site, card, sources):
    site.configure(housekeeping={"sources": sources})
    card.recmeta(), card.write(1, 3), card.write(2, channels=[1, 2, 4])
    site.once().one("set.warning", reason="H2: its file has not come")
    assert np.isnan(site.read("10431").channels["H2"]).sum() == 900
    card.write(2, channels=[0])
    result = site.once()
    assert result.warnings == ["set.revised"]
    card.assert_stored(site, 1, 2, 3)
    card.write(2), site.delete_ledger()
    assert site.once().warnings == []
    assert site.timesteps() == 3
    site.assert_intact()


@pytest.mark.parametrize("seed", range(3))
def test_any_order_and_any_packing_give_the_same_archive(site, seed):
    card, chance = Card(site.folder / "card"), random.Random(seed)
    files = [card.recmeta(), *card.write(1, 2), *card.write(1, ending="td_2400")]
    site.configure(housekeeping={"sources": "delete"}, inbox={"incomplete_after_seconds": 0})
    chance.shuffle(files)
    for number, path in enumerate(files):
        name, data = path.relative_to(site.folder), path.read_bytes()
        match chance.randrange(4):
            case 0 if path.suffix != ".json":
                put(site.inbox / name, data[: len(data) // 2])
                site.once()
                put(site.inbox / name, data)
            case 1:
                put(site.inbox / f"{name}.gz", gzip.compress(data))
            case 2:
                with zipfile.ZipFile(site.inbox / f"{number}.zip", "w") as bundle:
                    bundle.writestr(str(name), data)
            case _:
                put(site.inbox / name, data)
        if chance.random() < 0.5:
            site.once()
    site.once()
    card.assert_stored(site, 1, 2), card.assert_stored(site, 1, ending="td_2400")
    assert [each.warnings for each in site.metadata("10431", 150)] == [(), ()]
    assert site.metadata("10431", 2400)[0].channels[0].dipole_m == 50
    assert site.timesteps() == 3
    site.assert_intact()


def test_a_zipped_folder_gives_the_station_of_the_plain_one(site):
    card = Card(site.folder / "card" / "north")
    card.recmeta(), card.write(1, 2), put(card.folder / "stats", b"\1\2" * 99)
    shutil.make_archive(site.inbox / "card", "zip", site.folder / "card")
    site.configure(inbox={"folder_levels": ["station", "skip", "survey"]})
    assert site.once().warnings == []
    card.assert_stored(site, 1, 2, station="north")
    assert site.open().series()[0].survey is None


def test_an_unknown_model_waits_for_the_names_of_its_channels(site):
    card, daemon = Card(site.inbox, model=b"MTU-8A"), site.start()
    card.write(1)
    daemon.rounds()
    assert not site.files()
    card.recmeta(
        channel_map={
            "mapping": [{"idx": n, "tag": t} for n, t in {**TAGS, 0: "H1", 2: "H2"}.items()]
        }
    )
    daemon.wait("set.ingested")
    assert (site.read("10431").channels["H1"] == card.volts(0, 1)).all()


CORRECTED = {
    "changes": {
        "E2": {"length1": 40, "length2": 45},
        "H1": {"serial": 777},
        "H2": {"polInv": True},
    },
    "layout": {"E_Azimuth": 30, "H1_Azimuth": 30, "Declination": 8, "Station_Name": "Lower"},
    "timing": {"gps_alt": 120},
}


@pytest.mark.parametrize("order", ["dre", "der", "red", "erd", "rde"])
@pytest.mark.parametrize("is_export", [False, True])
def test_empowers_corrections_win_in_any_order(site, card, order, is_export):
    lengths = {"dipole_lengths_m": {"E1": 50, "E2": 50}, "sensor_serials": {"H1": 53880}}
    block = {**{tag: [0.1, 0.2] for tag in TAGS.values()}, "time_stamp": STAMP}
    steps = {
        "d": lambda: (
            write_phoenix(site.inbox, document([block], **lengths)) if is_export else card.write(1)
        ),
        "r": card.recmeta,
        "e": lambda: card.recmeta("empower_recmeta.json", **CORRECTED),
    }
    said = []
    for step in order:
        steps[step]()
        said += [each["reason"] for each in site.once().of("set.warning")]
    shutil.rmtree(site.archive / ".ingestd")
    site.once()
    (stored,) = site.metadata("10431")
    e1, e2, h1, h2 = stored.channels
    assert [each.azimuth_deg for each in stored.channels] == [30, 120, 30, 120]
    assert (stored.position.declination_deg, stored.position.elevation_m) == (8, 120)
    assert e1.dipole_m == 50
    assert (e2.dipole_m, h1.sensor, h2.reversed) == (
        (50, "53880", False) if is_export else (85, "777", True)
    )
    expected = (
        ["E2 dipole_m 85", "H1 sensor 777", "H2 as inverted"]
        if is_export
        else ["no recmeta"] * (order[0] == "d")
    )
    assert len(said) == len(expected)
    assert all(words in text for words, text in zip(expected, said, strict=True))


def test_a_late_recmeta_brings_the_coils_and_a_setting_overrules_it(site, card):
    site.configure(stations={"10431": {"channels": {"E1": {"reversed": False}}}})
    write_calibrations(site.inbox), card.write(1)
    site.once()
    card.recmeta(changes={"E1": {"polInv": 1}, "E2": {"polInv": 1}})
    site.once()
    field = site.read("10431", channels=["E1", "E2"], units="field").channels
    assert np.allclose([field["E1"], -field["E2"]], [card.volts(n, 1) * 2e4 for n in (1, 4)])
    assert site.read("10431", channels="H1", units="calibrated").units == {"H1": "nT"}


def test_the_recorded_name_is_used_on_request_and_follows_its_correction(site, card):
    site.configure(inbox={"use_recorded_names": True})
    card.recmeta(), card.write(1)
    site.once().one("set.ingested", station="Upper/field")
    card.recmeta("empower_recmeta.json", **CORRECTED)
    assert "name Upper/field -> Lower" in site.once().one("settings.differ")["reason"]
    assert site.run("amend").code == 0
    assert site.open().stations() == ["Lower"]


@pytest.mark.parametrize(("old", "offset", "late"), [(1, 0, 1), (1, 1, 1), (1, 60, 61), (0, 1, 1)])
def test_the_old_firmwares_second_is_applied_once(site, old, offset, late):
    card = Card(site.inbox, old=bool(old))
    card.recmeta(), card.write(2)
    site.configure(stations={"10431": {"time_offset": offset}})
    assert site.once().warnings == []
    assert site.run("amend").code == 0
    assert site.read("10431").times[0] == at(6 + late)


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.parametrize("is_export_first", [False, True])
@pytest.mark.parametrize("ending", ["td_150", "td_2400"])
def test_a_recording_that_comes_both_ways_is_read_once(site, old, is_export_first, ending):
    card, rate = Card(site.inbox, old=old), int(ending[3:])
    volts = {
        t: np.concatenate([card.volts(c, n, ending) for n in (1, 2, 3)]) for c, t in TAGS.items()
    }
    stamps = [STAMP + 1] if rate == 150 else [each for n in (1, 2, 3) for each in card.stamps(n)]
    blocks = [
        {t: np.split(v, len(stamps))[n].astype(float).round(5).tolist() for t, v in volts.items()}
        | {"time_stamp": stamp}
        for n, stamp in enumerate(stamps)
    ]
    steps = [
        lambda: card.write(1, 3, ending=ending),
        lambda: write_phoenix(site.inbox, document(blocks, rate, recording_id=card.id)),
    ]
    card.recmeta()
    for step in steps[::-1] if is_export_first else steps:
        step()
        assert set(site.once().warnings) <= {"qc.gap", "time.old_firmware"}
    site.configure(stations={"10431": {"time_offset": int(old)}})
    assert "OVERLAPS" not in site.run("amend").out
    read, exact = site.read("10431").channels["E1"], volts["E1"]
    first, stop = (len(card.volts(1, 1, ending)), len(exact) - len(card.volts(1, 3, ending)))
    assert np.array_equal(np.delete(read, slice(first, stop)), np.delete(exact, slice(first, stop)))
    assert np.array_equal(read[first:stop], exact[first:stop].astype(float).round(5))

    site.configure(stations={"10431": {"time_offset": 0}})
    assert site.run("amend").code == 0
    card.write(2, ending=ending)
    assert set(site.once().warnings) <= {"time.old_firmware"}
    card.assert_stored(site, 1, 2, 3, ending=ending)
    assert (site.open().gaps("10431"), site.open().series()[0].coverage) == ([], 1)
    assert command("merge", site.archive, site.folder / "copy").code == 0
    for path in [*site.files(), *(site.folder / "copy").rglob("*.h5")]:
        with h5py.File(path) as file:
            starts = file["INDEX/index/block0_values"][()].ravel().tolist()
        assert len(set(starts)) == len(starts)
    for name in ("withdraw", "reinstate"):
        assert site.run(name, "--station", "10431", "--reason", "x").code == 0
    card.assert_stored(site, 1, 2, 3, ending=ending)


def export_of(card, sequence):
    volts = {tag: card.volts(channel, sequence).tolist() for channel, tag in TAGS.items()}
    block = {**volts, "time_stamp": card.stamps(sequence)[0]}
    return write_phoenix(
        card.folder, document([block], recording_id=card.id), f"{sequence}.ts.json"
    )


def test_exports_fill_a_short_channel_and_share_two_files_with_the_originals(site, card):
    site.configure(inbox={"incomplete_after_seconds": 0})
    card.recmeta()
    for sequence in (2, 3, 4, 5):
        card.write(sequence), export_of(card, sequence)
    card.write(3, channels=[1], cut=1000)
    site.once()
    assert (site.read("10431").channels["E1"][900:1800] == card.volts(1, 3)).all()
    assert len(site.files()) == 2


def test_the_other_form_of_a_withdrawn_recording_gets_a_warning(site, card):
    card.recmeta(), card.write(2), site.once()
    site.run("withdraw", "--station", "10431", "--reason", "bench")
    export_of(card, 2)
    assert pasted(site.once().one("set.warning")["remedy"]).code == 0
    assert site.open().stations() == []


def test_a_file_of_another_time_is_left_out_and_kept(site, card):
    site.configure(housekeeping={"sources": "delete"})
    card.recmeta(), card.write(1, 2), put(card.path(1, 2), card.bytes(1, 1))
    assert "E1: its file is left out" in site.once().one("set.warning")["reason"]
    assert (card.path(1, 2).exists(), site.alerts()) == (True, ["qc.channel_missing"])
    card.write(2, channels=[1]), site.once()
    card.assert_stored(site, 1, 2)
    assert site.alerts() == []


def test_late_notes_with_another_map_give_the_components_their_inputs(site, card):
    card.write(1), site.once()
    card.recmeta(
        channel_map={
            "mapping": [{"idx": n, "tag": t} for n, t in {**TAGS, 1: "E2", 4: "E1"}.items()]
        }
    )
    card.write(2), site.once()
    expected = np.concatenate([card.volts(4, 1), card.volts(4, 2)])
    assert np.array_equal(site.read("10431", channels="Ex").channels["Ex"], expected)


def test_repair_draws_on_moved_files_and_keeps_a_withdrawal(site, card):
    site.configure(housekeeping={"sources": "move", "move_to": site.folder / "done"})
    card.recmeta(), card.write(1, 2, 3), site.once()
    site.run("withdraw", "--station", "10431", "--start", at(12), "--reason", "bench")
    with h5py.File(path := site.files()[0]) as file:
        offsets = [
            file[f"ERT_DATA/{n}/base/block0_values"].id.get_chunk_info(0).byte_offset
            for n in (0, 2)
        ]
    data = bytearray(path.read_bytes())
    for offset in offsets:
        data[offset + 99] ^= 1
    path.write_bytes(data)
    assert site.run("repair").code == 0
    card.assert_stored(site, 1, 2)


def test_a_rejection_by_the_first_release_ends_when_the_folder_is_stored(site, card):
    card.recmeta()
    path, ledger = card.write(1)[0], Ledger(site.archive)
    site.archive.mkdir()
    with events_handled_by(lambda *_: None):
        Alerts(ledger, float).raise_("set.rejected", "binary:10431_664746d2", set=str(path))
    ledger.close()
    site.once().one("alert.cleared", alert="set.rejected")
    assert site.run("status").code == 0
