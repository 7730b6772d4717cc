"""A JSON reader that holds one block at a time, however long the file or its lines."""

import json
import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ingestd.errors import BadDataError, IncompleteError, IngestdError, LimitError
from ingestd.formats.parsing import limits
from ingestd.formats.parsing.json_numbers import array_parser
from ingestd.formats.parsing.source import BLOCK_BYTES, WAIT
from ingestd.model import Values
from ingestd.text import as_utf8, decode_unmarked, quoted

_EXPORT_AGAIN = "Export the file again, and compress it for the transfer."
_BATCH_BYTES = 1 << 18
_BLANK = b" \t\r\n"
_SPACE = re.compile(rb"[ \t\r\n]*")
_STRING = re.compile(rb'"[^"\\\0]*(?:\\[^\0][^"\\\0]*)*("?)')
# In Japanese, Chinese and Korean code pages, a character's second byte may be a backslash.
_DOUBLE_BYTE_STRINGS = {
    page: re.compile(
        rb'"(?:[%b][\x40-\xfe]|\\[^\0]|[^"\\\0%b])*"(?=\s*[,:}\]])' % (first_bytes, first_bytes)
    )
    for page, first_bytes in (("cp932", rb"\x81-\x9f\xe0-\xfc"), ("gbk", rb"\x81-\xfe"))
}
_AFTER_STRING = re.compile(rb"\s*([,:}\]\0]|$)")
_HIDDEN_BACKSLASH = re.compile(rb"[\x81-\xfe]\\")
_WORD = re.compile(rb'[^ \t\r\n,:\[\]{}"\0]*')
_NUMBER = re.compile(rb"-?(?:0|[1-9]\d*)(\.\d+)?([eE][+-]?\d+)?")
_NOT_FINITE = re.compile(rb"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_LITERALS = {b"true": True, b"false": False, b"null": None}


class JsonStream:
    """Pulls one JSON document from `read`, value by value.

    A document that ends early, or runs into zero bytes, raises `IncompleteError`.
    """

    def __init__(
        self, read: Callable[[int], bytes], *, budget: int, block_bytes: int = BLOCK_BYTES
    ) -> None:
        self._read = as_utf8(read)
        self._block_bytes = block_bytes
        self._buffer = b""
        self._at = self._dropped = 0
        self._ended = False
        self._cut: IncompleteError | None = None
        self._parse_fast = array_parser()
        self.budget = budget
        """How many more bytes `value` and `members` may turn into Python objects."""
        self.context = ""

    def place(self, shift: int = 0) -> str:
        return ", ".join(filter(None, (self.context, f"byte {self._dropped + self._at + shift}")))

    def _fill(self, wanted: int) -> None:
        have = len(self._buffer) - self._at
        if have >= wanted or self._ended:
            return
        parts: list[bytes | memoryview] = [memoryview(self._buffer)[self._at :]] if have else []
        while have < wanted and not self._ended:
            try:
                block = self._read(self._block_bytes)
            except IncompleteError as cut:  # what came before the cut can still be parsed
                block, self._cut = b"", cut
            self._ended = not block
            parts.append(block)
            have += len(block)
        self._dropped += self._at
        self._buffer, self._at = b"".join(parts), 0

    def peek(self) -> bytes:
        """The next byte that is not white space; empty at the end of the file."""
        while True:
            self._fill(1)
            space = _SPACE.match(self._buffer, self._at)
            assert space
            self._at = space.end()
            if self._at < len(self._buffer) or self._ended:
                return self._buffer[self._at : self._at + 1]

    def _take(self, allowed: bytes) -> bytes:
        found = self.peek()
        if not found or found not in allowed:
            raise self._unexpected(" or ".join(repr(chr(byte)) for byte in allowed))
        self._at += 1
        return found

    def _unexpected(self, expected: str) -> IngestdError:
        if self._buffer[self._at : self._at + 1] in (b"", b"\0"):
            return self._unfinished()
        self._fill(20)
        found = quoted(self._buffer[self._at : self._at + 20])
        return BadDataError(
            f"expected {expected}, found {found}", _EXPORT_AGAIN, place=self.place()
        )

    def _unfinished(self, *, zeros: bool = False) -> IncompleteError:
        zeros = zeros or self._buffer.find(b"\0", self._at) >= 0
        reason = "the file is still zero-filled" if zeros else "the file ends inside the document"
        return IncompleteError(reason, WAIT, place=self.place())

    def _beyond_limit(self, reason: str) -> LimitError:
        return LimitError(reason, limits.REMEDY, place=self.place())

    def _spend(self, size: int) -> None:
        self.budget -= size
        if self.budget < 0:
            raise self._beyond_limit("the header is too large")

    def finish(self) -> None:
        """Require that nothing but white space follows the document."""
        if self.peek() == b"\x1a":  # the end-of-file mark of DOS tools
            self._at += 1
        if self.peek():
            raise self._unexpected("the end of the file")
        if self._cut:
            raise self._cut

    def members(self) -> Iterator[str]:
        """The keys of an object. The caller consumes each value before asking for the next key."""
        seen = set()
        for _ in self._entries(b"{", b"}"):
            if self.peek() != b'"':
                raise self._unexpected("a key in double quotes")
            key = self._string()
            if key in seen:
                reason = f"the key {quoted(key)} appears twice"
                raise BadDataError(reason, _EXPORT_AGAIN, place=self.place())
            seen.add(key)
            self._take(b":")
            yield key

    def items(self) -> Iterator[None]:
        """Stops before each item of an array, for the caller to consume it."""
        return self._entries(b"[", b"]")

    def _entries(self, opening: bytes, closing: bytes) -> Iterator[None]:
        self._take(opening)
        if self.peek() == closing:
            self._at += 1
            return
        while True:
            yield
            if self._take(b"," + closing) == closing:
                return

    def value(self, depth: int = 0) -> Any:
        if depth > limits.NESTING:
            raise self._beyond_limit(f"values are nested more than {limits.NESTING} deep")
        self._spend(2)
        match self.peek():
            case b"{":
                return {key: self.value(depth + 1) for key in self.members()}
            case b"[":
                return [self.value(depth + 1) for _ in self.items()]
            case b'"':
                return self._string()
        word = self.word()
        if word in _LITERALS:
            return _LITERALS[word]
        number = _NUMBER.fullmatch(word)
        if not number and not _NOT_FINITE.fullmatch(word):
            self._at -= len(word)
            raise self._unexpected("a value")
        if not math.isfinite(float(word)):
            return word.decode()  # kept as text, so that what we store is strict JSON
        return int(word) if number and not number.lastindex else float(word)

    def word(self) -> bytes:
        """A bare token, exactly as written."""
        self.peek()
        word = self._token(_WORD)
        if self._buffer[word.end() : word.end() + 1] in (b"", b"\0"):
            raise self._unfinished()
        self._at = word.end()
        return word[0]

    def _token(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        self._fill(limits.TOKEN_BYTES + 2)
        token = pattern.match(self._buffer, self._at, self._at + limits.TOKEN_BYTES + 2)
        assert token
        if len(token[0]) > limits.TOKEN_BYTES:
            raise self._beyond_limit(f"a value is longer than {limits.TOKEN_BYTES} bytes")
        self._spend(len(token[0]))
        return token

    def _string(self) -> str:
        token = self._token(_STRING)
        text: str | None = None
        with suppress(ValueError):
            text = json.loads(decode_unmarked(token[0]), strict=False) if token[1] else None
        is_sound = text is not None and _AFTER_STRING.match(self._buffer, token.end())
        if not is_sound and _HIDDEN_BACKSLASH.search(token[0]):
            text, token = self._double_byte_string() or (text, token)
        if text is None:
            raise (
                self._unexpected("a string with valid escapes") if token[1] else self._unfinished()
            )
        self._at = token.end()
        return text

    def _double_byte_string(self) -> tuple[str, re.Match[bytes]] | None:
        for page, pattern in _DOUBLE_BYTE_STRINGS.items():
            if token := pattern.match(self._buffer, self._at, self._at + limits.TOKEN_BYTES):
                with suppress(ValueError):
                    return json.loads(token[0].decode(page), strict=False), token
        return None

    def numbers(self) -> Iterator[Values]:
        """An array of numbers, in batches. null and NaN become NaN."""
        self._take(b"[")
        if self.peek() == b"]":
            self._at += 1
            return
        closed = False
        while not closed:
            batch, closed = self._next_batch()
            if (values := self._parse_fast(batch)) is None:
                # Rare: NaN, null, or something wrong. What comes before zero bytes is still good.
                readable, zeros, _ = batch[1:-1].partition(b"\0")
                tokens = readable.split(b",")
                if good := tokens[:-1] if zeros else tokens:
                    yield self._parse_slowly(good, len(batch) - 1)
                if zeros:
                    raise self._unfinished(zeros=True)
            else:
                yield values

    def _next_batch(self) -> tuple[bytes, bool]:
        """The samples up to a comma, as an array of their own; and whether they were the last."""
        carried = b""
        while True:
            buffer, start = self._buffer, self._at
            stop = min(len(buffer), start + _BATCH_BYTES)
            closing = buffer.find(b"]", start, stop)
            end = closing if closing >= 0 else buffer.rfind(b",", start, stop)
            if end >= 0:
                self._at = end + 1
                return b"".join((b"[", carried, memoryview(buffer)[start:end], b"]")), closing >= 0
            carried += buffer[start:stop]
            self._at = stop
            self._fill(1)
            if b"\0" in carried or self._at == len(self._buffer):
                raise self._unfinished(zeros=b"\0" in carried)
            if len(carried) > limits.TOKEN_BYTES:
                raise self._beyond_limit(f"a sample is longer than {limits.TOKEN_BYTES} bytes")

    def _parse_slowly(self, tokens: list[bytes], bytes_back: int) -> Values:
        values = np.empty(len(tokens))
        for number, token in enumerate(tokens):
            word = token.strip(_BLANK)
            if len(word) > 2 and word[0] == word[-1] == ord('"'):
                word = word[1:-1]
            if word != b"null" and not (_NUMBER.fullmatch(word) or _NOT_FINITE.fullmatch(word)):
                place = self.place(sum(map(len, tokens[:number])) + number - bytes_back)
                reason = f"expected a sample, found {quoted(word)}"
                raise BadDataError(reason, _EXPORT_AGAIN, place=place)
            values[number] = math.nan if word == b"null" else float(word)
        return values

    def skip_numbers(self) -> bool:
        """Pass over an array of numbers without parsing it. Returns whether it had any."""
        self._take(b"[")
        filled = self.peek() != b"]"
        while True:
            closing = self._buffer.find(b"]", self._at)
            end = closing if closing >= 0 else len(self._buffer)
            if (zero := self._buffer.find(b"\0", self._at, end)) >= 0:
                self._at = zero
                raise self._unfinished()
            self._at = end
            if closing >= 0:
                self._at += 1
                return filled
            if self._ended:
                raise self._unfinished()
            self._fill(1)


def load_document(data: bytes) -> Any:
    """A whole small document, under the same rules and limits as a streamed one."""
    blocks = iter([data])
    stream = JsonStream(lambda _size: next(blocks, b""), budget=limits.SMALL_FILE_BYTES)
    document = stream.value()
    stream.finish()
    return document
