"""A simulated station that writes instrument files, for commissioning and for tests."""

from ingestd.simulate.earth import Earth, Layers, Sky
from ingestd.simulate.ground import WIRING_FAULTS, Ground
from ingestd.simulate.phoenix_binary import BURST_ENDINGS, CONTINUOUS_ENDINGS
from ingestd.simulate.station import FAULTS, RECEIVER_FAULTS, Station

__all__ = [
    "BURST_ENDINGS",
    "CONTINUOUS_ENDINGS",
    "FAULTS",
    "RECEIVER_FAULTS",
    "WIRING_FAULTS",
    "Earth",
    "Ground",
    "Layers",
    "Sky",
    "Station",
]
