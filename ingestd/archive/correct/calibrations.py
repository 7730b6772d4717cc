"""An operator's decisions about one calibration, or one file of notes on a recording."""

from typing import Literal, NamedTuple

from ingestd.archive.write import RECORDING_PREFIX, ArchiveWriter, Device, Supplement
from ingestd.errors import QueryError
from ingestd.model import Tick

SHORT_ID = 12
_SHORTEST_ID = 6
_MOST_LISTED = 30


class Chosen(NamedTuple):
    device: Device
    content_id: str

    @property
    def item(self) -> Supplement:
        return self.device.items[self.content_id]

    def __str__(self) -> str:
        return f"{self.content_id[:SHORT_ID]} ({self.device.history.key}, {self.item.source.name})"


def find_calibrations(writer: ArchiveWriter, name: str, tick: Tick) -> list[Chosen]:
    """By the start of its id, its device's key, or the name of its file."""
    writer.calibrations.recall_once(tick)
    every = [
        Chosen(device, each) for device in writer.calibrations.devices() for each in device.items
    ]
    found = [
        each
        for each in every
        if name in (each.device.history.key, each.item.source.name)
        or each.device.history.key == RECORDING_PREFIX + name.partition(":")[2]  # as logged
        or (len(name) >= _SHORTEST_ID and each.content_id.startswith(name.lower()))
    ]
    if not found:
        raise QueryError(f"there is no calibration {name!r}", f"The archive has: {_listed(every)}.")
    return found


def find_calibration(writer: ArchiveWriter, name: str, tick: Tick) -> Chosen:
    if len(found := find_calibrations(writer, name, tick)) > 1:
        raise QueryError(f"{name!r} could be {_listed(found)}", "Give the id of one.")
    return found[0]


def _listed(found: list[Chosen]) -> str:
    more = f", and {len(found) - _MOST_LISTED} more" if len(found) > _MOST_LISTED else ""
    return ", ".join(map(str, found[:_MOST_LISTED])) + more or "none"


def decided(
    device: Device,
    content_id: str,
    action: Literal["withdrawn", "reinstated", "reverted"],
    reason: str,
) -> Device:
    """The device itself, if the decision changes nothing."""
    is_withdrawn = content_id in device.withdrawn
    if action == "reverted" and is_withdrawn:
        device = device.plus("reinstated", content_id, reason=reason)
    changes = {
        "withdrawn": not is_withdrawn,
        "reinstated": is_withdrawn,
        "reverted": not device.leads(content_id),
    }
    return device.plus(action, content_id, reason=reason) if changes[action] else device
