"""The events and alerts that follow from a stored set."""

import json
from collections.abc import Iterator
from typing import Any

from ingestd.archive import (
    SHORT_ID,
    Action,
    Kind,
    Stored,
    Tidied,
    TimestepMetadata,
    doubts_about_notes,
    likely_folders,
)
from ingestd.clock import iso
from ingestd.config import ChannelConfig, Config, ResolvedStation, resolve_station
from ingestd.errors import IngestdError
from ingestd.formats import Unread, instrument_named
from ingestd.model import Calibration, RecordingInfo
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.pipeline import Success, Supplement
from ingestd.service.ingest.review import Review, Whereabouts
from ingestd.service.state import Alerts, Commands, emit
from ingestd.signal import FAULTS, Span

_MOST_BREAKS_LOGGED = 10


def announce(path: str, success: Success, seconds: float, context: Context) -> None:
    stored, series, metadata = success.stored, success.stored.series, success.stored.metadata
    about: dict[str, Any] = {"set": path, "station": series.label, "rate": float(series.rate)}
    _announce_outcome(about, success, seconds, context.commands)
    for reason, remedy in _doubts(success, context.commands):
        emit("set.warning", set=path, reason=reason, remedy=remedy)
    for tidied in success.tidied:
        announce_tidied(tidied)
    if not metadata or not success.review:
        return
    # An instrument's own files come by the hundred, and a fault that lasts is said once.
    said = context.last_warnings.get(series, ()) if metadata.is_original else ()
    context.last_warnings[series] = metadata.warnings
    for warning in (each for each in metadata.warnings if each not in said):
        emit("set.warning", set=path, reason=warning)
    inside = Span(
        metadata.own_start_ns, metadata.own_start_ns + stored.entry.end_ns - metadata.start_ns - 1
    )
    if has_epoch_in(inside, metadata, context.config):
        reason = "an epoch begins or ends within it; all of it has the settings of its start"
        emit("set.warning", set=path, reason=reason, remedy="Check that they hold for all of it.")
    _announce_calibrations(path, metadata, context)
    announce_firmware(path, metadata, context)
    announce_notes(path, metadata, context)
    announce_gps(metadata, context)
    announce_versions(series.label, metadata, stored.failed_versions, context.alerts)
    if isinstance(review := success.review, Review):
        if review.is_in_future or review.is_too_early:
            event = "time.in_future" if review.is_in_future else "time.too_early"
            fields: dict[str, Any] = {"set": path, "station": series.label, "start": metadata.start}
            context.alerts.raise_(event, series.label, passing=True, **fields)
        announce_faults(path, metadata, review, context)
        _announce_breaks({**about, "channel": "all"}, review, context.alerts)
        if review.jump:
            _announce_jump(path, metadata, *review.jump, context)
    else:
        reason = f"its quality could not be judged: {review.reason}"
        emit("set.warning", set=path, reason=reason, remedy=review.remedy)


def announce_unread(path: str, unread: Unread, alerts: Alerts) -> None:
    """`path` is a folder or a zip file."""
    alerts.raise_(
        "inbox.unread",
        path,
        path=path,
        file=f"{path}/{unread.name}",
        files=unread.files,
        reason=unread.reason
        + f"; so do {unread.files - 1} more" * (unread.files > 1 and not unread.remedy),
        remedy=unread.remedy,
    )


def announce_tidied(tidied: Tidied) -> None:
    series, start_ns, path, reason = tidied
    emit(
        "archive.reconciled",
        station=series.label,
        rate=float(series.rate),
        start=iso(start_ns),
        file=path,
        reason=reason,
    )


