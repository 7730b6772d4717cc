"""Healing from a copy: merging one archive into another, and repairing a damaged file."""

from ingestd.archive.copies.joining import Side
from ingestd.archive.copies.merge import Merger, attach_calibrations
from ingestd.archive.copies.merge_calibrations import merge_devices
from ingestd.archive.copies.merge_soundings import merge_soundings
from ingestd.archive.copies.rebuild import Unrecovered
from ingestd.archive.copies.repair import repair_file

__all__ = [
    "Merger",
    "Side",
    "Unrecovered",
    "attach_calibrations",
    "merge_devices",
    "merge_soundings",
    "repair_file",
]
