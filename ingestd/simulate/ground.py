"""What a simulated station's lines pick up from the earth: through a change, and a wiring fault."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ingestd.estimator import Complex
from ingestd.model import Values
from ingestd.simulate.earth import COMPONENTS, Earth, Sky, fields

WIRING_FAULTS = (
    *(f"{name.lower()}_reversed" for name in COMPONENTS),
    *("ex_ey_swapped", "hx_hy_swapped", "hy_hz_swapped", "ex_gain"),
)
_GAIN = 1.2
_MAINS_HZ, _MAINS_OVER_SIGNAL = 50, 0.5


class Ground(NamedTuple):
    """Times are Unix seconds."""

    earth: Earth
    sky: Sky = Sky()
    changed: Earth | None = None
    change_at: int = 0
    wiring: str | None = None
    wiring_at: int = 0

    def volts(
        self,
        station: str,
        start: int,
        rate: float,
        count: int,
        response: Callable[[str, Values], Complex],
    ) -> dict[str, Values]:
        """By the component that each input is meant to have."""
        samples = range(first := round(start * rate), first + count)

        def place(instant: int) -> int:
            return min(count, max(0, round(instant * rate) - first))

        change = place(self.change_at) if self.changed else count
        made = np.empty((len(COMPONENTS), count))
        for earth, own in ((self.earth, slice(change)), (self.changed, slice(change, None))):
            if earth and len(samples[own]):
                made[:, own] = fields(earth, self.sky, station, rate, samples, response)[:, own]
        if rate > 2 * _MAINS_HZ:
            hum = np.sin(2 * np.pi * (np.array(samples) * _MAINS_HZ % rate) / rate)
            at_mains = np.array([_MAINS_HZ], float)
            sizes = np.abs(self.earth.impedance(at_mains)[0, 0, 1]), 1
            for values, name in zip(made, COMPONENTS, strict=True):
                values += (
                    _MAINS_OVER_SIGNAL
                    * 0.01
                    * sizes[name[0] == "H"]
                    * abs(response(name, at_mains)[0])
                    * hum
                )
        if self.wiring:
            _miswire(made[:, place(self.wiring_at) :], self.wiring)
        return dict(zip(COMPONENTS, made, strict=True))


def _miswire(volts: Values, fault: str) -> None:
    *names, kind = fault.split("_")
    rows = [COMPONENTS.index(name.capitalize()) for name in names]
    volts[rows] = volts[rows[::-1]] * {"reversed": -1, "swapped": 1, "gain": _GAIN}[kind]
