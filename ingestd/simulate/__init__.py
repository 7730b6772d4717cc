"""A simulated station that writes instrument files, for commissioning and for tests."""

from ingestd.simulate.station import FAULTS, Station

__all__ = ["FAULTS", "Station"]
