"""Finding damage, by following each file's chain of checksums."""

from ingestd.archive.integrity.checks import Finding
from ingestd.archive.integrity.verify import (
    Unchecked,
    Verifier,
    VerifyTask,
    missing_parts,
    select_files,
)

__all__ = ["Finding", "Unchecked", "Verifier", "VerifyTask", "missing_parts", "select_files"]
