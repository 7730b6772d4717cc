"""Transfer functions from samples, and changes among them: arrays to arrays, on numpy alone."""

from ingestd.estimator.bands import MAINS_HZ, PER_DECADE
from ingestd.estimator.baseline import clear_changes, side_by_side
from ingestd.estimator.changes import Change
from ingestd.estimator.episodes import FEWEST_FIXED_WINDOWS, Episode, find_episodes
from ingestd.estimator.estimation import BandEstimate, Estimator, Setup, merged
from ingestd.estimator.sounding import Complex, Sounding
from ingestd.estimator.wiring import Fault

__all__ = [
    "FEWEST_FIXED_WINDOWS",
    "MAINS_HZ",
    "PER_DECADE",
    "BandEstimate",
    "Change",
    "Complex",
    "Episode",
    "Estimator",
    "Fault",
    "Setup",
    "Sounding",
    "clear_changes",
    "find_episodes",
    "merged",
    "side_by_side",
]
