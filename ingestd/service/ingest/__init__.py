"""A set's way from the inbox to its event in the log."""

from ingestd.service.ingest.announce import announce_firmware, announce_versions
from ingestd.service.ingest.backlog import Item
from ingestd.service.ingest.context import Context
from ingestd.service.ingest.dispatcher import Dispatcher
from ingestd.service.ingest.inbox_task import InboxTask
from ingestd.service.ingest.intake import Intake
from ingestd.service.ingest.pipeline import Delivery

__all__ = [
    "Context",
    "Delivery",
    "Dispatcher",
    "InboxTask",
    "Intake",
    "Item",
    "announce_firmware",
    "announce_versions",
]
