"""What a plot or an export is to cover."""

from msgspec import Struct

from ingestd.archive.layout.conversion import Target
from ingestd.archive.layout.naming import Series
from ingestd.archive.read.finder import Listing
from ingestd.archive.read.series import SeriesReader
from ingestd.errors import QueryError
from ingestd.signal.continuity import Span


class Selection(Struct, frozen=True, kw_only=True):
    listing: Listing
    station: str | None
    rate: float | None
    survey: str | None
    span: Span
    channels: tuple[str, ...] | None
    version: str
    target: Target

    def readers(self) -> dict[Series, SeriesReader]:
        """Each matching series that has data in the span, by station and rising rate."""
        found = {
            series: SeriesReader(files, self.version, self.target)
            for series, files in self.listing.matching(self.station, self.rate, self.survey).items()
        }
        if self.station and len({series.survey for series in found}) > 1:
            raise QueryError(f"several surveys have station {self.station!r}", "Give the survey.")
        if not (found := {s: reader for s, reader in found.items() if self._has_data(reader)}):
            raise QueryError("there are no data in this range", "`ingestd ls` shows what there is.")
        return found

    def _has_data(self, reader: SeriesReader) -> bool:
        with reader.fetcher:
            return any(reader.pieces(self.span))

    def samples_estimate(self, reader: SeriesReader) -> int:
        """Recorded samples in the span, from the manifests alone."""
        total = 0
        for _, entry in reader.timesteps(self.span):
            inside = min(entry.end_ns, self.span.end_ns) - max(entry.first_ns, self.span.start_ns)
            total += entry.samples * inside // (entry.end_ns - entry.first_ns)
        return total
