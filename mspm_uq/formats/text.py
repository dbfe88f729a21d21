"""The one place where a user's file becomes text or an XML tree."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

import chardet

from mspm_uq import limits
from mspm_uq.errors import StudyError, suggest

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
"""That are told apart unasked. A table of numbers has too few letters to tell other code pages by."""


def read_text(path: Path, encoding: str | None = None) -> str:
    """With line ends as \\n."""
    raw = _read_bytes(path)
    if encoding is None:
        encoding = chardet.detect(raw, max_bytes=limits.FILE_BYTES, include_encodings=_ENCODINGS)["encoding"]
    if encoding is None:
        raise StudyError("this is a binary file; save it as text, in UTF-8", file=path)
    try:
        text = raw.decode(encoding)
    except (UnicodeError, LookupError) as error:
        raise StudyError(f"cannot read it as text ({error}); save it as UTF-8", file=path) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").removesuffix("\x1a")


def parse_xml(text: str) -> Element:
    """With namespaces taken off the tags."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    try:
        root = fromstring(re.sub(r"^(\s*)<\?xml[^>]*\?>", r"\1", text))
    except DefusedXmlException:
        raise StudyError(
            "it declares XML entities, which are never expanded; write their text in place"
        ) from None
    except ParseError as error:
        raise StudyError(f"not well-formed XML ({error}); mend that, or save it again") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(limits.FILE_BYTES + 1)
    except FileNotFoundError:
        others = (
            [other.name for other in path.parent.glob(f"*{path.suffix}")]
            if path.suffix.isascii() and path.suffix[1:].isalnum()
            else []
        )
        raise StudyError(
            f"no such file; {suggest(path.name, sorted(others)) if others else 'check the path'}", file=path
        ) from None
    except (OSError, ValueError) as error:
        raise StudyError(
            f"cannot open it ({getattr(error, 'strerror', error)}); check the path", file=path
        ) from None
    if len(raw) > limits.FILE_BYTES:
        raise StudyError(f"it is larger than the limit of {limits.FILE_BYTES // 10**6} MB", file=path)
    return raw
