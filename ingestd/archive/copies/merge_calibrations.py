"""Bringing another archive's calibrations, and the decisions about them, into the store."""

import functools
from collections.abc import Iterator

from ingestd.archive.catalogue import Catalogue
from ingestd.archive.copies.joining import Side
from ingestd.archive.correct import decided
from ingestd.archive.write import CalibrationStore, Device
from ingestd.model import Tick


def merge_devices(
    store: CalibrationStore, source: Catalogue, prefer: Side | None, tick: Tick, *, dry_run: bool
) -> Iterator[tuple[Device, list[str]]]:
    """Each device that has changed, with the ids that count there and not here."""
    for theirs in CalibrationStore(source).as_they_stand(tick):
        tick(0)
        ours = store.device(theirs.history.key)
        known = {change.identity for change in ours.history.changes}
        if theirs.items.keys() <= ours.items.keys() and all(
            each.identity in known or each.action == "found" for each in theirs.history.changes
        ):
            continue
        merged, overruled = _merged(ours, theirs, prefer)
        if not dry_run:
            store.change(theirs.history.key, functools.partial(_merged_device, theirs, prefer))
        yield merged, overruled


def _merged_device(theirs: Device, prefer: Side | None, ours: Device) -> Device:
    return _merged(ours, theirs, prefer)[0]


def _merged(ours: Device, theirs: Device, prefer: Side | None) -> tuple[Device, list[str]]:
    ours_last, theirs_last = _after(theirs, ours), _after(ours, theirs)
    if _in_force(ours_last) == _in_force(theirs_last):
        return ours_last, []
    merged, winners = ours_last, _in_force(theirs_last if prefer == "source" else ours_last)
    for content_id in sorted(winners):  # said outright, so that the files keep it
        merged = decided(merged, content_id, "reinstated", "merge").plus(
            "reverted", content_id, reason="merge"
        )
    for content_id in sorted(filter(None, theirs_last.withdrawn)) if prefer == "source" else ():
        merged = decided(merged, content_id, "withdrawn", "merge")
    return merged, [] if prefer else sorted(_in_force(theirs_last) - winners or winners)


def _after(first: Device, last: Device) -> Device:
    """With all of both, as if what only `last` knows had happened later."""
    device = last.remembering(first.history)
    for item in first.items.values():
        device = device.holding(item)
    return device


def _in_force(device: Device) -> set[str]:
    return set(filter(device.counts, device.items))
