"""Instrument files as sets, headers, samples and calibrations. No archive is involved."""

from ingestd.formats.files import open_recording, read_calibration, read_recording, sets_at
from ingestd.formats.ignoring import name_filter
from ingestd.formats.instrument import FileSet, Instrument, Role
from ingestd.formats.parsing import (
    WAIT,
    LoadedRecording,
    Recording,
    Salvage,
    Source,
    blaming,
    checksum,
    fields,
    leap_seconds,
    limits,
    same_rate,
    signature_of,
    stated_differences,
)
from ingestd.formats.registry import classify, instrument_named, is_unsupported_package
from ingestd.formats.sets import (
    group_into_sets,
    open_set,
    read_supplement,
    resolve_by_content,
    set_folder,
    sets_in_zip,
    supplement_kind,
    unread_in_zip,
)
from ingestd.formats.unclaimed import HEAD_BYTES, Unread, unread_among

__all__ = [
    "HEAD_BYTES",
    "WAIT",
    "FileSet",
    "Instrument",
    "LoadedRecording",
    "Recording",
    "Role",
    "Salvage",
    "Source",
    "Unread",
    "blaming",
    "checksum",
    "classify",
    "fields",
    "group_into_sets",
    "instrument_named",
    "is_unsupported_package",
    "leap_seconds",
    "limits",
    "name_filter",
    "open_recording",
    "open_set",
    "read_calibration",
    "read_recording",
    "read_supplement",
    "resolve_by_content",
    "same_rate",
    "set_folder",
    "sets_at",
    "sets_in_zip",
    "signature_of",
    "stated_differences",
    "supplement_kind",
    "unread_among",
    "unread_in_zip",
]
