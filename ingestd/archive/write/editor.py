"""Every kind of change to a timestep, within one transaction on its file."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from ingestd.archive.layout import (
    AppliedSettings,
    Change,
    Entry,
    Kind,
    TimestepMetadata,
    TsertFile,
    keep_topography,
    kept_topography,
    share_frame,
    timestep_entry,
    update_site,
)
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.comparison import Frame, stored_frame
from ingestd.archive.write.describe import differences, with_settings, with_supplements
from ingestd.archive.write.frame_writer import write_times_anew
from ingestd.archive.write.precedence import Action, Decision
from ingestd.archive.write.released import read_metadata
from ingestd.archive.write.versions import derive_versions, inputs_of, pipelines_of
from ingestd.clock import now_iso
from ingestd.config import VersionConfig
from ingestd.errors import IngestdError
from ingestd.model import Tick
from ingestd.signal import Span

INCOMING = "/_incoming"
"""Where samples are written while it is not yet known what becomes of them."""


class Edited(NamedTuple):
    entry: Entry
    metadata: TimestepMetadata
    failed_versions: dict[str, IngestdError]


def change_now(action: str, reason: str = "") -> Change:
    return Change(action=action, time=now_iso(), reason=reason)


class Editor:
    """After each change the timestep's supplements and derived versions are brought up to date."""

    def __init__(
        self,
        tsert: TsertFile,
        store: CalibrationStore,
        versions: Mapping[str, VersionConfig],
        tick: Tick,
    ) -> None:
        self.tsert, self._store, self._versions, self._tick = tsert, store, versions, tick
        self._recorded: dict[int, TimestepMetadata] = {}
        self._is_reordered = False
        self.failed_versions: dict[str, IngestdError] = {}

    def metadata(self, key: int) -> TimestepMetadata:
        return self._recorded.get(key) or read_metadata(self.tsert, key)

    def keep_topography(self, points: NDArray[np.float64] | None) -> None:
        if points is not None:
            keep_topography(self.tsert, points)

    def add(self, frame: Frame, change: Change) -> Edited:
        key = len(self.tsert.manifest.current)
        metadata, extent = self._take_frame(key, frame.metadata, frame)
        change = replace(change, action="stored", revision=1)
        return self._record(key, None, replace(metadata, history=(change,)), Kind.TIMESTEP, extent)

    def deliver(self, key: int, decision: Decision, frame: Frame, change: Change) -> Edited:
        """Carry out a decision about a stored timestep."""
        base, action = self.metadata(key), decision.action
        if action is Action.RESTORE:
            return self.restore(key, decision.revision, replace(change, action="restored"))
        if action is Action.REPLACE_HEADER:
            earlier = (*base.earlier_headers, base.header)
            new = replace(
                self._in_place_of(base, frame.metadata), earlier_headers=earlier, base=base.base
            )
            return self._change(key, new, replace(change, action="header replaced"))
        if action not in (Action.REVISE, Action.SET_ASIDE):
            return self.note(key, replace(change, action="seen"))
        samples = stored_frame(self.tsert, key, decision.revision) if decision.revision else frame
        revised = self._revise(key, frame.metadata, samples, replace(change, action="revised"))
        if action is Action.REVISE:
            return revised
        return self.restore(
            key, base.revision, change_now("kept", "it has more samples, or is whole")
        )

    def restore(self, key: int, revision: int, change: Change) -> Edited:
        """Repeat an earlier revision as the next one. Its samples are shared, not copied."""
        earlier = stored_frame(self.tsert, key, revision)
        change = replace(change, restores=revision, content=earlier.metadata.content_sha256)
        return self._revise(key, earlier.metadata, earlier, change)

    def note(self, key: int, change: Change, kind: Kind | None = None) -> Edited:
        """Add to the history; with a `kind`, also withdraw, cover or reinstate."""
        self.tsert.require_format_2()
        self._is_reordered |= kind is not None
        return self._change(key, self.metadata(key), change, kind)

    def set_state(self, key: int, kind: Kind) -> None:
        """Where the history has the reason already."""
        self.tsert.require_format_2()
        self._is_reordered = True
        self._change(key, self.metadata(key), None, kind)

    def note_folders(self, key: int, folders: tuple[str, ...]) -> None:
        base = self.metadata(key)
        assert base.recorded
        self._change(key, replace(base, recorded=replace(base.recorded, folders=folders)), None)

    def supplement(self, key: int) -> Edited:
        return self._change(key, self.metadata(key), None)

    def derive(self, key: int, versions: Mapping[str, VersionConfig]) -> Edited:
        """Build these versions. One that cannot be made stays as it was."""
        metadata, failed = derive_versions(
            self.tsert, key, self.metadata(key), versions, self._tick
        )
        entry = self.tsert.manifest.timestep(key)
        return Edited(self._write(key, metadata, entry.kind, entry.span), metadata, failed)

    def amend(
        self,
        key: int,
        applied: AppliedSettings,
        folders: tuple[str, ...] | None,
        action: str,
        changes: tuple[Change, ...] = (),
    ) -> Edited:
        """Put every revision under other settings. `changes` stand in for the history's line."""
        self.tsert.require_format_2()
        base, entries = self.metadata(key), self.tsert.manifest.revisions(key)
        shift_ns = applied.time_offset_ns - base.time_corrections.time_offset_ns
        self._is_reordered |= bool(shift_ns)
        amended = []
        for number, entry in sorted(entries.items()):
            frame = stored_frame(self.tsert, key, number)
            metadata, extent = with_settings(frame.metadata, applied, folders), entry.span
            if metadata.start_ns != frame.metadata.start_ns:
                metadata, extent = self._retimed(key, metadata, frame, frame.group)
            amended.append((metadata, extent))
        *earlier, (metadata, extent) = amended
        kind = entries[base.revision].kind
        for old, old_extent in earlier:
            old = replace(self._supplemented(old), history=(), versions={})
            self.tsert.record_revision(
                timestep_entry(key, old, old_extent, kind), old, is_base=False
            )
        reason = ", ".join(differences(base, metadata)) or "to no effect yet"
        lines = (
            replace(each, revision=base.revision)
            for each in changes or [change_now(action, reason)]
        )
        return self._record(
            key, base, replace(metadata, history=(*base.history, *lines)), kind, extent
        )

    def copy_in(self, source: TsertFile, source_key: int) -> int:
        self.tsert.require_format_2()
        self._is_reordered = True
        for entry in source.manifest.revisions(source_key).values():
            for use in source.metadata(entry).calibrations:
                if use.id not in self.tsert.manifest.calibrations():
                    self.tsert.add_calibration(use.id, source.calibration(use.id))
        key = self.tsert.copy_timestep(source, source_key)
        self._recorded[key] = metadata = read_metadata(source, source_key)
        assert metadata.applied
        self.keep_topography(kept_topography(source, metadata.applied.topography_sha256))
        return key

    def take_in(self, key: int, metadata: TimestepMetadata) -> None:
        """A timestep that was written to the file by other means."""
        self._is_reordered, self._recorded[key] = True, metadata

    def mark_merged(self, key: int, document: str) -> None:
        self.tsert.require_format_2()
        self.tsert.append_row(Entry(Kind.MERGED, key, document=document))

    def mark_leaving(self, key: int) -> None:
        self.tsert.require_format_2()
        self.tsert.append_row(Entry(Kind.LEAVING, key))

    def mark_staying(self, key: int) -> None:
        self.tsert.append_row(self.tsert.manifest.timestep(key))

    def remove(self, key: int) -> None:
        """Only for a timestep that another file holds, verified."""
        self.tsert.require_format_2()
        self._is_reordered = True
        self.tsert.remove_timestep(key)

    def finish(self) -> None:
        """Bring the index and the station's description in line with the timesteps."""
        manifest = self.tsert.manifest
        self.tsert.update_index(only_grown=not self._is_reordered)
        if len(keys := manifest.live if len(manifest.live) else manifest.held):
            latest = int(keys[manifest.column("start_ns")[keys].argmax()])
            if self._is_reordered or latest in self._recorded:
                update_site(self.tsert, self.metadata(latest))

    def _in_place_of(self, base: TimestepMetadata, new: TimestepMetadata) -> TimestepMetadata:
        """Other content for a timestep, which keeps its settings, its history and its place."""
        assert base.applied
        assert base.recorded
        return replace(
            with_settings(
                replace(new, recording_info=base.recording_info),
                base.applied,
                base.recorded.folders,
            ),
            revision=base.revision,
            history=base.history,
            versions=base.versions,
            owed_versions=base.owed_versions,
            calibrations=base.calibrations,
            gap_before_seconds=base.gap_before_seconds,
        )

    def _revise(
        self, key: int, content: TimestepMetadata, samples: Frame, change: Change
    ) -> Edited:
        tsert, base, entry = self.tsert, self.metadata(key), self.tsert.manifest.timestep(key)
        tsert.require_format_2()
        superseded = f"ERT_DATA/{key}/superseded_{base.revision}"
        tsert.h5.move(f"ERT_DATA/{key}/base", superseded)
        tsert.h5[superseded].attrs["metadata"] = tsert.metadata_text(entry)
        change = replace(change, revision=base.revision + 1)
        new = replace(
            self._in_place_of(base, content),
            revision=change.revision,
            history=(*base.history, change),
        )
        metadata, extent = self._take_frame(key, new, samples)
        return self._record(key, base, metadata, entry.kind, extent)

    def _take_frame(
        self, key: int, metadata: TimestepMetadata, samples: Frame
    ) -> tuple[TimestepMetadata, Span]:
        """Make the samples the timestep's `base`, at the times that `metadata` gives."""
        h5, path = self.tsert.h5, f"ERT_DATA/{key}/base"
        if samples.group.file != h5:
            h5.copy(samples.group, path)
            h5[path].attrs.pop("metadata", None)
        elif samples.group.name == INCOMING:
            h5.move(INCOMING, path)
        else:
            share_frame(h5, path, samples.group)
        return self._retimed(key, replace(metadata, base=samples.metadata.base), samples, h5[path])

    def _retimed(
        self, key: int, metadata: TimestepMetadata, frame: Frame, group: object
    ) -> tuple[TimestepMetadata, Span]:
        segments = frame.segments.copy()
        if shift_ns := metadata.start_ns - frame.metadata.start_ns:
            segments["start_ns"] += shift_ns
            metadata = replace(
                metadata, base=write_times_anew(group, metadata.base, segments, self._tick)
            )
        self.tsert.put_details(key, str(metadata.revision), segments, frame.envelope)
        return metadata, frame._replace(segments=segments).span

    def _change(
        self, key: int, new: TimestepMetadata, change: Change | None, kind: Kind | None = None
    ) -> Edited:
        entry = self.tsert.manifest.timestep(key)
        if change:
            new = replace(new, history=(*new.history, replace(change, revision=entry.revision)))
        return self._record(key, self.metadata(key), new, kind or entry.kind, entry.span)

    def _supplemented(self, metadata: TimestepMetadata) -> TimestepMetadata:
        metadata, added = with_supplements(metadata, self._store)
        for content_id, calibration in added.items():
            self.tsert.add_calibration(content_id, calibration)
        return metadata

    def _record(
        self, key: int, old: TimestepMetadata | None, new: TimestepMetadata, kind: int, extent: Span
    ) -> Edited:
        new = self._supplemented(new)
        for history in self._store.histories_for(new):
            if not self.tsert.has_device_history(history):
                self.tsert.require_format_2()
                self.tsert.record_device_history(history)
        if old and (reason := _supplements_changed(old, new)):
            change = replace(change_now("calibrated", reason), revision=new.revision)
            new = replace(new, history=(*new.history, change))
        stored = pipelines_of(old)
        is_same = old and old.samples_sha256 == new.samples_sha256
        pipelines = {**self._versions, **stored} if is_same else {**stored, **self._versions}
        due = {
            n: each
            for n, each in pipelines.items()
            if not old or inputs_of(old, each) != inputs_of(new, each)
        }
        new, failed = derive_versions(self.tsert, key, new, due, self._tick)
        for outdated in failed:
            self.tsert.remove_version(key, outdated)
        lost = {name: info.filters for name, info in new.versions.items() if name in failed}
        kept = {name: info for name, info in new.versions.items() if name not in failed}
        new = replace(new, versions=kept, owed_versions=new.owed_versions | lost)
        self.failed_versions |= failed
        return Edited(self._write(key, new, kind, extent), new, failed)

    def _write(self, key: int, metadata: TimestepMetadata, kind: int, extent: Span) -> Entry:
        assert metadata.applied
        # 1.0.0 kept the points nowhere else, and TOPOGRAPHY may come to follow another timestep.
        self.keep_topography(kept_topography(self.tsert, metadata.applied.topography_sha256))
        if any(channel.reversed for channel in metadata.channels):
            self.tsert.require_format_2()
        self._recorded[key] = metadata
        return self.tsert.record_revision(
            timestep_entry(key, metadata, extent, kind), metadata, is_base=True
        )


def _supplements_changed(old: TimestepMetadata, new: TimestepMetadata) -> str:
    def named(metadata: TimestepMetadata) -> dict[str, str]:
        info = metadata.recording_info
        uses = {use.key: f"{use.id[:12]} ({use.source.name})" for use in metadata.calibrations}
        return uses | ({"notes": f"{info.content_id()[:12]} ({info.source.name})"} if info else {})

    before, after = named(old), named(new)
    changed = (key for key in before | after if before.get(key) != after.get(key))
    return ", ".join(
        f"{key} {before.get(key, 'none')} -> {after.get(key, 'none')}" for key in changed
    )
