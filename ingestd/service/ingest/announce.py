"""The events and alerts that follow from a stored set."""

from typing import Any

from ingestd.archive import Placement, Stored, TimestepMetadata
from ingestd.clock import iso
from ingestd.config import ChannelConfig, Config
from ingestd.errors import IngestdError
from ingestd.formats import instrument_named
from ingestd.model import Calibration
from ingestd.service.ingest.pipeline import Success
from ingestd.service.ingest.review import Review
from ingestd.service.state import Alerts, emit
from ingestd.signal import FAULTS, Span

_MOST_BREAKS_LOGGED = 10


def announce(path: str, success: Success, seconds: float, config: Config, alerts: Alerts) -> None:
    stored, series = success.stored, success.placement.series
    about: dict[str, Any] = {"set": path, "station": series.label, "rate": float(series.rate)}
    metadata = stored.metadata
    _announce_outcome(about, stored, seconds)
    if not metadata or not success.review:
        return
    for warning in metadata.warnings:
        emit("set.warning", set=path, reason=warning)
    _announce_calibrations(path, series.label, metadata, config, alerts)
    announce_firmware(path, series.label, metadata, config, alerts)
    announce_versions(series.label, metadata, stored.failed_versions, alerts)
    if isinstance(review := success.review, Review):
        if review.is_in_future:
            fields: dict[str, Any] = {"set": path, "station": series.label, "start": metadata.start}
            alerts.raise_("time.in_future", series.label, passing=True, **fields)
        _announce_faults(about, metadata, success.placement, review, config, alerts)
        _announce_breaks({**about, "channel": "all"}, review, alerts)
    else:
        reason = f"its quality could not be judged: {review.reason}"
        emit("set.warning", set=path, reason=reason, remedy=review.remedy)


def _announce_outcome(about: dict[str, Any], stored: Stored, seconds: float) -> None:
    where = {"start": iso(stored.entry.start_ns), "file": stored.path, "key": stored.entry.key}
    metadata = stored.metadata
    if stored.outcome == "duplicate" or not metadata:
        emit("set.duplicate", **about, **where)
        _announce_odd_duplicate(about["set"], stored)
        return
    if stored.rolled_from:
        rolled = {"file": stored.path, "previous": stored.rolled_from}
        emit("archive.rolled", station=about["station"], rate=about["rate"], **rolled)
    if old := stored.replaced:
        reason = f"{metadata.base.rows} samples replace {old.base.rows} as the timestep's base"
        if metadata.samples_sha256 == old.samples_sha256:
            reason = "the samples are the same, and the header has changed"
        emit(
            "set.revised", **about, **where, superseded=f"superseded_{old.revision}", reason=reason
        )
    else:
        emit(
            "set.ingested",
            **about,
            **where,
            samples=metadata.base.rows,
            channels=metadata.base.columns,
            partial=metadata.partial,
            calibrations_missing=[need.keys[0] for need in metadata.missing_calibrations()],
            seconds=round(seconds, 3),
        )


def _announce_odd_duplicate(path: str, stored: Stored) -> None:
    if stored.is_superseded:
        emit(
            "set.warning",
            set=path,
            reason="a revision has replaced this content, and remains the timestep's base",
            remedy=f"If this one is right, read version superseded_{stored.entry.revision}.",
        )
    if stored.metadata and stored.replaced:
        old, new = (
            {c.name: (c.scaling, c.dipole_m) for c in each.channels if c.kind == "electric"}
            for each in (stored.replaced, stored.metadata)
        )
        if old != new:
            reason = f"the new header changes scaling and dipole length from {old} to {new}"
            emit("set.warning", set=path, reason=reason)


def announce_doubts(path: str, calibration: Calibration, rival: Calibration | None) -> None:
    for note in calibration.notes:
        emit("set.warning", set=path, reason=note)
    if rival:
        emit(
            "set.warning",
            set=path,
            reason=f"{rival.source.name} gave other values for the same device and date",
            remedy="This one, being delivered later, is used. Check that it is the right one.",
        )


