"""Random seasons against the model. `python -m tests.archive.correct.test_seasons` runs many."""

import argparse
import asyncio
import copy
import json
import shutil
import tempfile
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from ingestd import CalibrationError, read_calibration
from ingestd.clock import SECOND, iso
from ingestd.config import ConfigSource
from ingestd.model import no_tick
from ingestd.service import events_handled_by
from ingestd.service.once import take_one_pass
from ingestd.service.service import Service
from ingestd.simulate import phoenix
from tests.archive.correct.model import BEGINS, COILS, LOWPASS_GAINS, RATE, Export, Model
from tests.harness import Site, command, findings_in
from tests.samples import START, document, put

TALLY = Counter()
FOLDERS = st.sampled_from("ab")
# Recordings 0 and 2 come in rival takes and lengths. Recording 1 comes in parts with other starts.
SAME_START = st.builds(
    Export,
    st.sampled_from([0, 0, 2]),
    st.integers(0, 1),
    st.just(0),
    st.integers(1, 3),
    st.sampled_from([50, 60]),
)
PARTS = st.sampled_from([(0, 2), (0, 3), (1, 2), (2, 3), (-1, 3)])
EXPORTS = SAME_START | st.builds(
    lambda part, dipole_m: Export(1, 0, *part, dipole_m), PARTS, st.sampled_from([50, 60])
)
SETTINGS = st.one_of(
    st.fixed_dictionaries({name: st.sampled_from(values)})
    for name, values in {
        "name": ["north", "10431"],
        "time_offset": [1000, 0],
        "dipole_m": [80, None],
        "reversed": [True, False],
        "sensor": COILS[::-1],
    }.items()
)
CHOICE = st.integers(0, 11)


def calibration_text(kind, serial, gains):
    curves = [
        {"freq_Hz": [1e-3, 1e3], "magnitude": [gain] * 2, "phs_deg": [0, 0]} for gain in gains
    ]
    tags = ("E1", "H1") if kind == "receiver" else ("H1",)
    head = {
        "file_type": f"{kind} calibration",
        "instrument_type": "MTU-5C",
        "timestamp_utc": START - 9,
    }
    serials = {"inst_serial": "10431", "sensor_serial": serial}
    return json.dumps(
        {**head, **serials, "cal_data": [{"tag": t, "chan_data": curves} for t in tags]}
    )


def export_text(export):
    block = dict(zip(("E1", "H1"), export.volts.T.tolist(), strict=True))
    name = phoenix.recording_id("10431", BEGINS[export.recording] + 18)
    header = {"recording_id": name, "dipole_lengths_m": {"E1": export.dipole_m}}
    return json.dumps(document([{**block, "time_stamp": export.stamp + 18}], RATE, **header))


def pick(items, choice):
    return items[choice % len(items)]


