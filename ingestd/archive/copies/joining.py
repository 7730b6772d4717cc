"""What becomes of a timestep that two archives hold with different histories."""

from typing import Literal, NamedTuple

from msgspec.structs import replace

from ingestd.archive.layout import Change, Kind, TimestepMetadata, TsertFile
from ingestd.archive.write import (
    Action,
    Decision,
    Editor,
    Frame,
    Relation,
    change_now,
    differences,
    pipelines_of,
    relation,
    stored_frame,
    stored_frames,
    with_settings,
)
from ingestd.model import Tick

Side = Literal["source", "archive"]
_REVISING = ("revised", "restored", "reverted", "kept", "header replaced")
_DECIDING = ("withdrawn", "reinstated")
_COVERING = ("covered", "uncovered")
_KEPT_BY_MERGE = "a merge has brought a rival"
PLACING = ("amended", "retimed", "moved")


class Held(NamedTuple):
    """A timestep in one of the two."""

    frames: list[Frame]
    kind: int
    contents: set[str]

    @classmethod
    def of(cls, tsert: TsertFile, key: int) -> "Held":
        manifest = tsert.manifest
        return cls(stored_frames(tsert, key), manifest.timestep(key).kind, manifest.contents(key))

    @property
    def base(self) -> TimestepMetadata:
        return self.frames[-1].metadata

    def news_for(self, other: TimestepMetadata, *actions: str) -> list[Change]:
        known = {change.identity for change in other.history}
        news = [change for change in self.base.history if change.identity not in known]
        if not actions:
            return news
        return [each for each in news if each.action in actions and each.reason != _KEPT_BY_MERGE]


class Sides(NamedTuple):
    """Whose content, state and settings count. None where only an operator can say."""

    content: Side | None
    state: Side | None
    settings: Side | None


def choose_sides(ours: Held, theirs: Held, tick: Tick) -> tuple[Sides, list[str]]:
    """Also in what the two conflict. What happened on one side alone is no conflict."""

    def by_news(*actions: str) -> Side | None:
        here, there = ours.news_for(theirs.base, *actions), theirs.news_for(ours.base, *actions)
        return None if bool(here) == bool(there) else "archive" if here else "source"

    own, other = ours.base, theirs.base
    assert other.applied
    settings = differences(own, with_settings(own, other.applied, None))
    is_withdrawn = [each.kind == Kind.WITHDRAWN for each in (ours, theirs)]
    sides = Sides(
        _side_of_content(ours, theirs, by_news(*_REVISING), tick),
        by_news(*_DECIDING) or (None if any(is_withdrawn) and not all(is_withdrawn) else "archive"),
        by_news(*PLACING) or (None if settings else "archive"),
    )
    is_same = own.samples_sha256 == other.samples_sha256
    texts = (
        "another header" if is_same else "other samples",
        f"withdrawn {'here' if is_withdrawn[0] else 'there'} only",
        ", ".join(settings),
    )
    return sides, [text for side, text in zip(sides, texts, strict=True) if not side]


def _side_of_content(ours: Held, theirs: Held, by_news: Side | None, tick: Tick) -> Side | None:
    own, other = ours.base, theirs.base
    knows_theirs, knows_ours = (
        other.content_sha256 in ours.contents,
        own.content_sha256 in theirs.contents,
    )
    if own.content_sha256 == other.content_sha256:
        return by_news or "archive"
    if knows_ours and knows_theirs:
        return by_news
    if knows_ours or knows_theirs:
        return "source" if knows_ours else "archive"
    between = relation(theirs.frames[-1], ours.frames[-1], tick)
    if between is Relation.SAME and own.header_rank != other.header_rank:
        return "source" if other.header_rank > own.header_rank else "archive"
    return "source" if between is Relation.MORE else "archive" if between is Relation.LESS else None


def join(editor: Editor, key: int, source: TsertFile, source_key: int, sides: Sides) -> None:
    """Bring in the other's revisions and history, but for its settings. No content is left out."""
    theirs, before = Held.of(source, source_key), editor.metadata(key)
    follows = sides.content == "source"
    for change in theirs.news_for(before):
        if change.action == "calibrated" or (
            change.action in PLACING and sides.settings == "source"
        ):
            continue
        if change.action in ("stored", *_REVISING):
            _take_revision(editor, key, theirs.frames[change.revision - 1], change, follows=follows)
        else:
            editor.note(key, change)
    wanted = (theirs.base if follows else before).content_sha256
    if editor.metadata(key).content_sha256 != wanted:
        kept = change_now("kept", _KEPT_BY_MERGE)
        editor.restore(key, _revision_with(editor, key, wanted) or before.revision, kept)
    kind = editor.tsert.manifest.timestep(key).kind
    takes_state = sides.state == "source" or (
        kind != Kind.WITHDRAWN
        and theirs.kind != Kind.WITHDRAWN
        and theirs.news_for(before, *_COVERING)
    )
    if takes_state and kind != theirs.kind:
        editor.set_state(key, Kind(theirs.kind))
    made = pipelines_of(editor.metadata(key))
    if lacking := {n: each for n, each in pipelines_of(theirs.base).items() if n not in made}:
        editor.derive(key, lacking)


def _revision_with(editor: Editor, key: int, content: str) -> int | None:
    revisions = editor.tsert.manifest.revisions(key)
    return next((n for n, entry in revisions.items() if entry.content == content), None)


def _take_revision(
    editor: Editor, key: int, frame: Frame, change: Change, *, follows: bool
) -> None:
    new, base = frame.metadata, editor.metadata(key)
    is_known = new.content_sha256 in editor.tsert.manifest.contents(key)
    number = _revision_with(editor, key, new.content_sha256)
    if new.content_sha256 == base.content_sha256 or (is_known and not (follows and number)):
        editor.note(key, replace(change, action="seen", restores=0))
    elif number:
        editor.restore(key, number, change)
    else:
        revisions = sorted(editor.tsert.manifest.revisions(key), reverse=True)
        alike = (
            n
            for n in revisions
            if stored_frame(editor.tsert, key, n).metadata.samples_sha256 == new.samples_sha256
        )
        shared = next(alike, 0)
        is_better_header = (
            follows and shared == base.revision and new.header_rank > base.header_rank
        )
        action = Action.REPLACE_HEADER if is_better_header else Action.REVISE
        editor.deliver(key, Decision(action, revision=shared), frame, change)
