"""When a set has settled."""

from ingestd.inbox.tracker import Tracker


def test_a_set_settles_only_when_every_member_has():
    tracker = Tracker(lambda _folder: {"old.RAW": 1, "old.XTR": 2})
    tracker.see_folder("/in", {"old.RAW": 1, "old.XTR": 2, "a.RAW": 3}, now=10)
    tracker.see_file("/in/A.xtr", 4, now=12)
    assert tracker.take_settled(quiet_since=11) == []
    tracker.see_file("/in/a.RAW", 5, now=13)
    assert tracker.take_settled(quiet_since=12) == []
    (found,) = tracker.take_settled(quiet_since=13)
    assert [(member.name, member.signature) for member in found.members] == [
        ("a.RAW", 5),
        ("A.xtr", 4),
    ]
    assert tracker.take_settled(quiet_since=99) == []
