"""Text from outside: decoding it, and making it safe to show."""

import codecs
import os
import re
from collections.abc import Callable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zeros of unmarked UTF-16, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = tuple(byte == 0 for byte in head[:4])
    if zeros == (False, True, False, True):
        return "utf-16-le"
    if zeros == (True, False, True, False):
        return "utf-16-be"
    return None


def decode_unmarked(data: bytes) -> str:
    """UTF-8 where that is valid, else Latin-1, which keeps every byte."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def decode(data: bytes) -> str:
    encoding = marked_encoding(data)
    return data.decode(encoding, "replace") if encoding else decode_unmarked(data)


def as_utf8(read: Callable[[int], bytes]) -> Callable[[int], bytes]:
    """Wrap `read` so that it gives UTF-8 without a byte-order mark."""
    head = b""
    while len(head) < 4 and (more := read(4 - len(head))):
        head += more
    encoding = marked_encoding(head)
    if encoding == "utf-8-sig":
        head, encoding = head.removeprefix(codecs.BOM_UTF8), None
    waiting = [head] if head else []
    decoder = codecs.getincrementaldecoder(encoding)("replace") if encoding else None

    def read_utf8(size: int) -> bytes:
        while block := waiting.pop() if waiting else read(size):
            if converted := decoder.decode(block).encode() if decoder else block:
                return converted
        return b""

    return read_utf8


def printable(text: str | os.PathLike[str]) -> str:
    """One line of valid Unicode: control characters and undecodable bytes become escapes."""
    return _UNPRINTABLE.sub(_escape, os.fspath(text))


def _escape(match: re.Match[str]) -> str:
    code = ord(match[0])
    if 0xDC80 <= code <= 0xDCFF:  # how Python carries a byte of a name that is not UTF-8
        code -= 0xDC00
    return f"\\x{code:02x}" if code < 0x100 else f"\\u{code:04x}"


def quoted(value: object, limit: int = 60) -> str:
    """A value as it should appear inside a message."""
    shown = repr(decode_unmarked(value) if isinstance(value, bytes) else value)
    return shown if len(shown) <= limit else f"{shown[:limit]}..."
