"""Judging a new timestep against its neighbours in the archive."""

from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ingestd.archive import (
    ORIGINAL,
    ArchiveFile,
    Entry,
    Kind,
    Manifest,
    Stored,
    TimestepMetadata,
    bursts_of,
    segment_spans,
    snapshot,
)
from ingestd.clock import SECOND, WILD_NS
from ingestd.config import QcConfig
from ingestd.errors import IngestdError
from ingestd.model import Position
from ingestd.signal import Quality, Span, find_faults, find_gaps, find_overlaps

_LATER_NEIGHBOURS = 8
_NEARBY_SEGMENTS = 24
_MOST_KEPT_SEGMENTS = 200
_Key = tuple[Path, Entry]


class Whereabouts(NamedTuple):
    """Where a header put its instrument, and when by that instrument's clock."""

    own_start_ns: int
    instrument: str
    latitude: float
    longitude: float

    def metres_to(self, other: "Whereabouts") -> float:
        here, there = (Position(latitude=e.latitude, longitude=e.longitude) for e in (self, other))
        return here.metres_to(there) or 0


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
    is_too_early: bool
    spacing_seconds: float | None
    """The usual time from one timestep's start to the next."""
    jump: tuple[Whereabouts, Whereabouts] | None
    """Before and after, if the instrument has moved."""


class _Digest(NamedTuple):
    spans: list[Span]
    quality: dict[str, Quality]
    gains: dict[str, float]
    whereabouts: Whereabouts | None = None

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


def _digest_of(metadata: TimestepMetadata, spans: list[Span]) -> _Digest:
    position = (metadata.recorded or metadata).position
    latitude, longitude = position.latitude, position.longitude
    where = (
        Whereabouts(metadata.own_start_ns, metadata.instrument, latitude or 0, longitude or 0)
        if position.is_known
        else None
    )
    return _Digest(sorted(spans), metadata.qc, _gains(metadata), where)


def _jump(
    own: _Digest, earlier: list[_Digest], later: list[_Digest], qc: QcConfig
) -> tuple[Whereabouts, Whereabouts] | None:
    here = own.whereabouts
    others = (each.whereabouts for each in (*reversed(earlier), *later))
    other = next(
        (each for each in others if here and each and each.instrument == here.instrument), None
    )
    if not here or not other or here.metres_to(other) <= qc.position_jump_m:
        return None
    return min(here, other), max(here, other)


