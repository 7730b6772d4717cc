"""From folder listings and a clock to the file sets that have stopped changing."""

from ingestd.inbox.inbox import Inbox, PollResult, Scan
from ingestd.inbox.scanner import Scanner, file_signature, look_at

__all__ = ["Inbox", "PollResult", "Scan", "Scanner", "file_signature", "look_at"]
