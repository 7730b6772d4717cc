"""The files that are measured. Each is made once, and kept in the work folder."""

import functools
import itertools
import json
import shutil
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ingestd.simulate import phoenix, spam
from ingestd.simulate.phoenix_binary import Receiver
from ingestd.simulate.signals import volts
from ingestd.simulate.station import PHOENIX_TAGS, SPAM_INPUTS

START = 1_714_521_600  # 1 May 2024
BURSTS_IN_400_MB = 126
_RATE = 24_000


def made_once(folder: Path, fill: Callable[[Path], None]) -> Path:
    if not folder.exists():
        unfinished = folder.with_suffix(".unfinished")
        shutil.rmtree(unfinished, ignore_errors=True)
        unfinished.mkdir(parents=True)
        fill(unfinished)
        unfinished.rename(folder)
    return folder


@functools.cache
def _burst_text(number: int, tag: str) -> str:
    return phoenix.samples_text(volts(tag, (START + 30 * number) * 10**6, _RATE, 2 * _RATE, 0))


def _phoenix_text(bursts: int, layout: str, serial: str = "10431", first: int = 0) -> Iterator[str]:
    """Larger files repeat the first 400 MB of samples, far beyond the reach of deflate."""
    every = range(first, first + bursts)
    extent = START + 30 * first, START + 30 * every.stop
    head = "".join(phoenix.series_text(serial, _RATE, extent, {}, []))
    yield head[: head.rindex("[") + 1]
    blocks = [every] if layout == "continuous" else [[n] for n in every]
    for numbers in blocks:
        yield f"{',' if numbers[0] > first else ''}\n    {{\n"
        for tag in PHOENIX_TAGS:
            yield f'      "{tag}": ['
            for number in numbers:
                yield "," * (number != numbers[0]) + _burst_text(number % BURSTS_IN_400_MB, tag)
            yield "],\n"
        yield f'      "time_stamp": {START + 30 * numbers[0]}\n    }}'
    yield "\n  ]\n}\n"


def phoenix_file(work: Path, layout: str = "bursts", scale: int = 1) -> Path:
    """The layout is bursts, minified or continuous. Returns the folder."""

    def fill(folder: Path) -> None:
        parts = _phoenix_text(BURSTS_IN_400_MB * scale, layout)
        if layout == "minified":
            parts = (part.replace("\n", "").replace("  ", "").replace(": ", ":") for part in parts)
        name = f"{phoenix.recording_id('10431', START)}_{_RATE}.ts.json"
        with (folder / name).open("w") as file:
            file.writelines(parts)

    return made_once(work / f"phoenix-{layout}-{scale}", fill)


def phoenix_backlog(work: Path, scale: int = 1) -> Path:
    """Four files of 50 MB from each of four stations; or `scale` times as many."""

    def fill(folder: Path) -> None:
        for serial, number in itertools.product(range(10431, 10435), range(4 * scale)):
            name = f"{phoenix.recording_id(str(serial), START + 480 * number)}_{_RATE}.ts.json"
            with (folder / name).open("w") as file:
                file.writelines(_phoenix_text(16, "bursts", str(serial), 16 * number))

    return made_once(work / f"phoenix-backlog-{scale}", fill)


def _as_mt_io_needs(notes: dict) -> dict:
    for channel in notes["chconfig"]["chans"]:
        channel.update(ga=1, sampleRate=_RATE, pot_p=1000, pot_n=1000, type_name="MTC-150")
    notes["timing"].update(gps_lat=52.3793, gps_lon=13.0646, tm_drift="0")
    notes["layout"].update(Notes="", Company_Name="none", Operator="none")
    models = {"receiver_model": "RMT03", "receiver_commercial_name": "MTU-5C"}
    return {**notes, **models, "motherboard": {"mb_fw_ver": "1"}}


def receiver_files(work: Path, hours: int) -> Path:
    """Five channels at 150 Hz, and 2 s at 24 kHz in every thirty; the same in each file."""

    def fill(folder: Path) -> None:
        slow, fast = (
            {tag: volts(tag, START * 10**6, rate, rate * seconds, 0) for tag in PHOENIX_TAGS}
            for rate, seconds in ((150, 360), (_RATE, 24))
        )
        folder /= phoenix.recording_id("10431", START)
        for number, tag in itertools.product(range(10 * hours), PHOENIX_TAGS):
            receiver, at = Receiver("10431", START, 360, number + 1, 12.6, 9), START + 360 * number
            bursts = zip(range(at, at + 360, 30), fast[tag].reshape(12, -1), strict=True)
            for rate, runs in ((150, [(at, slow[tag][0 if number else 150 :])]), (_RATE, bursts)):
                (path := folder / receiver.path(tag, rate)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                path.write_bytes(b"".join(receiver.file(tag, rate, runs)))
        coils = {tag: f"5388{tag[1]}" for tag in PHOENIX_TAGS if tag[0] == "H"}
        notes = json.loads(receiver.recmeta(coils, phoenix.DIPOLES_M, 30))
        (folder / "recmeta.json").write_text(json.dumps(_as_mt_io_needs(notes)))

    return made_once(work / f"receiver-{hours}h", fill)


@functools.lru_cache(maxsize=2)
def _spam_samples(rate: float, seconds: int, seed: int) -> np.ndarray:
    columns = [volts(i.name, START * 10**6, rate, round(rate * seconds), seed) for i in SPAM_INPUTS]
    return np.column_stack(columns).astype(np.float32)


def write_spam(
    folder: Path, site: int, number: int, rate: float, seconds: int, seed: int = 0
) -> Path:
    """The RAW is written last, and returned."""
    event = (START + number * seconds) * 10**6, _spam_samples(rate, seconds, seed)
    take = spam.Take(f"{site:04d}", rate, SPAM_INPUTS, [event])
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{take.stem}.XTR").write_text(spam.xtr_text(take))
    (raw := folder / f"{take.stem}.RAW").write_bytes(spam.raw_bytes(take))
    return raw


def spam_files(work: Path, files: int, seconds: int = 3600, rate: float = 500) -> Path:
    def fill(folder: Path) -> None:
        for number in range(files):
            write_spam(folder, 412, number, rate, seconds, seed=number if files <= 24 else 0)

    return made_once(work / f"spam-{files}x{seconds}s-{rate:g}Hz", fill)


def small_sets(work: Path, stations: int, sets: int) -> Path:
    """Ten seconds at 50 Hz each, so that the cost of a set is all overhead. A folder a station."""

    def fill(folder: Path) -> None:
        for site, number in itertools.product(range(1, stations + 1), range(sets // stations)):
            write_spam(folder / f"{site:04d}", site, number, 50, 10)

    return made_once(work / f"small-{stations}x{sets // stations}", fill)
