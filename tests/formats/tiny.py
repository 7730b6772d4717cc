"""An instrument that ingestd does not ship. `python -m tests.formats.tiny` is ingestd with it.

A recording is SERIAL_START.tiny in each of the folders x and y: a number a line, then "end".
"""

import re
from collections import defaultdict
from fractions import Fraction
from pathlib import PurePath

import numpy as np

from ingestd import IncompleteError
from ingestd.__main__ import main
from ingestd.formats.instrument import FileSet, Instrument
from ingestd.formats.parsing import Recording, read_small
from ingestd.formats.registry import INSTRUMENTS
from ingestd.model import Channel, Header, Position, Samples, SegmentEnd

__all__ = ["INSTRUMENT"]


class TinyRecording(Recording):
    def __init__(self, sources, tick):
        super().__init__(sources, tick)
        self._columns, records = {}, []
        for source in sources:
            data, record = read_small(source)
            if not data.endswith(b"end"):
                raise IncompleteError("the last line is not `end`", "Wait for the logger.")
            name = PurePath(source.location).parent.name
            self._columns[name] = np.array(data.split()[:-1], float)
            records.append(record)
        self.checksums, self.size = tuple(records), sum(record.size for record in records)
        serial, start = re.findall(r"\d+", sources[0].name)
        self.header = Header(
            format=Tiny.name,
            instrument=serial,
            rate=Fraction(1),
            stamp_ns=int(start) * 10**9,
            start_ns=int(start) * 10**9,
            time_scale="UTC",
            channels=tuple(Channel(name=n, kind="electric", dipole_m=100) for n in self._columns),
            position=Position(),
            needs=(),
            original={},
            dtype="float64",
            rows_estimate=len(self._columns["x"]),
        )

    def stream(self):
        yield from (Samples(*column) for column in self._columns.items())
        yield SegmentEnd(self.header.stamp_ns, self.header.start_ns)


class Tiny(Instrument):
    name = "tiny"
    data_suffixes = (".tiny",)

    def claim(self, name):
        return (claim := super().claim(name)) and claim._replace(levels_up=1)

    def form_sets(self, files):
        by_stem = defaultdict(list)
        for file in sorted(files, key=lambda file: file.source.location):
            by_stem[file.claim.stem].append(file)
        return [
            FileSet(*first, parts=tuple(other.source for other in others))
            for first, *others in by_stem.values()
        ]

    def open(self, found, tick, salvage):
        if not found.parts:
            raise IncompleteError("one channel is lacking", "Upload both x and y.")
        return TinyRecording(found.members, tick)


INSTRUMENT = Tiny()

if __name__ == "__main__":
    INSTRUMENTS.append(INSTRUMENT)  # what its line in the registry would do
    main()
