"""What every instrument's reader builds on: bytes, JSON, XML, numbers, times and limits."""

from ingestd.formats.parsing import fields, leap_seconds, limits
from ingestd.formats.parsing.curves import EXPORT_AGAIN, make_curve
from ingestd.formats.parsing.documents import child_text, parse_xml, split_lines, whole_text
from ingestd.formats.parsing.json_stream import JsonStream, load_document
from ingestd.formats.parsing.recording import (
    Lacking,
    LoadedRecording,
    Recording,
    Salvage,
    Stream,
    joined_runs,
    same_rate,
    stated_differences,
)
from ingestd.formats.parsing.source import BLOCK_BYTES, WAIT, Source, blaming, signature_of
from ingestd.formats.parsing.unpacking import (
    Reader,
    checksum,
    list_zip,
    open_source,
    read_small,
    zip_heads,
)

__all__ = [
    "BLOCK_BYTES",
    "EXPORT_AGAIN",
    "WAIT",
    "JsonStream",
    "Lacking",
    "LoadedRecording",
    "Reader",
    "Recording",
    "Salvage",
    "Source",
    "Stream",
    "blaming",
    "checksum",
    "child_text",
    "fields",
    "joined_runs",
    "leap_seconds",
    "limits",
    "list_zip",
    "load_document",
    "make_curve",
    "open_source",
    "parse_xml",
    "read_small",
    "same_rate",
    "signature_of",
    "split_lines",
    "stated_differences",
    "whole_text",
    "zip_heads",
]
