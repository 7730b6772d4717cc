"""A site with a Phoenix receiver and a SPAM logger, delivering one interval after another."""

import functools
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ingestd.clock import SECOND
from ingestd.estimator import Complex
from ingestd.formats import leap_seconds
from ingestd.model import Values
from ingestd.simulate import phoenix, spam
from ingestd.simulate.earth import COMPONENTS
from ingestd.simulate.ground import Ground
from ingestd.simulate.phoenix_binary import Receiver
from ingestd.simulate.signals import SIGNAL_FAULTS, volts, with_fault

FAULTS = {
    **{fault: f"qc.{fault}" for fault in SIGNAL_FAULTS},
    "gap": "qc.gap",
    "missed_burst": "qc.gap",
    "overlap": "qc.overlap",
    "truncated": "set.incomplete",
    "corrupt": "set.rejected",
    "no_calibration": "calibration.missing",
    "low_battery": "station.battery_low",
    "gps_lost": "station.gps_lost",
}
"""Each fault, and the event that it raises."""
RECEIVER_FAULTS = ("low_battery", "gps_lost")
"""Only the receiver's own files tell of these."""
PHOENIX_TAGS = ("E1", "E2", "H1", "H2", "H3")
SPAM_INPUTS = (
    spam.Input("Bx", 201, 0),
    spam.Input("By", 202, 90),
    spam.Input("Bz", 203, 0, 90),
    spam.Input("Ex", 60.0, 0),
    spam.Input("Ey", 57.5, 90),
)
_COMPONENTS = {
    **dict(zip(PHOENIX_TAGS, COMPONENTS, strict=True)),
    **{each.name: each.name.replace("B", "H") for each in SPAM_INPUTS},
}
_FAULTY_CHANNELS = ("E1", "Ex")
_BURST_EVERY_SECONDS = 10
_CALIBRATED_AT = 946_684_800


