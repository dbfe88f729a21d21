"""Tells a network file's format by its content."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from mspm_uq.errors import StudyError
from mspm_uq.formats.networks.bif import read_bif
from mspm_uq.formats.networks.hugin import read_hugin
from mspm_uq.formats.networks.xml_formats import read_xdsl, read_xmlbif
from mspm_uq.formats.text import parse_xml, read_text

_UNKNOWN = "this is no BIF, XMLBIF, GeNIe XDSL or Hugin NET file; save the network as one of those"


def read_network(
    path: Path, cautions: list[str], dialect: str | None = None, *, as_written: bool = False
) -> dict[str, Any]:
    """The table [network.nodes]."""
    text = read_text(path)
    if text.lstrip().startswith("<"):
        root = parse_xml(text)
        if root.tag.lower() not in ("bif", "smile"):
            raise StudyError(_UNKNOWN)
        draft = read_xdsl(root, dialect) if root.tag == "smile" else read_xmlbif(root)
    elif first := re.search(
        r"^[ \t]*(network|variable|net|node|discrete|class)\b[^\n{};]*\s*(?:(?:%|//)[^\n]*\s*)*\{",
        text,
        re.MULTILINE,
    ):
        draft = read_bif(text) if first[1] in ("network", "variable") else read_hugin(text, as_written)
    else:
        raise StudyError(_UNKNOWN)
    return draft.finish(path.name, cautions)