def _announce_calibrations(
    path: str, station: str, metadata: TimestepMetadata, config: Config, alerts: Alerts
) -> None:
    missing = [need.keys[0] for need in metadata.missing_calibrations() if need.awaited]
    if missing and config.calibration.policy != "ignore":
        reason = f"stored without the calibration of {', '.join(missing)}"
        emit("calibration.missing", set=path, station=station, calibrations=missing, reason=reason)
    for use in metadata.calibrations:
        if use.after_recording:
            alerts.raise_(
                "calibration.later",
                station,
                use.id,
                passing=True,
                set=path,
                station=station,
                calibration=use.key,
                reason=f"{use.source.name} is dated {iso(use.time_ns or 0)}, after the recording",
            )


def announce_firmware(
    path: str, station: str, metadata: TimestepMetadata, config: Config, alerts: Alerts
) -> None:
    if not (info := metadata.recording_info):
        return
    decided = config.station(metadata.instrument, metadata.station).time_offset is not None
    if info.stamps_may_be_early and not decided:
        fields: dict[str, Any] = {"set": path, "station": station, "firmware": info.firmware}
        reason = instrument_named(metadata.format).early_stamps
        alerts.raise_("time.old_firmware", station, passing=True, **fields, reason=reason)
    else:
        alerts.clear("time.old_firmware", station)


def announce_versions(
    station: str, metadata: TimestepMetadata, failed: dict[str, IngestdError], alerts: Alerts
) -> None:
    rate = str(metadata.sample_rate)
    for name in metadata.versions.keys() - failed.keys():
        alerts.clear("version.failed", station, rate, name)
    for name, error in failed.items():
        alerts.raise_(
            "version.failed",
            station,
            rate,
            name,
            passing=True,
            station=station,
            start=metadata.start,
            version=name,
            reason=error.reason,
            remedy=error.remedy,
        )


def _announce_faults(
    about: dict[str, Any],
    metadata: TimestepMetadata,
    placement: Placement,
    review: Review,
    config: Config,
    alerts: Alerts,
) -> None:
    for channel in review.absent:
        emit("qc.channel_missing", **about, start=metadata.start, channel=channel)
    for channel, faults in review.faults.items():
        is_unused = instrument_named(metadata.format).is_unused(channel)
        watched = placement.station.channels.get(channel, ChannelConfig()).monitor and not is_unused
        subject = placement.series.label, placement.series.rate, channel
        fields = {**about, "start": metadata.start, "channel": channel}
        for fault in FAULTS:
            reason = faults.get(fault) if watched else None
            # A file that comes late says nothing about how the channel is now.
            if reason and not review.is_latest:
                alerts.raise_(
                    f"qc.{fault}", *subject, "late", passing=True, **fields, reason=reason
                )
            elif reason:
                alerts.raise_(f"qc.{fault}", *subject, lapses=True, **fields, reason=reason)
            elif review.is_latest and metadata.base.rows >= config.qc.flat_samples:
                alerts.clear(f"qc.{fault}", *subject)


def _announce_breaks(about: dict[str, Any], review: Review, alerts: Alerts) -> None:
    series = about["station"], str(about["rate"])

    def raise_break(event: str, span: Span, count: int = 1, *, log: bool = True) -> None:
        verb = "are missing" if event == "qc.gap" else "were recorded twice"
        alerts.raise_(
            event,
            *series,
            *map(str, span),
            log=log,
            passing=True,
            **about,
            start=iso(span.start_ns),
            end=iso(span.end_ns),
            seconds=span.seconds,
            count=count,
            reason=f"{span.seconds:g} s of data {verb}"
            if count == 1
            else f"data {verb} in {count} more places",
        )

    for gap, remaining in review.filled:
        for alert in alerts.open("qc.gap"):
            if alert.subject[:2] == series and gap.meets(Span(*map(int, alert.subject[2:]))):
                alerts.clear(alert.event, *alert.subject, log=False)
        ends = {"start": iso(gap.start_ns), "end": iso(gap.end_ns)}
        emit("qc.gap_filled", **about, **ends, remaining=len(remaining))
        for rest in remaining[:_MOST_BREAKS_LOGGED]:
            raise_break("qc.gap", rest, log=False)
    for event, spans in (("qc.gap", review.gaps), ("qc.overlap", review.overlaps)):
        for span in spans[:_MOST_BREAKS_LOGGED]:
            raise_break(event, span)
        if rest_of_them := spans[_MOST_BREAKS_LOGGED:]:
            whole = Span(rest_of_them[0].start_ns, rest_of_them[-1].end_ns)
            raise_break(event, whole, len(rest_of_them))