class Station(NamedTuple):
    """`start` is in Unix seconds, UTC. Faults strike the last interval, and the channel Ex."""

    folder: Path
    start: int
    intervals: int = 4
    seconds: int = 60
    instruments: tuple[str, ...] = ("phoenix", "spam")
    faults: tuple[str, ...] = ()
    serial: str = "10431"
    site: str = "0412"
    phoenix_rate: float = 150
    burst_rate: float = 2400
    spam_rate: float = 250
    seed: int = 0
    ground: Ground | None = None
    """Without one, the channels have unrelated noise and lines."""

    @property
    def _coils(self) -> dict[str, str]:
        return {tag: f"5{self.serial[-3:]}{tag[1]}" for tag in PHOENIX_TAGS if tag[0] == "H"}

    def write_calibrations(self) -> Iterator[Path]:
        stamp, folder = _CALIBRATED_AT, self.folder / "calibrations"
        if "no_calibration" in self.faults:
            return
        if {"phoenix", "phoenix-binary"} & set(self.instruments):
            text = phoenix.receiver_calibration(self.serial, stamp, PHOENIX_TAGS)
            yield _deliver(folder / f"{self.serial}_{stamp:08X}.rxcal.json", [text])
            for coil in self._coils.values():
                text = phoenix.coil_calibration(coil, self.serial, stamp)
                yield _deliver(folder / f"{coil}_{stamp:08X}.scal.json", [text])
        for each in SPAM_INPUTS[:3] if "spam" in self.instruments else ():
            serial = int(each.size)
            suffix, write = ("RSPX", spam.rspx_text) if serial % 2 else ("RSP", spam.rsp_text)
            yield _deliver(folder / f"{spam.coil_name(serial)}.{suffix}", [write(serial)])

    def write_interval(self, number: int) -> Iterator[Path]:
        faults = self.faults if number == self.intervals - 1 else ()
        shift = self.seconds // 2 * (("gap" in faults) - ("overlap" in faults))
        start = self.start + number * self.seconds + shift
        if "phoenix" in self.instruments:
            yield from self._write_phoenix(start, faults)
        if "phoenix-binary" in self.instruments:
            yield from self._write_receiver(number + ("gap" in faults), faults)
        if "spam" in self.instruments:
            yield from self._write_spam(start, faults, as_xml=bool(number % 2))

    def remote(self) -> "Station":
        """Under the same sky, with the next serial and site, and no change or fault."""
        return self._replace(
            serial=str(int(self.serial) + 1),
            site=f"{(int(self.site) + 1) % 10_000:04d}",
            faults=(),
            ground=self.ground and Ground(self.ground.earth, self.ground.sky),
        )

    def write_all(self) -> list[Path]:
        later = (path for number in range(self.intervals) for path in self.write_interval(number))
        return [*self.write_calibrations(), *later]

    def _volts(
        self, name: str, start: int, rate: float, seconds: int, faults: tuple[str, ...]
    ) -> Values:
        if self.ground:
            signal = _from_ground(self, name in PHOENIX_TAGS, start, rate, seconds)[
                _COMPONENTS[name]
            ]
        else:
            signal = volts(name, start * 10**6, rate, round(rate * seconds), self.seed)
        for fault in faults if name in _FAULTY_CHANNELS else ():
            signal = with_fault(signal, fault) if fault in SIGNAL_FAULTS else signal
        return signal

    def _bursts(self, start: int, faults: tuple[str, ...]) -> list[int]:
        first_burst = start + (self.start - start) % _BURST_EVERY_SECONDS
        bursts = list(range(first_burst, start + self.seconds, _BURST_EVERY_SECONDS))
        if "missed_burst" in faults:
            del bursts[len(bursts) // 2]
        return bursts

    def _write_receiver(self, number: int, faults: tuple[str, ...]) -> Iterator[Path]:
        start, leap = self.start + number * self.seconds, _leap_seconds(self.start)
        health = 11.2 if "low_battery" in faults else 12.6, 0 if "gps_lost" in faults else 9
        receiver = Receiver(self.serial, self.start + leap, self.seconds, number + 1, *health)
        folder = self.folder / "recdata" / phoenix.recording_id(self.serial, receiver.start)
        notes = receiver.recmeta(self._coils, phoenix.DIPOLES_M, _BURST_EVERY_SECONDS)
        yield _deliver(folder / "recmeta.json", [notes])
        rate, starts = round(self.phoenix_rate), self._bursts(start, faults)
        settling = 0 if number else rate  # the recording's first second is not kept
        for own, firsts, seconds, skip in (
            (rate, [start], self.seconds, settling),
            (round(self.burst_rate), starts, 1, 0),
        ):
            blocks = {
                at + leap: {
                    tag: self._volts(tag, at, own, seconds, faults)[skip:] for tag in PHOENIX_TAGS
                }
                for at in (firsts if own else ())
            }
            for tag in PHOENIX_TAGS if own else ():
                runs = [(stamp, channels[tag]) for stamp, channels in blocks.items()]
                yield _deliver(
                    folder / receiver.path(tag, own), receiver.file(tag, own, runs), faults
                )

    def _write_phoenix(self, start: int, faults: tuple[str, ...]) -> Iterator[Path]:
        leap = _leap_seconds(start)
        stamp = start + leap
        folder = self.folder / "phoenix" / phoenix.recording_id(self.serial, stamp)
        if start != self.start or "phoenix-binary" not in self.instruments:  # else the card has one
            yield _deliver(
                folder / "recmeta.json", [phoenix.recmeta(self.serial, stamp, PHOENIX_TAGS)]
            )
        bursts = self._bursts(start, faults)
        for rate, starts, seconds in (
            (self.phoenix_rate, [start], self.seconds),
            (self.burst_rate, bursts, 1),
        ):
            if not rate or not starts:
                continue
            blocks = (
                (
                    at + leap,
                    {tag: self._volts(tag, at, rate, seconds, faults) for tag in PHOENIX_TAGS},
                )
                for at in starts
            )
            span = (stamp, stamp + self.seconds)
            text = phoenix.series_text(self.serial, rate, span, self._coils, blocks)
            yield _deliver(folder / f"{folder.name}_{rate:g}.ts.json", text, faults)

    def _write_spam(self, start: int, faults: tuple[str, ...], *, as_xml: bool) -> Iterator[Path]:
        columns = [
            self._volts(i.name, start, self.spam_rate, self.seconds, faults) for i in SPAM_INPUTS
        ]
        events = [(start * 10**6, np.column_stack(columns))]
        take = spam.Take(self.site, self.spam_rate, SPAM_INPUTS, events)
        folder = self.folder / "spam" / self.site
        yield _deliver(folder / f"{take.stem}.RAW", [spam.raw_bytes(take)], faults)
        suffix, write = ("XTRX", spam.xtrx_text) if as_xml else ("XTR", spam.xtr_text)
        yield _deliver(folder / f"{take.stem}.{suffix}", [write(take)])


@functools.lru_cache(maxsize=1)
def _from_ground(
    station: Station, is_phoenix: bool, start: int, rate: float, seconds: int
) -> dict[str, Values]:
    """All channels are made together, and then asked for one by one."""
    inputs = {_COMPONENTS[each.name]: each for each in SPAM_INPUTS}

    def response(component: str, frequencies: Values) -> Complex:
        if is_phoenix:
            return phoenix.response(component, frequencies)
        return spam.response(inputs[component], frequencies)

    assert station.ground
    name = station.serial if is_phoenix else station.site
    return station.ground.volts(name, start, rate, round(rate * seconds), response)


def _leap_seconds(start: int) -> int:
    return start - leap_seconds.current_table().to_utc_ns(start * SECOND) // SECOND


def _deliver(path: Path, parts: Iterable[str | bytes], faults: tuple[str, ...] = ()) -> Path:
    """Under a hidden name first, as rsync does."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{path.name}.part")
    with temporary.open("wb") as file:
        for part in parts:
            file.write(part.encode() if isinstance(part, str) else part)
        if "truncated" in faults:
            file.truncate(file.tell() * 2 // 3)
        if "corrupt" in faults:
            file.seek(0)
            file.write(b"\x01garbled\x02")
    os.replace(temporary, path)
    return path
