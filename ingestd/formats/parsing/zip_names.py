"""A zip member's name as the folder that was zipped had it, whichever system wrote the zip file."""

import struct
import unicodedata
import zipfile
import zlib

_IS_UTF8 = 0x800
_UNICODE_PATH = 0x7075


def member_name(info: zipfile.ZipInfo) -> str:
    # PowerShell 5.1 parts folders with backslashes, and macOS keeps accents apart from letters.
    return unicodedata.normalize("NFC", _decoded(info)).replace("\\", "/")


def _decoded(info: zipfile.ZipInfo) -> str:
    if info.flag_bits & _IS_UTF8:
        return info.filename
    written = info.orig_filename.encode("cp437")
    try:
        return (_unicode_path(info.extra, written) or written).decode()  # macOS sets no flag
    except UnicodeDecodeError:
        # Windows uses its console's code page, and does not say which.
        readings = (written.decode(page) for page in ("cp437", "cp850"))
        return max(readings, key=lambda name: sum(map(_is_latin_letter, name)))


def _is_latin_letter(character: str) -> bool:
    return character.isalpha() and character < "\u0180"


def _unicode_path(extra: bytes, written: bytes) -> bytes | None:
    while len(extra) >= 4:
        kind, size = struct.unpack_from("<HH", extra)
        body, extra = extra[4 : 4 + size], extra[4 + size :]
        if kind == _UNICODE_PATH and body[1:5] == struct.pack("<I", zlib.crc32(written)):
            return body[5:]
    return None
