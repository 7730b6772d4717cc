"""A station and its remote on a known earth, in windows that are quick to make."""

import numpy as np

from ingestd.simulate.earth import Earth, Layers, Sky
from ingestd.simulate.ground import Ground
from ingestd.simulate.station import Station
from tests.samples import START

EARTH = Earth(Layers((100, 10), (1500,)), Layers((300, 40), (3000,)), 25)
WINDOW = 200


def station(folder, intervals=1, instrument="spam", **ground):
    rates = {"phoenix_rate": 30, "burst_rate": 0, "spam_rate": 30}
    own = Ground(EARTH, Sky(1, 0.02), **ground)
    return Station(folder, START, intervals, WINDOW, (instrument,), ground=own, **rates)


def misfit(sounding, earth=EARTH):
    """The root mean square of the true errors over the stated ones."""
    errors = np.abs(sounding.impedance - earth.impedance(1 / sounding.period))
    return np.sqrt(np.mean((errors / sounding.impedance_error) ** 2))
