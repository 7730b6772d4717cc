"""The commands that a warning names, spelled so that they can be pasted into a shell."""

import shlex
from pathlib import Path
from typing import NamedTuple

from ingestd.archive import SHORT_ID, Series
from ingestd.clock import SECOND, iso
from ingestd.signal import Span
from ingestd.text import printable


class Commands(NamedTuple):
    archive: Path
    config_file: Path | None

    @property
    def _where(self) -> tuple[object, ...]:
        """Both, since a flag may have named another archive than the file does."""
        return self.archive, *(
            ("--config", self.config_file.absolute()) if self.config_file else ()
        )

    def amend(self, series: Series | None = None) -> str:
        lacking = () if self.config_file else ("--config", "FILE")
        return _quoted("amend", *self._where, *lacking, *(_station(series) if series else ()))

    def on_timestep(self, name: str, series: Series, span: Span, *flags: object) -> str:
        times = (
            "--start",
            iso(span.start_ns),
            "--end",
            iso(min(span.end_ns, span.start_ns + SECOND)),
        )
        return _quoted(name, *self._where, *_station(series), "--rate", series.rate, *times, *flags)

    def on_calibration(self, name: str, content_id: str, *flags: str) -> str:
        return _quoted(name, *self._where, "--calibration", content_id[:SHORT_ID], *flags)


def _station(series: Series) -> tuple[str, ...]:
    return "--station", series.station, *(("--survey", series.survey) if series.survey else ())


def _quoted(*words: object) -> str:
    return f"`{printable(shlex.join(['ingestd', *map(str, words)]))}`"