class Reviewer:
    """For one series. It keeps the last neighbours, so that the next review rereads none."""

    def __init__(self) -> None:
        self._digests: dict[_Key, _Digest] = {}

    def review(self, files: list[ArchiveFile], stored: Stored, qc: QcConfig, dates: Span) -> Review:
        """`dates` are those that are plausible."""
        path, own, metadata, spans = stored.path, stored.entry, stored.metadata, list(stored.spans)
        assert metadata
        # One file with a wild date must neither open a gap, nor make every other file a late one.
        is_in_future = own.first_ns > dates.end_ns
        is_too_early = own.first_ns < dates.start_ns
        earlier, later = (
            [
                (first_ns, key)
                for first_ns, key in side
                if abs(first_ns - own.first_ns) < WILD_NS
                and (first_ns > dates.end_ns) == is_in_future
            ]
            for side in _neighbours(files, path, own, qc.history, Kind.TIMESTEP)
        )
        # What an operator has withdrawn is not missing.
        withdrawn = [
            key
            for side in _neighbours(files, path, own, qc.history, Kind.WITHDRAWN)
            for first_ns, key in side
            if abs(first_ns - own.first_ns) < WILD_NS
        ]
        manifests = {file.path: file.manifest for file in files}
        replaced = (
            [(path, manifests[path].revisions(own.key)[own.revision - 1])]
            if stored.replaced
            else []
        )
        covered = _neighbours(files, path, own, qc.history, Kind.COVERED)
        replaced += [key for side in covered for _, key in side if key[1].span.meets(own.span)]
        keys = [*(key for _, key in earlier + later), *replaced, *withdrawn]
        known = {key: self._digests.get(key) or _digest(key, manifests[key[0]]) for key in keys}
        known[path, own] = _digest_of(metadata, spans)
        others = _near([span for _, key in earlier + later for span in known[key].spans], own)
        # A day of bursts is too much to keep for every station, and rare enough to reread.
        self._digests = {k: d for k, d in known.items() if 0 < len(d.spans) <= _MOST_KEPT_SEGMENTS}
        # The instrument's own files and their export are one recording, and reads give it once.
        counterpart = own.instrument ^ ORIGINAL
        alike = [key for _, key in earlier + later if key[1].instrument != counterpart]
        rivals = _near([span for key in alike for span in known[key].spans], own)

        rate, bursts = metadata.sample_rate, bursts_of(metadata)
        old_spans = [span for key in replaced for span in known[key].spans]
        excused = _near([span for key in withdrawn for span in known[key].spans], own)
        before = find_gaps(others + excused + old_spans, rate, bursts)
        after = find_gaps(others + excused + spans, rate, bursts)
        # A gap among the neighbours may only now be recognised as one; it is not this file's.
        next_ns = min(
            (s.start_ns for s in others + excused if s.start_ns >= own.end_ns), default=own.end_ns
        )
        touching = [gap for gap in after if own.first_ns <= gap.end_ns <= next_ns]
        history = [known[key].quality_at(_gains(metadata)) for _, key in earlier]
        starts = [start for start, key in earlier if key in alike] + [own.first_ns]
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
                for overlap in find_overlaps(rivals + spans, rate)
                if any(overlap.meets(span) for span in spans)
            ],
            absent=[
                name
                for _, key in earlier[-1:]
                for name in known[key].quality
                if key in alike and name not in metadata.qc
            ],
            is_latest=not later,
            is_in_future=is_in_future,
            is_too_early=is_too_early,
            spacing_seconds=median(b - a for a, b in pairwise(starts)) / SECOND
            if starts[1:]
            else None,
            jump=_jump(
                known[path, own], [known[k] for _, k in earlier], [known[k] for _, k in later], qc
            ),
        )


def _neighbours(
    files: list[ArchiveFile], path: Path, own: Entry, history: int, kind: Kind
) -> tuple[list[tuple[int, _Key]], list[tuple[int, _Key]]]:
    """The timesteps just before and just after, in order, each with its first sample's time."""
    earlier: list[tuple[int, tuple[Path, int]]] = []
    later: list[tuple[int, tuple[Path, int]]] = []
    for file in (file for file in files if file.usable):
        firsts, order = (
            file.manifest.column("first_ns"),
            np.flatnonzero(file.manifest.column("kind") == kind),
        )
        order = order[np.argsort(firsts[order], kind="stable")]
        order = order[order != own.key] if file.path == path else order
        split = int(np.searchsorted(firsts[order], own.first_ns, "right"))
        for found, keys in (
            (earlier, order[:split][-history:]),
            (later, order[split:][:_LATER_NEIGHBOURS]),
        ):
            found += [(int(firsts[k]), (file.path, int(k))) for k in keys]
    manifests = {file.path: file.manifest for file in files}
    nearest = sorted(earlier)[-history:], sorted(later)[:_LATER_NEIGHBOURS]
    before, after = (
        [(ns, (at, manifests[at].timestep(key))) for ns, (at, key) in side] for side in nearest
    )
    return before, after


def _digest(key: _Key, manifest: Manifest) -> _Digest:
    try:
        with snapshot(key[0]) as tsert:
            tsert.offer(manifest)
            metadata, frame = tsert.frame(key[1].key, key[1].revision, "base")
            spans = segment_spans(tsert.segments(frame), frame.info.rate)
    except (IngestdError, OSError):
        return _Digest([key[1].span], {}, {})  # `verify` reports damage; here its extent will do
    return _digest_of(metadata, spans)


def _near(spans: list[Span], own: Entry) -> list[Span]:
    before = sorted(span for span in spans if span.end_ns <= own.first_ns)
    after = sorted(span for span in spans if span.start_ns >= own.end_ns)
    during = [span for span in spans if span.meets(Span(own.first_ns, own.end_ns))]
    return before[-_NEARBY_SEGMENTS:] + during + after[:_NEARBY_SEGMENTS]
