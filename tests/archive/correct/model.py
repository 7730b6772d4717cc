"""The five rules of docs/corrections.md, for one receiver, in plain Python and with no files."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tests.samples import START, noise

RATE = 10
BEGINS = (START, START + 100, 1_717_199_900)  # the last is 100 s before June
LOWPASS_GAINS = {10_000: 1.0, 1000: 0.9, 100: 0.8, 10: 0.7}
COILS = ("53880", "53881")


class Export(NamedTuple):
    """Seconds `first` to `stop` of a recording. Another `take` is other samples at those times."""

    recording: int
    take: int
    first: int
    stop: int
    dipole_m: float

    @property
    def stamp(self):
        return BEGINS[self.recording] + self.first

    @property
    def volts(self):
        whole = noise((5 * RATE, 2), [self.recording, self.take])
        return whole[(self.first + 1) * RATE : (self.stop + 1) * RATE]

    def has_samples_of(self, other):
        return self[:4] == other[:4]

    def is_part_of(self, other):
        is_inside = other.first <= self.first and self.stop <= other.stop
        return self[:2] == other[:2] and is_inside and not self.has_samples_of(other)


class Settings(NamedTuple):
    name: str = "10431"
    time_offset: int = 0
    dipole_m: float | None = None
    reversed: bool = False
    sensor: str = COILS[0]


@dataclass(eq=False)
class Rivals:
    """Rule 3: the later delivery wins, and reading a file again is no delivery."""

    delivered: list = field(default_factory=list)
    held_at: dict = field(default_factory=dict)

    def is_delivery(self, place, content):
        held = self.held_at.get(place, [])
        is_changed_back = held and held[-1] != content and content in (*held, self.delivered[0])
        return content not in self.delivered or bool(is_changed_back)

    def see(self, place, content):
        self.held_at.setdefault(place, []).append(content)


@dataclass(eq=False)
class Supplements(Rivals):
    withdrawn: set = field(default_factory=set)

    def receive(self, place, content):
        if content in self.withdrawn:
            return
        if content != self.in_force and self.is_delivery(place, content):
            self.delivered.append(content)
        self.see(place, content)

    @property
    def in_force(self):
        return next((each for each in reversed(self.delivered) if each not in self.withdrawn), None)


@dataclass(eq=False)
class Timestep(Rivals):
    number: int = 0
    settings: Settings = field(default_factory=Settings)
    state: str = "live"
    reverts: dict = field(default_factory=dict)

    @property
    def base(self):
        return self.delivered[-1]

    @property
    def slot(self):
        return self.settings.name, self.base.stamp + self.settings.time_offset

    @property
    def file(self):
        name, start = self.slot
        return f"{name}/{name}_{RATE}Hz_{np.datetime64(start, 's').astype('M8[M]')}.h5"

    def way(self, settings):
        return self.settings.name, settings.time_offset - self.settings.time_offset

    def revise(self, place, export):
        self.delivered.append(export)
        self.see(place, export)

    def revision_before(self):
        def original(number):
            return original(self.reverts[number]) if number in self.reverts else number

        return original(original(len(self.delivered)) - 1)


class Model:
    def __init__(self):
        self.settings, self.timesteps, self._numbers = Settings(), [], itertools.count()
        self.coils = {serial: Supplements() for serial in COILS}
        self.recmetas = [Supplements() for _ in BEGINS]

    @property
    def live(self):
        return [each for each in self.timesteps if each.state == "live"]

    def deliver(self, place, export):
        self._deliver(place, export)
        self.cover()

    def _deliver(self, place, export):
        own = [each for each in self.timesteps if each.base.recording == export.recording]
        open_to_revision = [each for each in own if each.state != "covered"]
        is_part = any(export.is_part_of(other) for each in own for other in each.delivered)

        for stored in (each for each in own if export in each.delivered):  # rule 1
            is_less = not export.has_samples_of(stored.base) and any(
                map(export.is_part_of, stored.delivered)
            )
            if export != stored.base and not is_less and stored.is_delivery(place, export):
                stored.delivered.append(export)
            return stored.see(place, export)
        for stored in (each for each in open_to_revision if export.has_samples_of(each.base)):
            return stored.revise(place, export)
        if is_part:  # rule 2
            return None
        same_stamp = [each for each in open_to_revision if each.base.stamp == export.stamp]
        extended = [each for each in same_stamp if export.take in (e.take for e in each.delivered)]
        overlapped = [e for e in same_stamp if e.settings.time_offset == self.settings.time_offset]
        for stored in extended + overlapped:
            return stored.revise(place, export)
        self.timesteps.append(
            stored := Timestep(number=next(self._numbers), settings=self.settings)
        )
        return stored.revise(place, export)

    def cover(self):
        """Rule 2 between timesteps."""
        for part in self.live:
            if any(part.base.is_part_of(whole.base) for whole in self.live):
                part.state = "covered"

    def amend(self, chosen):
        """Returns whether all could be amended."""
        going = set(chosen)
        while True:
            after = {
                each: (self.settings.name, each.base.stamp + self.settings.time_offset)
                if each in going
                else each.slot
                for each in self.live
            }
            blocked = {
                e
                for e in going & after.keys()
                if after[e] != e.slot and [*after.values()].count(after[e]) > 1
            }
            if not blocked:
                break
            shifts = {e.way(self.settings) for e in blocked if after[e][1] != e.slot[1]}
            going -= blocked | {e for e in self.live if e.way(self.settings) in shifts}
        for each in going:
            each.settings = self.settings
        return len(going) == len(chosen)

    def reinstate(self, chosen):
        taken = {each.slot for each in self.live}
        back = [each for each in chosen if each.state != "live" and each.slot not in taken]
        for each in back:
            each.state = "live"
        self.cover()

    def revert(self, stored, revision):
        wanted, before = revision or stored.revision_before(), stored.base
        if stored.state == "covered" or not 0 < wanted <= len(stored.delivered):
            return
        if stored.delivered[wanted - 1] != before:
            stored.delivered.append(stored.delivered[wanted - 1])
            stored.reverts[len(stored.delivered)] = wanted
            for part in self.timesteps if stored.state == "live" else ():
                if part.state == "covered" and part.base.is_part_of(before):
                    part.state = "live"

    def read(self, name, units):
        """The times, and the values of E1 and H1; None for values that cannot be calibrated."""
        by_tick = {}
        for each in sorted((e for e in self.live if e.settings.name == name), key=lambda e: e.slot):
            dipole_km = (each.settings.dipole_m or each.base.dipole_m) / 1000
            sign = -1 if each.settings.reversed else 1
            factors = {"volts": (1, 1), "mV": (1000 * sign, 1000)}.get(
                units, (1000 * sign / dipole_km, 1000)
            )
            receiver = LOWPASS_GAINS[self.recmetas[each.base.recording].in_force or 10_000]
            responses = (receiver,), (receiver, self.coils[each.settings.sensor].in_force)
            for number, row in enumerate(each.base.volts * factors):
                by_tick.setdefault(each.slot[1] * RATE + number, (row, responses))
        ticks = sorted(by_tick)
        values = np.array([by_tick[tick][0] for tick in ticks])
        for column in (0, 1) if units == "calibrated" else ():
            traces = itertools.groupby(
                range(len(ticks)), lambda n, c=column: (ticks[n] - n, by_tick[ticks[n]][1][c])
            )
            for (_, gains), numbers in traces:
                if None in gains:
                    return ticks, None
                trace = values[(rows := list(numbers)), column]
                values[rows, column] = (trace - trace.mean()) / np.prod(gains)
        return ticks, values
