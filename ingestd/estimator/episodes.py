"""A station's windows in order, as episodes of a changed ground or of faulty wiring."""

from collections.abc import Collection, Sequence

import numpy as np
from msgspec import Struct

from ingestd.estimator.baseline import FEWEST_WINDOWS, tabulate
from ingestd.estimator.changes import Change, Comparison
from ingestd.estimator.sounding import Sounding
from ingestd.estimator.wiring import Fault, against_baseline, against_quadrants

_MOST_BASELINE_WINDOWS = 30
FEWEST_FIXED_WINDOWS = 5


class Episode(Struct):
    """`first` and `last` are places among all the station's windows."""

    first: int
    last: int
    change: Change | None = None
    faults: list[Fault] = []
    """What the wiring's fault may be, the likeliest first."""
    is_open: bool = True


def find_episodes(
    soundings: Sequence[Sounding], least_percent: float, fixed: Collection[int] = ()
) -> list[Episode]:
    """`fixed` are the places of the operator's baseline. Two kinds of window are never compared."""
    kinds: dict[tuple[object, ...], list[int]] = {}
    for place, own in enumerate(soundings):
        length = None if own.end is None or own.start is None else own.end - own.start
        kinds.setdefault((own.remote is None, length), []).append(place)
    episodes = []
    for places in kinds.values():
        own_fixed = [n for n, place in enumerate(places) if place in fixed]
        with np.errstate(all="ignore"):
            found = _Follower([soundings[n] for n in places], least_percent, own_fixed).follow()
        for each in found:
            each.first, each.last = places[each.first], places[each.last]
            since = len(soundings) - 1 - places[-1]
            # A window of another kind shows the wiring too, but has no baseline for the ground.
            each.is_open &= since < (
                FEWEST_WINDOWS if each.change or each.faults[0].is_slight else 1
            )
            episodes.append(each)
    return _joined(sorted(episodes, key=lambda each: each.first))


def _joined(episodes: list[Episode]) -> list[Episode]:
    """One fault shows in the windows of every kind."""
    joined: list[Episode] = []
    for each in episodes:
        same = (e for e in joined if set(e.faults) & set(each.faults) and each.first <= e.last + 1)
        if earlier := next(same, None):
            earlier.last, earlier.is_open = (
                max(earlier.last, each.last),
                earlier.is_open or each.is_open,
            )
        else:
            joined.append(each)
    return joined


class _Follower:
    """Through the windows of one kind."""

    def __init__(self, soundings: list[Sounding], least_percent: float, fixed: list[int]) -> None:
        self._soundings, self._least = soundings, float(np.log1p(least_percent / 100))
        self._bands, self._table = tabulate(soundings)
        self._fixed = fixed if len(fixed) >= FEWEST_FIXED_WINDOWS else []
        self._quiet: list[int] = []
        """The windows since the last lasting change that belong to no episode."""
        self._compared: tuple[list[int], Comparison] | None = None
        self._episodes: list[Episode] = []
        self._changing: Episode | None = None
        self._changed: list[int] = []
        """Its windows."""
        self._faulty: Episode | None = None
        self._suspect: int | None = None
        """The latest window that seemed slightly faulty."""
        self._sound: list[int] = []
        """The latest windows in a row whose wiring was sound."""
        self._was_miswired = False

    def follow(self) -> list[Episode]:
        for now in range(len(self._soundings)):
            if self._judge_wiring(now):
                self._sound = []
            else:
                self._sound = [*self._sound[-2:], now]
                self._judge_ground(now)
                self._settle(now)
        return self._episodes

    def _is_fixed(self, now: int) -> bool:
        return bool(self._fixed) and now > self._fixed[-1]

    def _comparison(self, before: int) -> Comparison | None:
        earlier = [n for n in self._quiet[-2 * _MOST_BASELINE_WINDOWS :] if n < before][
            -_MOST_BASELINE_WINDOWS:
        ]
        if self._is_fixed(before):
            earlier = self._fixed
        elif len(earlier) < FEWEST_WINDOWS:
            return None
        if not self._compared or self._compared[0] != earlier:
            is_single_site = self._soundings[0].remote is None
            self._compared = (
                earlier,
                Comparison(self._bands, self._table.of(earlier), is_single_site=is_single_site),
            )
        return self._compared[1]

    def _judge_wiring(self, now: int) -> bool:
        """Whether the window is to be kept from the comparisons of the ground."""
        window, channels = self._table.of(now), self._soundings[now].channels
        azimuths = [
            channels[name].azimuth_deg or 0 if channels else 90 * (name[1] == "y")
            for name in ("Ex", "Ey", "Hx", "Hy")
        ]
        # By fixing a baseline, the operator says that its phases are right, wherever they lie.
        plainly = (
            [] if self._fixed and now >= self._fixed[0] else against_quadrants(window, azimuths)
        )
        if self._was_miswired and not plainly:  # mended, so the baseline is what was wrong
            self._quiet = []
        comparison = self._comparison(now - 1) or self._comparison(now)
        faults = against_baseline(window, comparison.usual, azimuths) if comparison else []
        self._was_miswired = bool(plainly and not faults)
        follows_suspect = self._suspect == now - 1
        self._suspect = now if faults and faults[0].is_slight else None
        if self._suspect is not None and not follows_suspect:
            return True
        self._note_faults(now, faults or plainly, first=now - follows_suspect)
        return bool(faults)

    def _note_faults(self, now: int, faults: list[Fault], first: int) -> None:
        def names(some: list[Fault]) -> set[tuple[object, ...]]:
            return {each[:2] for each in some}

        own = self._faulty
        is_same = own and (
            names(own.faults) & names(faults) or (faults and faults[0].kind == "unknown")
        )
        if own and is_same:
            own.last = now
            return
        if own:
            own.is_open = False
        self._faulty = (
            Episode(max(first, own.last + 1 if own else 0), now, faults=faults) if faults else None
        )
        self._episodes += [self._faulty] if self._faulty else []

    def _judge_ground(self, now: int) -> None:
        own, found = self._changing, None
        for first in range(len(self._sound) - 1):
            windows = self._sound[first:]
            if comparison := self._comparison(windows[0]):
                found = found or comparison.find(self._table.of(windows), self._least)
        if own and own.change:
            has_doubled = (
                found and now - own.first >= 4 and found.strength > 2 * own.change.strength
            )
            comparison = self._comparison(own.first) or self._comparison(now)
            if not has_doubled and (
                found or (comparison and comparison.still_shows(self._table.of(now), own.change))
            ):
                own.last = now
                self._changed.append(now)
                return
            if not has_doubled and now - own.last < 2:
                return
            own.is_open, self._changing = False, None
        if found:
            self._changing = Episode(
                max(now + 1 - found.windows, own.first + 1 if own else 0), now, found
            )
            self._episodes.append(self._changing)
            self._changed = [n for n in self._sound if n >= self._changing.first]
            self._quiet = [n for n in self._quiet if n < self._changing.first]
        else:
            self._quiet.append(now)

    def _settle(self, now: int) -> None:
        """A lasting change becomes the baseline, unless that is fixed. A fault never does."""
        if self._changing and len(self._changed) >= FEWEST_WINDOWS and not self._is_fixed(now):
            self._changing.is_open, self._changing = False, None
            self._quiet, self._sound = self._changed, []
