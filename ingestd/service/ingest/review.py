"""Judging a new timestep against its neighbours in the archive."""

import time
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd.archive import (
    ArchiveFile,
    Entry,
    Manifest,
    Stored,
    TimestepMetadata,
    bursts_of,
    segment_spans,
    snapshot,
)
from ingestd.clock import SECOND
from ingestd.config import QcConfig
from ingestd.errors import DamagedFileError
from ingestd.signal import Quality, Span, find_faults, find_gaps, find_overlaps

_LATER_NEIGHBOURS = 8
_NEARBY_SEGMENTS = 24
_FUTURE_NS = 86400 * SECOND
_MOST_KEPT_SEGMENTS = 200
_Key = tuple[Path, int, int]


class Review(NamedTuple):
    faults: dict[str, dict[str, str]]
    """By channel, then by fault, the reason."""
    gaps: list[Span]
    filled: list[tuple[Span, list[Span]]]
    """Each gap that the timestep fell into, with what is left of it."""
    overlaps: list[Span]
    absent: list[str]
    is_latest: bool
    is_in_future: bool
    spacing_seconds: float | None
    """The usual time from one timestep's start to the next."""


class _Digest(NamedTuple):
    spans: list[Span]
    quality: dict[str, Quality]
    gains: dict[str, float]

    def quality_at(self, gains: dict[str, float]) -> dict[str, Quality]:
        """As it would be with other gains: a change that the header declares is no fault."""
        rescaled = dict(self.quality)
        for name in self.gains.keys() & gains.keys():
            past, ratio = self.quality[name], self.gains[name] / gains[name]
            if past.mean is not None and past.std is not None:
                rescaled[name] = replace(past, mean=past.mean * ratio, std=past.std * abs(ratio))
        return rescaled


def _gains(metadata: TimestepMetadata) -> dict[str, float]:
    return {c.name: c.scaling for c in metadata.channels if c.kind == "electric" and c.scaling}


class Reviewer:
    """For one series. It keeps the last neighbours, so that the next review rereads none."""

    def __init__(self) -> None:
        self._digests: dict[_Key, _Digest] = {}

    def review(self, files: list[ArchiveFile], stored: Stored, qc: QcConfig) -> Review:
        path, own, metadata, spans = stored.path, stored.entry, stored.metadata, list(stored.spans)
        assert metadata
        earlier, later = _neighbours(files, path, own, qc.history)
        # One file with a wild date must not make every other file a late one.
        horizon_ns = time.time_ns() + _FUTURE_NS
        if not (is_in_future := own.first_ns > horizon_ns):
            later = [neighbour for neighbour in later if neighbour[0] <= horizon_ns]
        replaced = [(path, own.key, own.revision - 1)] if own.revision > 1 else []
        keys = [*(key for _, key in earlier + later), *replaced]
        manifests = {file.path: file.manifest for file in files}
        known = {key: self._digests.get(key) or _digest(key, manifests[key[0]]) for key in keys}
        known[path, own.key, own.revision] = _Digest(spans, metadata.qc, _gains(metadata))
        others = _near([span for _, key in earlier + later for span in known[key].spans], own)
        # A day of bursts is too much to keep for every station, and rare enough to reread.
        self._digests = {k: d for k, d in known.items() if 0 < len(d.spans) <= _MOST_KEPT_SEGMENTS}

        rate, bursts = metadata.sample_rate, bursts_of(metadata)
        old_spans = [span for key in replaced for span in known[key].spans]
        before = find_gaps(others + old_spans, rate, bursts)
        after = find_gaps(others + spans, rate, bursts)
        # A gap among the neighbours may only now be recognised as one; it is not this file's.
        next_ns = min((s.start_ns for s in others if s.start_ns >= own.end_ns), default=own.end_ns)
        touching = [gap for gap in after if own.first_ns <= gap.end_ns <= next_ns]
        history = [known[key].quality_at(_gains(metadata)) for _, key in earlier]
        starts = [start for start, _ in earlier] + [own.first_ns]
        return Review(
            faults={
                name: find_faults(now, [past[name] for past in history if name in past], rate, qc)
                for name, now in metadata.qc.items()
            },
            gaps=[
                gap
                for gap in touching
                if gap.seconds >= qc.gap_seconds and not any(gap.meets(old) for old in before)
            ],
            filled=[
                (old, [gap for gap in after if gap.meets(old)])
                for old in before
                if old.seconds >= qc.gap_seconds and any(old.meets(span) for span in spans)
            ],
            overlaps=[
                overlap
                for overlap in find_overlaps(others + spans, rate)
                if any(overlap.meets(span) for span in spans)
            ],
            absent=[name for past in history[-1:] for name in past if name not in metadata.qc],
            is_latest=not later,
            is_in_future=is_in_future,
            spacing_seconds=median(b - a for a, b in pairwise(starts)) / SECOND
            if earlier
            else None,
        )


def _neighbours(
    files: list[ArchiveFile], path: Path, own: Entry, history: int
) -> tuple[list[tuple[int, _Key]], list[tuple[int, _Key]]]:
    """The timesteps just before and just after, in order, each with its first sample's time."""
    earlier: list[tuple[int, _Key]] = []
    later: list[tuple[int, _Key]] = []
    for file in (file for file in files if file.usable):
        firsts, revisions = file.manifest.column("first_ns"), file.manifest.column("revision")
        order = np.argsort(firsts, kind="stable")
        order = order[order != own.key] if file.path == path else order
        split = int(np.searchsorted(firsts[order], own.first_ns, "right"))
        for found, keys in (
            (earlier, order[:split][-history:]),
            (later, order[split:][:_LATER_NEIGHBOURS]),
        ):
            found += [(int(firsts[k]), (file.path, int(k), int(revisions[k]))) for k in keys]
    return sorted(earlier)[-history:], sorted(later)[:_LATER_NEIGHBOURS]


def _digest(key: _Key, manifest: Manifest) -> _Digest:
    try:
        with snapshot(key[0]) as tsert:
            tsert.offer(manifest)
            metadata, frame = tsert.frame(key[1], key[2], "base")
            spans = segment_spans(tsert.segments(frame), frame.info.rate)
    except (DamagedFileError, OSError):
        entry = manifest.timestep(key[1])  # `verify` reports it; here its extent will do
        return _Digest([Span(entry.first_ns, entry.end_ns)], {}, {})
    return _Digest(sorted(spans), metadata.qc, _gains(metadata))


def _near(spans: list[Span], own: Entry) -> list[Span]:
    before = sorted(span for span in spans if span.end_ns <= own.first_ns)
    after = sorted(span for span in spans if span.start_ns >= own.end_ns)
    during = [span for span in spans if span.meets(Span(own.first_ns, own.end_ns))]
    return before[-_NEARBY_SEGMENTS:] + during + after[:_NEARBY_SEGMENTS]
