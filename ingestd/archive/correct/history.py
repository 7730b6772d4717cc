"""Every delivery and correction, as rows."""

from collections.abc import Iterator

from msgspec import Struct

from ingestd.archive.catalogue import Catalogue
from ingestd.archive.correct.calibrations import Chosen
from ingestd.archive.correct.scope import Selected, described
from ingestd.archive.layout import Change, Kind
from ingestd.model import Tick
from ingestd.text import printable

_STATES = {Kind.TIMESTEP: "live", Kind.WITHDRAWN: "withdrawn", Kind.COVERED: "covered"}


class HistoryRow(Struct, frozen=True, kw_only=True):
    """The first seven say what it is about, as that stands now; the rest, what happened."""

    survey: str | None = None
    station: str | None = None
    rate: float | None = None
    start: str | None = None
    file: str | None = None
    calibration: str | None = None
    state: str
    time: str
    action: str
    revision: int | None = None
    restores: int | None = None
    content: str | None = None
    source: str | None = None
    reason: str


def _row(change: Change, **about: object) -> HistoryRow:
    return HistoryRow(
        **about,  # type: ignore[arg-type]
        time=change.time,
        action=change.action,
        revision=change.revision or None,
        restores=change.restores or None,
        content=change.content,
        source=change.place and printable(change.place),
        reason=change.reason,
    )


def timestep_history(
    catalogue: Catalogue, selected: list[Selected], tick: Tick
) -> Iterator[HistoryRow]:
    for each in selected:
        for entry, own in described(catalogue, each, tick):
            where = {
                "survey": own.survey,
                "station": own.station,
                "rate": own.sample_rate,
                "start": own.start,
            }
            about = {**where, "file": printable(each.file.path), "state": _STATES[Kind(entry.kind)]}
            yield from (_row(change, **about) for change in own.history)


def calibration_history(found: list[Chosen]) -> Iterator[HistoryRow]:
    """Of the whole device, since a calibration counts or not against its rivals."""
    for key, device in {each.device.history.key: each.device for each in found}.items():
        for change in device.history.changes:
            counts = change.content in device.items and device.counts(change.content)
            state = (
                "withdrawn"
                if change.content in device.withdrawn
                else "live"
                if counts
                else "replaced"
            )
            yield _row(change, calibration=key, state=state)
