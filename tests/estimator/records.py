"""Simulated fields, straight into the estimator."""

import numpy as np
from msgspec.structs import replace

from ingestd.estimator.estimation import Estimator, Setup, merged
from ingestd.simulate.earth import Earth, Layers, fields

LAYERED = Earth(Layers((100, 10, 1000), (2000, 8000)))
ROTATED = Earth(LAYERED.along, Layers((300, 50), (5000,)), 35)


def record(earth, sky, rate, count, first=0, remote=True):
    """Ex, Ey, Hz, Hx, Hy, and the remote's Hx and Hy."""
    samples = range(first, first + count)
    local = fields(earth, sky, "local", rate, samples)[[0, 1, 4, 2, 3]]
    return np.vstack([local, fields(earth, sky, "remote", rate, samples)[2:4]]) if remote else local


def estimate(*runs, rate=1.0, block=1 << 16):
    count = len(runs[0])
    estimator = Estimator(rate, has_remote=count == 7)
    setup = Setup(lambda f: np.ones((count, len(f)), complex), (0, 90) * (count // 2))
    for run in runs:
        estimator.begin_run(setup)
        for first in range(0, run.shape[1], block):
            estimator.add(run[:, first : first + block])
    sounding = merged([estimator.finish()], has_remote=count == 7)
    return replace(sounding, remote="remote") if sounding and count == 7 else sounding


def misfits(sounding, earth):
    """Each element's true error over its stated one."""
    return (
        np.abs(sounding.impedance - earth.impedance(1 / sounding.period)) / sounding.impedance_error
    )
