"""A transfer function, and what follows from it."""

from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.model import Channel, Position, Values

Complex: TypeAlias = NDArray[np.complexfloating[Any, Any]]


class Sounding(Struct, frozen=True, kw_only=True, eq=False):
    """x is north, y east and z down; time goes as exp(+iwt). Each array has a row for each period.

    An error is the root of the complex number's variance. One part has 1/sqrt(2) of that.
    """

    period: Values
    """Seconds, rising."""
    impedance: Complex
    """(n, 2, 2), in mV/km/nT."""
    impedance_error: Values
    tipper: Complex | None
    """(n, 2). NaN at a period for which Hz does not suffice."""
    tipper_error: Values | None
    coherence: Values
    """(n, 2): the share of the power of Ex and of Ey that the impedance explains."""
    from_remote: Complex | None = None
    """(n, 2, 2): the local H for a unit of the remote's."""
    station: str = ""
    survey: str | None = None
    remote: str | None = None
    """None for a single-site estimate."""
    remote_share: float | None = None
    """Of the station's samples, at the rates that both have. Only a fresh estimate has it."""
    start: np.datetime64 | None = None
    end: np.datetime64 | None = None
    position: Position = Position()
    channels: dict[str, Channel] = {}
    """By component, as they were at the start."""

    @property
    def resistivity(self) -> Values:
        """Apparent, in ohm-m."""
        return np.asarray(0.2 * self.period[:, None, None] * np.abs(self.impedance) ** 2)

    @property
    def resistivity_error(self) -> Values:
        size = np.abs(self.impedance)
        return np.asarray(
            0.2 * np.sqrt(2) * self.period[:, None, None] * size * self.impedance_error
        )

    @property
    def phase(self) -> Values:
        """In degrees. A half-space has 45 for xy, and -135 for yx."""
        return np.angle(self.impedance, deg=True)

    @property
    def phase_error(self) -> Values:
        return np.asarray(
            np.degrees(np.arctan2(self.impedance_error / np.sqrt(2), np.abs(self.impedance)))
        )

    @property
    def phase_tensor(self) -> Values:
        return np.asarray(inverse(self.impedance.real) @ self.impedance.imag)


def inverse(matrices: NDArray[Any]) -> NDArray[Any]:
    """Of 2 by 2 matrices. A singular one gives NaN, where numpy's would fail them all."""
    (a, b), (c, d) = np.moveaxis(matrices, (-2, -1), (0, 1))
    determinant = a * d - b * c
    with np.errstate(all="ignore"):
        entries = np.array([[d, -b], [-c, a]]) / np.where(determinant == 0, np.nan, determinant)
    return np.asarray(np.moveaxis(entries, (0, 1), (-2, -1)))
