"""Storing some of the inbox's recordings in a throwaway archive, for a repair to draw on."""

import functools
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from ingestd.archive import CalibrationStore, Catalogue, Device
from ingestd.config import Config
from ingestd.inbox import Inbox
from ingestd.model import Tick
from ingestd.service.ingest.pipeline import Delivery, Growing, Pipeline, Plan, Unpacked


def _instead(device: Device, _before: Device) -> Device:
    return device


def store_apart(
    config: Config, scratch: Path, is_wanted: Callable[[Plan], bool], tick: Tick
) -> None:
    """From the inboxes, and from where housekeeping has moved sources. They are only read."""
    roots = (*config.inbox.paths, *filter(None, [config.housekeeping.move_to]))
    listing = replace(config, inbox=replace(config.inbox, paths=roots, settle_seconds=0))
    pipeline = Pipeline(
        replace(listing, archive=replace(config.archive, path=scratch)), lambda _damage: None
    )
    for device in CalibrationStore(Catalogue(config.root)).devices("recordings/*.json"):
        # Notes name a recording's channels, and perhaps its station.
        pipeline.calibrations.change(device.history.key, functools.partial(_instead, device))
    for root in roots:
        inbox = Inbox(root, listing, lambda _folder: {}, has_recordings=True)
        waiting = inbox.poll((), tick, scan=True).ready
        while waiting:
            outcome = pipeline.step(tick, delivery := Delivery(waiting.pop(0), root), None)
            outcome = outcome.then if isinstance(outcome, Growing) else outcome
            if isinstance(outcome, Unpacked):
                waiting[:0] = outcome.sets
            elif isinstance(outcome, Plan) and is_wanted(outcome):
                pipeline.step(tick, delivery, outcome)
