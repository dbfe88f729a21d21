"""The one place where a user's file becomes text or an XML tree."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError

from mspm_uq import limits
from mspm_uq.errors import StudyError, name_invisible, suggest

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DECLARED = re.compile(rb"\s*<\?xml[^>]*encoding\s*=\s*[\"']([\w.-]+)")


def read_text(path: Path, cautions: list[str], encoding: str | None = None) -> str:
    """With line ends as \\n. Text that is not Unicode, and declares nothing, is taken as Windows-1252."""
    raw = _read_bytes(path)
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if not encoding and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"
    try:
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            if encoding:
                raise
            declared = match[1].decode() if (match := _DECLARED.match(raw)) else "utf"
            if declared.lower().startswith("utf"):
                declared = "cp1252"
                cautions.append(
                    f"{path.name} is not UTF-8, and was read as Windows-1252. If a name looks wrong, save "
                    "it as UTF-8."
                )
            text = raw.decode(declared)
    except (UnicodeError, LookupError) as error:
        raise StudyError(f"cannot read it as text ({error}); save it as UTF-8", file=path) from None
    if "\0" in text:
        raise StudyError("this is a binary file; save it as text, in UTF-8", file=path)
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
        raise StudyError(f"not well-formed XML ({error}); {_xml_mend(text, error.position[0])}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def _xml_mend(text: str, line: int) -> str:
    for comment in re.finditer(r"<!(?!\[CDATA|[A-Z]{4})(.*?)(-->|$)", text, re.DOTALL):
        start = text.count("\n", 0, comment.start()) + 1
        if start <= line and not (comment[2] and re.fullmatch(r"--(?:[^-]|-(?!-|$))*", comment[1])):
            return (
                f"the comment on line {start} is malformed: it must open with <!--, close with -->, and "
                "hold no -- between"
            )
    return name_invisible("".join(text.split("\n")[line - 1 : line])) or "mend that, or save it again"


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
