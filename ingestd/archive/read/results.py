"""What the Python API returns."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from ingestd.archive.layout import TimestepMetadata
from ingestd.errors import import_extra
from ingestd.model import Values


def to_time(instant_ns: int) -> np.datetime64:
    return np.datetime64(instant_ns, "ns")


class TimeSeries(Struct, frozen=True):
    """Samples with their UTC times. A gap is a jump in `times`; nothing is filled in."""

    times: NDArray[np.datetime64]
    channels: dict[str, Values]
    units: dict[str, str]
    rate: float

    def __len__(self) -> int:
        return len(self.times)

    def to_pandas(self) -> Any:
        """A DataFrame indexed by time, in UTC without a zone as in the files."""
        pandas = import_extra("pandas", "pandas")
        frame = pandas.DataFrame(self.channels, index=pandas.DatetimeIndex(self.times))
        frame.attrs["units"] = dict(self.units)
        return frame


class Timestep(Struct, frozen=True):
    """One stored recording. `end` is where the sample after its last would lie."""

    path: Path
    key: int
    revision: int
    start: np.datetime64
    end: np.datetime64
    samples: int


class Interval(NamedTuple):
    start: np.datetime64
    end: np.datetime64

    @property
    def seconds(self) -> float:
        return float((self.end - self.start) / np.timedelta64(1, "s"))


class Segment(Struct, frozen=True):
    """Samples without a gap, within one timestep."""

    start: np.datetime64
    end: np.datetime64
    samples: int
    metadata: TimestepMetadata


class SeriesSummary(Struct, frozen=True, kw_only=True):
    """`coverage` is the share of the samples due from `start` to `end` that are there."""

    survey: str | None
    station: str
    rate: float
    timesteps: int
    samples: int
    start: str
    end: str
    coverage: float
    files: list[str]
    size: int
