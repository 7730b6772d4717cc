"""Small text and XML files, with cut-off files told apart from wrong ones."""

import re
from xml.etree.ElementTree import Element, ParseError
from xml.parsers import expat

from ingestd.errors import BadDataError, EmptyFileError, IncompleteError, LimitError
from ingestd.formats.parsing import limits
from ingestd.formats.parsing.source import SEND_AGAIN, WAIT
from ingestd.text import decode, marked_encoding

_ENDS_EARLY = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}
_DECLARED_ENCODING = re.compile(rb"\s*<\?xml[^>]{0,80}encoding=[\"']([\w.-]{1,30})[\"']")


def whole_text(data: bytes) -> str:
    text = decode(data).removesuffix("\x1a")
    if "\0" in text:
        raise IncompleteError("the file is still zero-filled", WAIT)
    if not text.strip():
        raise EmptyFileError("the file is empty", SEND_AGAIN)
    return text


def split_lines(text: str) -> list[str]:
    # str.splitlines would also split at U+0085, which Latin-1 makes of an ellipsis.
    return re.split(r"\r*\n|\r", text)


def parse_xml(data: bytes) -> Element:
    """The root element, with namespaces removed from the tags."""
    from defusedxml import DefusedXmlException, ElementTree  # slow to import, and seldom needed

    text = whole_text(data)
    declared = _DECLARED_ENCODING.match(data)
    if declared and not marked_encoding(data) and text != data.decode("utf-8", "replace"):
        try:
            text = data.decode(declared[1].decode()).encode().decode()
        except (LookupError, ValueError):
            text = whole_text(data)
    try:
        root: Element = ElementTree.fromstring(text.lstrip(), forbid_dtd=True)
    except DefusedXmlException as error:
        raise LimitError("the XML declares a DTD or entities", limits.REMEDY) from error
    except ParseError as error:
        if error.code in _ENDS_EARLY:
            raise IncompleteError("the file ends inside the document", WAIT) from error
        raise BadDataError(
            f"this is not valid XML ({expat.ErrorString(error.code)})",
            "Fetch the file from the instrument again.",
            place=f"line {error.position[0]}",
        ) from error
    level = [root]
    for _ in range(limits.NESTING):
        for element in level:
            element.tag = element.tag.rpartition("}")[2]
        level = [child for element in level for child in element]
    if level:
        raise LimitError(f"elements are nested more than {limits.NESTING} deep", limits.REMEDY)
    return root


def child_text(element: Element, tag: str) -> str | None:
    found = element.findall(tag)
    if len(found) > 1:
        raise BadDataError(f"{tag} appears {len(found)} times", "Keep the right one.")
    return "".join(found[0].itertext()).strip() or None if found else None
