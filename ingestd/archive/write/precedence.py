"""What a delivery does to the archive: the rules of docs/corrections.md, with no I/O.

Nothing here depends on a clock, an mtime or the order in which stored things are read again.
"""

from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

from ingestd.archive.layout import Change


class Relation(Enum):
    """Of some samples to others."""

    SAME = auto()
    LESS = auto()
    """All of them are among the others."""
    MORE = auto()
    SMALLER = auto()
    """They agree where both have a value, and each has some that the other lacks."""
    LARGER = auto()
    OTHER = auto()


class Arrival(NamedTuple):
    content: str
    place: str | None
    rank: int
    partial: bool
    last_in_ledger: str | None = None
    """What the place held before. It counts only for timesteps of 1.0.0, which know no places."""


class Revision(NamedTuple):
    content: str
    relation: Relation
    """Of the arrival to this revision."""
    rank: int
    partial: bool


class Candidate(NamedTuple):
    """A stored timestep of the arrival's instrument and rate, whose stamps meet the arrival's."""

    revisions: Sequence[Revision]
    """From the first to `base`."""
    revision_of: Mapping[str, int]
    """By every content that it has had."""
    history: Sequence[Change]
    is_covered: bool
    is_rival: bool
    """It has the arrival's stamp and station, and their corrected times overlap."""
    has_same_stamp: bool


class Action(Enum):
    STORE = auto()
    """As a new timestep."""
    REVISE = auto()
    SET_ASIDE = auto()
    """As a revision that does not become `base`."""
    RESTORE = auto()
    REPLACE_HEADER = auto()
    REFUSE = auto()
    DUPLICATE = auto()
    EXCERPT = auto()
    OVERRULED = auto()
    """A later delivery or a `revert` has replaced this content, and this is no new delivery."""
    LESSER_HEADER = auto()


class Decision(NamedTuple):
    action: Action
    candidate: int = -1
    revision: int = 0
    """The candidate's revision that has the arrival's samples, if one does."""
    is_sighting: bool = False
    """Though nothing else changes, the history must note what the place holds now."""


def decide(arrival: Arrival, candidates: Sequence[Candidate]) -> Decision:
    for rule in (
        _known,
        _under_another_header,
        _within_base,
        _like_an_earlier_one,
        _extending,
        _conflicting,
    ):
        for number, candidate in enumerate(candidates):
            if decision := rule(arrival, candidate):
                return decision._replace(candidate=number)
    return Decision(Action.STORE)


def is_changed_back(history: Sequence[Change], content: str, place: str | None, first: str) -> bool:
    """Whether known content has returned to a place that held it before, and another since.

    Copies of the `first` content go unnoted while it is the only one, so any place may have had it.
    """
    held = [change.content for change in history if place and change.place == place]
    return bool(held) and held[-1] != content and content in (*held, first)


def is_news(history: Sequence[Change], content: str, place: str | None) -> bool:
    held = [change.content for change in history if change.place == place]
    return bool(place) and held[-1:] != [content]


def _known(arrival: Arrival, stored: Candidate) -> Decision | None:
    if not (number := stored.revision_of.get(arrival.content)):
        return None
    own, base = stored.revisions[number - 1], stored.revisions[-1]
    if own.content == base.content:
        action = Action.DUPLICATE
    elif base.relation is Relation.SAME and arrival.rank < base.rank:
        action = Action.LESSER_HEADER
    elif base.relation is not Relation.SAME and any(
        r.relation is Relation.LESS for r in stored.revisions
    ):
        action = Action.EXCERPT
    elif base.relation is not Relation.SMALLER and _is_delivery(arrival, stored):
        return Decision(Action.RESTORE, revision=number)
    else:
        action = Action.OVERRULED
    is_contested = len(stored.revisions) > 1
    is_sighting = is_contested and is_news(stored.history, arrival.content, arrival.place)
    return Decision(action, revision=number, is_sighting=is_sighting)


def _is_delivery(arrival: Arrival, stored: Candidate) -> bool:
    if any(change.place for change in stored.history):
        first = stored.revisions[0].content
        return is_changed_back(stored.history, arrival.content, arrival.place, first)
    return arrival.last_in_ledger in stored.revision_of.keys() - {arrival.content}


def _under_another_header(arrival: Arrival, stored: Candidate) -> Decision | None:
    base = stored.revisions[-1]
    if base.relation is not Relation.SAME or stored.is_covered:
        return None
    action = Action.REVISE
    if arrival.rank != base.rank:
        action = Action.REPLACE_HEADER if arrival.rank > base.rank else Action.LESSER_HEADER
    return Decision(action, revision=len(stored.revisions))


def _within_base(arrival: Arrival, stored: Candidate) -> Decision | None:
    base = stored.revisions[-1]
    if base.relation is not Relation.LESS:
        return None
    is_needless_salvage = arrival.partial and stored.has_same_stamp and not base.partial
    action = Action.REFUSE if is_needless_salvage else Action.EXCERPT
    return Decision(action, revision=len(stored.revisions))


def _like_an_earlier_one(_arrival: Arrival, stored: Candidate) -> Decision | None:
    numbers = {revision.relation: n for n, revision in enumerate(stored.revisions, start=1)}
    if number := numbers.get(Relation.LESS):
        return Decision(Action.EXCERPT, revision=number)
    if number := numbers.get(Relation.SAME):
        return Decision(Action.EXCERPT if stored.is_covered else Action.REVISE, revision=number)
    return None


def _extending(arrival: Arrival, stored: Candidate) -> Decision | None:
    shares_samples = any(each.relation is not Relation.OTHER for each in stored.revisions)
    return _revising(arrival, stored) if stored.has_same_stamp and shares_samples else None


def _conflicting(arrival: Arrival, stored: Candidate) -> Decision | None:
    return _revising(arrival, stored) if stored.is_rival else None


def _revising(arrival: Arrival, stored: Candidate) -> Decision | None:
    base = stored.revisions[-1]
    is_fragment = arrival.partial and not base.partial and base.relation is Relation.OTHER
    is_less = is_fragment or base.relation is Relation.SMALLER
    return None if stored.is_covered else Decision(Action.SET_ASIDE if is_less else Action.REVISE)
