"""What a delivery does to the archive, and every change to a file."""

from ingestd.archive.write.append import FREE_THE_START, Appender, Delivered, Stored, with_details
from ingestd.archive.write.attach import CalibrationAttacher, derive_timestep
from ingestd.archive.write.batch import store_together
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
    differences_under,
    is_folder_unknown,
    needs_of,
    place_new,
    place_stored,
    with_settings,
)
from ingestd.archive.write.device import RECORDING_PREFIX, Device, Received, Supplement, key_of
from ingestd.archive.write.editor import Editor, change_now
from ingestd.archive.write.frame_writer import FrameWriter
from ingestd.archive.write.notes import doubts_about_notes, noted_channels
from ingestd.archive.write.precedence import Action, Arrival, Decision, Relation, decide
from ingestd.archive.write.released import (
    completed,
    completed_from,
    is_of_first_release,
    likely_folders,
    read_metadata,
)
from ingestd.archive.write.retention import (
    Expired,
    data_end_ns,
    drop_file,
    find_expired,
    is_too_old,
)
from ingestd.archive.write.versions import inputs_of, pipelines_of
from ingestd.archive.write.writer import BYTES_BESIDE_SAMPLES, ArchiveWriter

__all__ = [
    "BYTES_BESIDE_SAMPLES",
    "FREE_THE_START",
    "RECORDING_PREFIX",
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
    "Expired",
    "Frame",
    "FrameWriter",
    "Placement",
    "Received",
    "Relation",
    "Stored",
    "Supplement",
    "as_candidate",
    "change_now",
    "completed",
    "completed_from",
    "data_end_ns",
    "decide",
    "derive_timestep",
    "differences",
    "differences_under",
    "doubts_about_notes",
    "drop_file",
    "find_expired",
    "inputs_of",
    "is_folder_unknown",
    "is_of_first_release",
    "is_too_old",
    "key_of",
    "likely_folders",
    "needs_of",
    "noted_channels",
    "pipelines_of",
    "place_new",
    "place_stored",
    "read_metadata",
    "relation",
    "store_together",
    "stored_frame",
    "stored_frames",
    "with_details",
    "with_settings",
]
