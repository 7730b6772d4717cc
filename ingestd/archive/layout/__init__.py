"""What lies where: the folders, the inside of a file, and what its documents mean."""

from ingestd.archive.layout import frames
from ingestd.archive.layout.chunks import ChunkEncoder, shuffle
from ingestd.archive.layout.conversion import (
    Conversion,
    Target,
    conversion_for,
    scale_factor,
    stage_for,
)
from ingestd.archive.layout.frames import share_frame
from ingestd.archive.layout.manifest import Entry, Manifest, short_hash, timestep_entry
from ingestd.archive.layout.naming import (
    DROPPED_SUFFIX,
    STATE_FOLDER,
    FileName,
    Series,
    archive_files,
    period_label,
    period_span,
    station_folders,
)
from ingestd.archive.layout.records import (
    SEGMENT,
    CalibrationUse,
    Checksums,
    FrameInfo,
    TimeCorrections,
    TimestepMetadata,
    bursts_of,
    segment_spans,
    sources_digest,
)
from ingestd.archive.layout.site import as_attributes, read_tree, update_site
from ingestd.archive.layout.tsert import (
    ELECTRODES,
    RESTORE,
    TOPOGRAPHY,
    FrameRef,
    TsertFile,
    calibration_attributes,
    version_names,
)

__all__ = [
    "DROPPED_SUFFIX",
    "ELECTRODES",
    "RESTORE",
    "SEGMENT",
    "STATE_FOLDER",
    "TOPOGRAPHY",
    "CalibrationUse",
    "Checksums",
    "ChunkEncoder",
    "Conversion",
    "Entry",
    "FileName",
    "FrameInfo",
    "FrameRef",
    "Manifest",
    "Series",
    "Target",
    "TimeCorrections",
    "TimestepMetadata",
    "TsertFile",
    "archive_files",
    "as_attributes",
    "bursts_of",
    "calibration_attributes",
    "conversion_for",
    "frames",
    "period_label",
    "period_span",
    "read_tree",
    "scale_factor",
    "segment_spans",
    "share_frame",
    "short_hash",
    "shuffle",
    "sources_digest",
    "stage_for",
    "station_folders",
    "timestep_entry",
    "update_site",
    "version_names",
]
