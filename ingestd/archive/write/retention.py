"""Dropping whole closed files, by age or by the archive's total size."""

import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from ingestd import durable
from ingestd.archive.atomic import station_lock
from ingestd.archive.catalogue import ArchiveFile, read_manifest, tombstone_bytes
from ingestd.archive.layout import DROPPED_SUFFIX, period_span
from ingestd.clock import SECOND, iso
from ingestd.config import RetentionConfig
from ingestd.model import Tick


class Expired(NamedTuple):
    file: ArchiveFile
    size: int
    reason: str


def find_expired(
    files: list[ArchiveFile], rules: RetentionConfig, now_ns: int, spared: Collection[Path] = ()
) -> list[Expired]:
    """Oldest first. Damaged, foreign and spared files count towards the size, and stay."""
    sizes = {file.path: file.path.stat().st_size for file in files if not file.dropped}
    total = sum(sizes.values())
    expired = []
    closed = (f for f in files if f.path not in spared and _is_closed(f, files, now_ns))
    for file in sorted(closed, key=data_end_ns):
        if is_too_old(file, rules, now_ns):
            reason = f"its data end at {iso(data_end_ns(file))}, over {rules.max_age_days} days ago"
        elif rules.max_total_size and total > rules.max_total_size:
            reason = f"the archive holds {total} bytes, and may hold {int(rules.max_total_size)}"
        else:
            break
        expired.append(Expired(file, sizes[file.path], reason))
        total -= sizes[file.path]
    return expired


def is_too_old(file: ArchiveFile, rules: RetentionConfig, now_ns: int) -> bool:
    return now_ns - data_end_ns(file) > (rules.max_age_days or math.inf) * 86400 * SECOND


def data_end_ns(file: ArchiveFile) -> int:
    return int(file.manifest.column("end_ns")[file.manifest.held].max(initial=0))


def _is_closed(file: ArchiveFile, files: list[ArchiveFile], now_ns: int) -> bool:
    """Its period is over, or a later part has taken its place."""
    name = file.name
    if not file.usable or not name or file.manifest.leaving:
        return False
    period = period_span(name.period)
    following = name._replace(part=name.part + 1)
    return bool(period and period.end_ns <= now_ns) or any(
        other.name == following and other.path.parent == file.path.parent for other in files
    )


def drop_file(file: ArchiveFile, tick: Tick) -> Path | None:
    """Replace a file by its manifest, which keeps its data from being ingested again.

    Returns the manifest's path; None if the file has gained data since it was chosen.
    """
    with station_lock(file.path.parent, tick):
        if read_manifest(file.path).checksum() != file.manifest.checksum():
            return None
        return replace_by_manifest(file)


def replace_by_manifest(file: ArchiveFile) -> Path:
    """Needs the station's lock."""
    tombstone = file.path.with_name(file.path.name + DROPPED_SUFFIX)
    durable.save(tombstone, tombstone_bytes(file.manifest))
    os.unlink(file.path)
    durable.sync_folder(file.path.parent)
    return tombstone
