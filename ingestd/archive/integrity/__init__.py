"""Finding damage, by following each file's chain of checksums."""

from ingestd.archive.integrity.checks import Checker, Finding
from ingestd.archive.integrity.noted import archive_of, note_damage, noted_damage
from ingestd.archive.integrity.side_by_side import check_files
from ingestd.archive.integrity.verify import (
    Unchecked,
    Verifier,
    VerifyTask,
    check_soundings,
    missing_parts,
    select_files,
    unreadable_folders,
)

__all__ = [
    "Checker",
    "Finding",
    "Unchecked",
    "Verifier",
    "VerifyTask",
    "archive_of",
    "check_files",
    "check_soundings",
    "missing_parts",
    "note_damage",
    "noted_damage",
    "select_files",
    "unreadable_folders",
]