def _announce_outcome(
    about: dict[str, Any], success: Success, seconds: float, commands: Commands
) -> None:
    stored, metadata = success.stored, success.stored.metadata
    where = {"start": iso(stored.entry.start_ns), "file": stored.path, "key": stored.entry.key}
    if success.outcome == "duplicate" or not metadata:
        emit("set.duplicate", **about, **where)
        return
    if stored.rolled_from:
        rolled = {"file": stored.path, "previous": stored.rolled_from}
        emit("archive.rolled", station=about["station"], rate=about["rate"], **rolled)
    if old := stored.replaced:
        reason = f"{metadata.base.rows} samples replace {old.base.rows} as the timestep's base"
        if metadata.samples_sha256 == old.samples_sha256:
            reason = "the samples are the same, and the header has changed"
        back = commands.on_timestep(
            "revert", stored.series, stored.entry.span, "--revision", old.revision
        )
        remedy = f"Check that this was meant. If not, run {back}."
        if metadata.is_original and stored.is_extension:
            added = [name for name in metadata.base.columns if name not in old.base.columns]
            reason = f"{', '.join(added) or 'more samples'} came late, and the timestep has grown"
            remedy = "Nothing is amiss. If this is frequent, raise inbox.incomplete_after_seconds."
        emit(
            "set.revised",
            **about,
            **where,
            superseded=f"superseded_{old.revision}",
            reason=reason,
            remedy=remedy,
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


def _doubts(success: Success, commands: Commands) -> Iterator[tuple[str, str]]:
    """Where the archive does not say what a delivery says: the reason, and how to make it so."""
    stored = success.stored
    by_setting = f"put the value in the station's settings, and run {commands.amend(stored.series)}"
    for text in success.disagreements:
        yield (
            f"{text}; the second is believed",
            f"If the first is right, correct both; or {by_setting}.",
        )
    if stored.unapplied:
        yield (
            f"it adds no samples, and its header is not applied: {', '.join(stored.unapplied)}",
            f"If this header is right, {by_setting}.",
        )
    if stored.action in (Action.OVERRULED, Action.SET_ASIDE):
        back = commands.on_timestep(
            "revert", stored.series, stored.entry.span, "--revision", stored.revision
        )
        reason = "a revision has replaced this content, and remains the timestep's base"
        if stored.action is Action.SET_ASIDE:
            reason = "it is kept as a revision; the timestep's base has more samples, or is whole"
        yield reason, f"If this one is right, run {back}."
    yield from _doubts_about_others(stored, commands)
    if success.revives:
        out = commands.on_timestep("withdraw", stored.series, stored.entry.span, "--reason", "too")
        yield (
            "another form of this recording was withdrawn, and this one brings it back",
            f"If it is no better, run {out}.",
        )
    is_untaken = success.outcome == "revised" or stored.action is Action.EXCERPT
    if is_untaken and stored.entry.kind == Kind.WITHDRAWN:
        back = commands.on_timestep("reinstate", stored.series, stored.entry.span)
        yield "its timestep is withdrawn, and stays out of reads", f"To use it, run {back}."
    if stored.action is Action.REPLACE_HEADER and stored.metadata and stored.replaced:
        old, new = (
            {c.name: (c.scaling, c.dipole_m) for c in each.channels if c.kind == "electric"}
            for each in (stored.replaced, stored.metadata)
        )
        if old != new:
            yield (
                f"the new header changes scaling and dipole length from {old} to {new}",
                f"If a length is wrong now, {by_setting}.",
            )


def _doubts_about_others(stored: Stored, commands: Commands) -> Iterator[tuple[str, str]]:
    series, span, old = stored.series, stored.entry.span, stored.replaced
    if stored.overridden and stored.action is not Action.SET_ASIDE:
        back = (
            commands.on_timestep("revert", series, span, "--revision", old.revision)
            if old
            else commands.on_timestep("withdraw", series, span, "--reason", "too long")
            + ", and `ingestd reinstate` on the timesteps that it has covered"
        )
        yield (
            "it takes the place of shorter timesteps, and what was decided for them does not hold "
            f"for it: {', '.join(stored.overridden)}",
            f"To keep the shorter ones, run {back}.",
        )
    for _, other in stored.same_stamp[:1]:
        back = commands.on_timestep("withdraw", series, other.span, "--reason", "replaced")
        yield (
            f"the timestep at {iso(other.start_ns)} has the same stamp, other samples and another "
            "time_offset; both are kept",
            f"That is right if the clock was set. If this one replaces the other, run {back}.",
        )


def announce_supplement(path: str, supplement: Supplement, commands: Commands) -> None:
    item, received = supplement.item, supplement.received
    assert received
    if received.outcome == "new":
        emit(
            "calibration.stored",
            set=path,
            calibration=supplement.name,
            id=received.content_id[:SHORT_ID],
        )
        for note in item.notes if isinstance(item, Calibration) else ():
            emit("set.warning", set=path, reason=note)
    rival, subject = (
        received.rival,
        "device and date" if isinstance(item, Calibration) else "recording",
    )
    if received.outcome == "withdrawn":
        reason = "it was withdrawn, and stays so"
        remedy = f"To use it, run {commands.on_calibration('reinstate', received.content_id)}."
    elif rival and received.outcome == "new":
        reason = f"{_named(rival)} gave other values for the same {subject}"
        back = commands.on_calibration("revert", rival.content_id())
        remedy = f"This one, being delivered later, is used. If the other is right, run {back}."
    elif rival:
        reason = f"{_named(rival)} has replaced these values, for the same {subject}"
        remedy = (
            f"If this one is right, run {commands.on_calibration('revert', received.content_id)}."
        )
    else:
        return
    emit("set.warning", set=path, reason=reason, remedy=remedy)


def _named(item: Calibration | RecordingInfo) -> str:
    return f"{item.source.name} ({item.content_id()[:SHORT_ID]})"


def _announce_jump(
    path: str, metadata: TimestepMetadata, before: Whereabouts, after: Whereabouts, context: Context
) -> None:
    series, between = metadata.series, Span(before.own_start_ns, after.own_start_ns)
    subject = series.label, f"{after.latitude:.3f} {after.longitude:.3f}"
    is_known = any(alert.subject[:2] == subject for alert in context.alerts.open("station.moved"))
    if is_known or has_epoch_in(between, metadata, context.config):
        return
    metres, section = (
        round(before.metres_to(after)),
        json.dumps(metadata.instrument, ensure_ascii=False),
    )
    context.alerts.raise_(
        "station.moved",
        *subject,
        *map(str, between),
        passing=True,
        set=path,
        station=series.label,
        start=iso(after.own_start_ns + metadata.time_corrections.time_offset_ns),
        metres=metres,
        reason=f"its position has jumped by {metres} m, "
        f"to {after.latitude:.5f}, {after.longitude:.5f}",
        remedy=f"If the instrument was moved, add [[stations.{section}.epochs]] with from = "
        f"{iso(after.own_start_ns)} and a name of its own, "
        f"and run {context.commands.amend(series)}.",
    )


def has_epoch_in(between: Span, metadata: TimestepMetadata, config: Config) -> bool:
    """Whether one begins or ends between two starts, by the instrument's clock."""
    epochs = (
        e for key in station_of(metadata, config).sections for e in config.stations[key].epochs
    )
    return any(
        between.start_ns < (limit or 0) <= between.end_ns
        for e in epochs
        for limit in (e.start, e.until)
    )


def station_of(metadata: TimestepMetadata, config: Config) -> ResolvedStation:
    recorded = metadata.recorded or metadata
    known = metadata.recorded.folders if metadata.recorded else None
    folders = likely_folders(metadata, config)[0] if known is None else known
    return resolve_station(
        config, metadata.instrument, folders, metadata.own_start_ns, recorded.channels
    )


def _announce_calibrations(path: str, metadata: TimestepMetadata, context: Context) -> None:
    station, alerts = metadata.series.label, context.alerts
    missing = [need.keys[0] for need in metadata.missing_calibrations() if need.awaited]
    if missing and context.config.calibration.policy != "ignore":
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
                remedy="If it is not valid for this recording, deliver an earlier one, or run "
                f"{context.commands.on_calibration('withdraw', use.id, '--reason', 'too late')}.",
            )