class Season(RuleBasedStateMachine):
    """The service lives on from step to step, as the daemon does, until a step restarts it."""

    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.site, self.model, self.loop = Site(self.folder), Model(), asyncio.Runner()
        self.site.configure(inbox={"settle_seconds": 0})
        self.service, self.backup, self.verified = None, None, {}
        self.copy = Site(self.folder / "copy")
        self.inbox, self.earlier = {}, {}
        """By path, the export that lies there, in order of arrival; and the text before."""

    def teardown(self):
        self.stop()
        self.loop.close()
        shutil.rmtree(self.folder)
        TALLY["sequences"] += 1

    def stop(self):
        if self.service:
            self.service.close()
        self.service = None

    def write_settings(self):
        own = self.model.settings
        line = {"reversed": own.reversed} | ({"dipole_m": own.dipole_m} if own.dipole_m else {})
        station = {"name": own.name, "time_offset": own.time_offset, "lowpass_hz": 10_000}
        self.site.configure(
            stations={"10431": {**station, "channels": {"Ex": line, "H1": {"sensor": own.sensor}}}}
        )

    def take_what_came(self, expected=True):
        async def one_pass():
            config = ConfigSource(self.site.config).load()
            self.service = self.service or Service(config, self.site.config, once=True)
            self.service.context.pipeline.writer.config = config
            self.service.make_inboxes()
            self.service.maintenance.request()
            return await take_one_pass(self.service, None, no_tick)

        events = []
        with events_handled_by(lambda name, fields: events.append((name, fields))):
            assert self.loop.run(one_pass()) == expected, events
        self.inbox = {path: export for path, export in self.inbox.items() if path.exists()}
        return [name for name, _ in events]

    def arrive(self, path, text, content, receive):
        """`receive(place, content)` tells the model."""
        if path in self.earlier and self.earlier[path][-1][0] == text:
            self.earlier[path].pop()
        self.earlier.setdefault(path, []).append((text, content, receive))
        put(path, text)
        if isinstance(content, Export):
            self.inbox.pop(path, None)
            self.inbox[path] = content
        receive(path, content)
        assert "archive.missing" not in self.take_what_came()

    def send(self, folder, export):
        path = self.site.inbox / folder / f"{export.recording}.ts.json"
        self.arrive(path, export_text(export), export, self.model.deliver)

    def command(self, name, *flags):
        result = self.site.run(name, *flags)
        assert result.code in (0, 1), result.err
        return result

    def choose(self, choice, is_whole_station):
        """Some timesteps, and the flags that select them."""
        name, start = pick(self.model.timesteps, choice).slot
        if is_whole_station:
            return [each for each in self.model.timesteps if each.slot[0] == name], (
                "--station",
                name,
            )
        times = "--start", iso(start * SECOND), "--end", iso((start + 1) * SECOND)
        return [each for each in self.model.timesteps if each.slot == (name, start)], (
            "--station",
            name,
            *times,
        )

    @initialize(export=EXPORTS)
    def begin(self, export):
        self.write_settings()
        put(
            self.site.inbox / "r.rxcal.json",
            calibration_text("receiver", "", LOWPASS_GAINS.values()),
        )
        path = put(
            self.site.inbox / "a" / f"{COILS[0]}.scal.json",
            text := calibration_text("sensor", COILS[0], [100]),
        )
        self.earlier[path] = [(text, 100, self.model.coils[COILS[0]].receive)]
        self.model.coils[COILS[0]].receive(path, 100)
        self.send("a", export)

    @rule(folder=FOLDERS, export=EXPORTS)
    def deliver(self, folder, export):
        self.send(folder, export)

    @rule(folder=FOLDERS, choice=CHOICE)
    def deliver_again(self, folder, choice):
        self.send(
            folder, pick([e for each in self.model.timesteps for e in each.delivered], choice)
        )

    @rule(folder=FOLDERS, choice=CHOICE, is_late_part=st.booleans())
    def excerpt(self, folder, choice, is_late_part):
        whole = pick(self.model.timesteps, choice).base
        part = {"first": whole.stop - 1} if whole.recording == 1 else {"stop": whole.first + 1}
        self.send(
            folder,
            whole._replace(**part)
            if is_late_part or whole.recording != 1
            else whole._replace(first=1, stop=2),
        )

    @rule(folder=FOLDERS, choice=CHOICE, is_earlier_too=st.booleans())
    def extend(self, folder, choice, is_earlier_too):
        part = pick(self.model.timesteps, choice).base
        self.send(
            folder, part._replace(first=-1 if is_earlier_too and part.recording == 1 else 0, stop=3)
        )

    @rule(folder=FOLDERS, choice=CHOICE)
    def correct_a_header(self, folder, choice):
        wrong = pick(self.model.timesteps, choice).base
        self.send(folder, wrong._replace(dipole_m=110 - wrong.dipole_m))

    @rule(
        folder=FOLDERS,
        serial=st.sampled_from([COILS[0], *COILS]),
        gain=st.sampled_from([200, 300, 100]),
    )
    def correct_a_calibration(self, folder, serial, gain):
        path, text = (
            self.site.inbox / folder / f"{serial}.scal.json",
            calibration_text("sensor", serial, [gain]),
        )
        self.arrive(path, text, gain, self.model.coils[serial].receive)

    @rule(folder=FOLDERS, choice=CHOICE, lowpass_hz=st.sampled_from([1000, 100]))
    def correct_a_recmeta(self, folder, choice, lowpass_hz):
        recording = pick(self.model.timesteps, choice).base.recording
        text = phoenix.recmeta("10431", BEGINS[recording] + 18, ("E1", "H1")).replace(
            "10000", str(lowpass_hz)
        )
        path = self.site.inbox / folder / str(recording) / "recmeta.json"
        self.arrive(path, text, lowpass_hz, self.model.recmetas[recording].receive)

    @precondition(lambda self: any(len(texts) > 1 for texts in self.earlier.values()))
    @rule(choice=CHOICE)
    def change_it_back(self, choice):
        path = pick([path for path, texts in self.earlier.items() if len(texts) > 1], choice)
        self.arrive(path, *self.earlier[path][-2])

    @rule(change=SETTINGS)
    def rename_or_change_a_setting(self, change):
        self.model.settings = self.model.settings._replace(**change)
        self.write_settings()

    @rule(change=SETTINGS, choice=CHOICE, is_all=st.booleans())
    def amend(self, change, choice, is_all):
        self.rename_or_change_a_setting(change)
        start = pick(self.model.timesteps, choice).slot[1]
        chosen = [each for each in self.model.timesteps if is_all or each.slot[1] >= start]
        result = self.command("amend", *(() if is_all else ("--start", iso(start * SECOND))))
        assert (result.code == 0) == self.model.amend(chosen), result.out

    @rule(choice=CHOICE, is_whole_station=st.booleans())
    def withdraw(self, choice, is_whole_station):
        chosen, flags = self.choose(choice, is_whole_station)
        self.command("withdraw", *flags, "--reason", "bench")
        for each in chosen:
            each.state = "withdrawn" if each.state == "live" else each.state

    @precondition(lambda self: len(self.model.live) < len(self.model.timesteps))
    @rule(choice=CHOICE, is_whole_station=st.booleans())
    def reinstate(self, choice, is_whole_station):
        chosen, flags = self.choose(choice, is_whole_station)
        if len({each.slot for each in chosen}) == len(chosen):  # else either might come back
            self.command("reinstate", *flags)
            self.model.reinstate(chosen)

    @precondition(lambda self: any(len(each.delivered) > 1 for each in self.model.timesteps))
    @rule(choice=CHOICE, revision=st.sampled_from([None, 1, 2]))
    def revert(self, choice, revision):
        revised = pick([each for each in self.model.timesteps if len(each.delivered) > 1], choice)
        chosen, flags = self.choose(self.model.timesteps.index(revised), is_whole_station=False)
        self.command("revert", *flags, *(("--revision", revision) if revision else ()))
        for each in chosen:
            self.model.revert(each, revision)
        self.model.cover()

    @rule(choice=CHOICE, name=st.sampled_from(["withdraw", "reinstate", "revert"]))
    def decide_on_a_calibration(self, choice, name):
        coil = self.model.coils[COILS[0]]
        gain = pick(coil.delivered, choice)
        path = put(
            self.folder / f"{COILS[0]}.scal.json", calibration_text("sensor", COILS[0], [gain])
        )
        self.command(
            name, "--calibration", read_calibration(path).content_id()[:12], "--reason", "x"
        )
        (coil.withdrawn.add if name == "withdraw" else coil.withdrawn.discard)(gain)
        coil.delivered += [gain] if name == "revert" else []

    @rule(loss=st.sampled_from(["nothing", "the ledger", ".ingestd", "the mtimes"]))
    def restart_and_lose(self, loss):
        self.stop()
        archive = self.site.archive
        if loss == "the ledger":
            self.site.delete_ledger()
        elif loss == ".ingestd":
            shutil.rmtree(archive / ".ingestd")
        elif loss == "the mtimes":
            archive.rename(self.folder / "original")
            for path in sorted((self.folder / "original").rglob("*"), reverse=True):
                if path.is_file():
                    put(archive / path.relative_to(self.folder / "original"), path.read_bytes())
            shutil.rmtree(self.folder / "original")
        assert not {"set.ingested", "set.revised", "archive.missing"} & set(self.take_what_came())

    @precondition(lambda self: not self.backup)
    @rule(choice=CHOICE)
    def copy_a_file(self, choice):
        name = pick(self.model.timesteps, choice).file
        own = [each for each in self.model.timesteps if each.file == name]
        if [path.name for path in self.site.archive.glob(f"{name[:-3]}*")] == [Path(name).name]:
            self.backup = name, (self.site.archive / name).read_bytes(), copy.deepcopy(own)

    @precondition(lambda self: self.backup)
    @rule()
    def restore_an_older_file(self):
        (name, data, older), self.backup, model = self.backup, None, self.model
        if list(self.site.archive.glob(f"{name[:-3]}_part*")):
            return  # the model does not know which part a timestep is in
        put(self.site.archive / name, data)
        shutil.rmtree(self.copy.archive, ignore_errors=True)  # it knows what the model forgets
        elsewhere = [each for each in model.timesteps if each.file != name]
        model.timesteps = elsewhere + [
            e for e in older if e.number not in (o.number for o in elsewhere)
        ]
        for part in (each for each in model.timesteps if each.state == "covered"):
            if not any(part.base.is_part_of(e) for each in model.timesteps for e in each.delivered):
                part.state = "live"
        model.cover()
        for path, export in sorted(self.inbox.items(), key=lambda item: item[1].stamp):
            model.deliver(path, export)
        self.take_what_came()

    @rule(choice=CHOICE)
    def damage_a_file_run_and_restore_it(self, choice):
        timesteps = self.model.timesteps
        known = {export for each in timesteps for export in each.delivered}
        # Otherwise the archive learns something meanwhile, which the model has no words for.
        if known >= set(self.inbox.values()) and len({e.base.recording for e in timesteps}) == len(
            timesteps
        ):
            path = pick(self.site.files(), choice)
            sound = path.read_bytes()
            path.write_bytes(b"\0" + sound[1:])
            self.take_what_came(expected=False)
            path.write_bytes(sound)
            self.take_what_came()
            self.backup = None

    def back_up(self):
        result = command("merge", self.site.archive, self.copy.archive)
        assert result.code == 0, result.out

    @rule()
    def merge_into_a_copy(self):
        self.back_up()
        assert self.copy.meaning(with_files=False) == self.site.meaning(with_files=False)

    @rule(choice=CHOICE, place=st.floats(0, 0.999))
    def flip_a_bit_and_repair(self, choice, place):
        self.back_up()
        data = bytearray((path := pick(self.site.files(), choice)).read_bytes())
        data[int(place * len(data))] ^= 1
        path.write_bytes(data)
        result = self.command("repair", "--from", self.copy.archive)
        assert result.code == 0, result.out
        self.take_what_came()
        self.backup = None

    @rule()
    def lose_the_disk_and_merge_the_copy_back(self):
        self.back_up()
        self.stop()
        shutil.rmtree(self.site.archive)
        assert self.command("merge", self.copy.archive).code == 0
        assert not {"set.ingested", "set.revised"} & set(self.take_what_came())
        self.backup = None

    @precondition(lambda self: "housekeeping" not in self.site.config.read_text())
    @rule()
    def turn_housekeeping_on(self):
        self.site.configure(housekeeping={"sources": "delete"})
        self.take_what_came()

    @invariant()
    def reads_in_every_unit_equal_the_models(self):
        TALLY["steps"] += 1
        archive = self.site.open()
        assert archive.stations() == sorted({each.slot[0] for each in self.model.live})
        for name in archive.stations():
            starts = [int(each.start.astype(int)) // SECOND for each in archive.timesteps(name)]
            assert starts == sorted(
                each.slot[1] for each in self.model.live if each.slot[0] == name
            )
            for units in ("volts", "mV", "field", "calibrated"):
                ticks, values = self.model.read(name, units)
                if values is None:
                    with pytest.raises(CalibrationError):
                        archive.read(name, units=units)
                    continue
                series = archive.read(name, units=units)
                assert (series.times.astype(int) // (SECOND // RATE)).tolist() == ticks
                assert np.allclose(
                    np.column_stack(list(series.channels.values())), values, 1e-9, 1e-9
                )

    @invariant()
    def no_recording_is_there_twice_and_every_file_verifies(self):
        held = listed = 0
        for path, data in self.site.contents().items():
            if self.verified.get(path, [None])[0] != data:
                assert findings_in(path) == []
                with h5py.File(path) as file:
                    self.verified[path] = (
                        data,
                        len(file["ERT_DATA"]),
                        len(file["INDEX/index/axis1"]),
                    )
            held, listed = held + self.verified[path][1], listed + self.verified[path][2]
        assert (held, listed) == (len(self.model.timesteps), len(self.model.live))


class SeasonWithoutCopies(Season):
    """Several times as quick: merge and repair each start a process."""

    merge_into_a_copy = flip_a_bit_and_repair = lose_the_disk_and_merge_the_copy_back = None


def run_seasons(sequences, steps, number, without_copies=False):
    own = settings(
        max_examples=sequences,
        stateful_step_count=steps,
        deadline=None,
        database=None,
        phases=[Phase.generate],  # shrinking would take hours
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(
        seed(number)(SeasonWithoutCopies if without_copies else Season), settings=own
    )


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_random_seasons(number):
    run_seasons(2, 16, number)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sequences", type=int, default=5000)
    parser.add_argument("--steps", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0, dest="number")
    parser.add_argument("--without-copies", action="store_true")
    run_seasons(**vars(parser.parse_args()))
    print(dict(TALLY))
