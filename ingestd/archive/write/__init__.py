"""What a delivery does to the archive, and every change to a file."""

from ingestd.archive.write.append import Appender, Delivered, Stored, with_details
from ingestd.archive.write.attach import CalibrationAttacher, derive_timestep
from ingestd.archive.write.calibration_store import CalibrationStore
from ingestd.archive.write.comparison import (
    Frame,
    as_candidate,
    relation,
    stored_frame,
    stored_frames,
)
from ingestd.archive.write.describe import (
    Placement,
    differences,
    needs_of,
    place_new,
    place_stored,
    with_settings,
)
from ingestd.archive.write.device import Device, Received, Supplement, key_of
from ingestd.archive.write.editor import Editor, change_now
from ingestd.archive.write.precedence import Action, Arrival, Decision, Relation, decide
from ingestd.archive.write.released import folders_of, read_metadata
from ingestd.archive.write.retention import drop_file, find_expired, is_too_old
from ingestd.archive.write.versions import inputs_of, pipelines_of
from ingestd.archive.write.writer import ArchiveWriter

__all__ = [
    "Action",
    "Appender",
    "ArchiveWriter",
    "Arrival",
    "CalibrationAttacher",
    "CalibrationStore",
    "Decision",
    "Delivered",
    "Device",
    "Editor",
    "Frame",
    "Placement",
    "Received",
    "Relation",
    "Stored",
    "Supplement",
    "as_candidate",
    "change_now",
    "decide",
    "derive_timestep",
    "differences",
    "drop_file",
    "find_expired",
    "folders_of",
    "inputs_of",
    "is_too_old",
    "key_of",
    "needs_of",
    "pipelines_of",
    "place_new",
    "place_stored",
    "read_metadata",
    "relation",
    "stored_frame",
    "stored_frames",
    "with_details",
    "with_settings",
]
