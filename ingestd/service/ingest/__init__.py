"""A set's way from the inbox to its event in the log."""

from ingestd.service.ingest.announce import (
    announce_faults,
    announce_firmware,
    announce_gps,
    announce_notes,
    announce_tidied,
    announce_versions,
    has_epoch_in,
    station_of,
)
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.dispatcher import Dispatcher
from ingestd.service.ingest.inbox_task import InboxTask
from ingestd.service.ingest.intake import Intake
from ingestd.service.ingest.pipeline import Delivery, Plan
from ingestd.service.ingest.review import Reviewer
from ingestd.service.ingest.scratch_archive import store_apart

__all__ = [
    "Context",
    "Delivery",
    "Dispatcher",
    "InboxTask",
    "Intake",
    "Item",
    "Plan",
    "Reviewer",
    "announce_faults",
    "announce_firmware",
    "announce_gps",
    "announce_notes",
    "announce_tidied",
    "announce_versions",
    "has_epoch_in",
    "station_of",
    "store_apart",
]