def announce_firmware(path: str, metadata: TimestepMetadata, context: Context) -> None:
    station, alerts = metadata.series.label, context.alerts
    if not (info := metadata.recording_info) or metadata.is_original:
        return
    decided = station_of(metadata, context.config).settings.time_offset is not None
    if info.stamps_may_be_early and not decided:
        fields: dict[str, Any] = {"set": path, "station": station, "firmware": info.firmware}
        reason = instrument_named(metadata.format).early_stamps
        remedy = (
            "Set the station's time_offset: 1 if the export has the fault, 0 if not. "
            f"Then run {context.commands.amend(metadata.series)}."
        )
        alerts.raise_(
            "time.old_firmware", station, passing=True, **fields, reason=reason, remedy=remedy
        )
    else:
        alerts.clear("time.old_firmware", station)


def announce_notes(path: str, metadata: TimestepMetadata, context: Context) -> None:
    for reason, remedy in doubts_about_notes(metadata):
        if (metadata.recording, reason) not in context.said_of_recordings:
            context.said_of_recordings.add((metadata.recording, reason))
            remedy = remedy.replace("{amend}", context.commands.amend(metadata.series))
            emit("set.warning", set=path, reason=reason, remedy=remedy)


def announce_gps(metadata: TimestepMetadata, context: Context) -> bool:
    """Whether the fix was lost. A backlog's timesteps tell of a loss that is over, too."""
    health, label = metadata.health, metadata.series.label
    if not health or health.satellites >= context.config.health.fewest_satellites:
        return False
    context.alerts.raise_(
        "station.gps_lost",
        label,
        station=label,
        start=metadata.start,
        satellites=health.satellites,
        reason=f"the instrument saw {health.satellites} satellites, so its times may drift",
    )
    return True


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


def announce_faults(
    path: str, metadata: TimestepMetadata, review: Review, context: Context
) -> None:
    series, config, alerts = metadata.series, context.config, context.alerts
    about: dict[str, Any] = {"set": path, "station": series.label, "rate": float(series.rate)}
    settings = station_of(metadata, config).settings.channels
    for channel in review.absent:
        emit("qc.channel_missing", **about, start=metadata.start, channel=channel)
    for channel, faults in review.faults.items():
        is_unused = instrument_named(metadata.format).is_unused(channel)
        watched = settings.get(channel, ChannelConfig()).monitor is not False and not is_unused
        subject = series.label, series.rate, channel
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
