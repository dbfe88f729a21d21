"""Tells a net file's format by its content."""

from __future__ import annotations

from pathlib import Path

from mspm_uq.errors import StudyError
from mspm_uq.formats.nets.imported import ImportedNet
from mspm_uq.formats.nets.pnml import read_pnml
from mspm_uq.formats.nets.pnpro import read_pnpro
from mspm_uq.formats.text import parse_xml, read_text


def read_net(path: Path, name: str | None, dialect: str | None, cautions: list[str]) -> ImportedNet:
    root = parse_xml(read_text(path))
    if root.tag == "pnml":
        return read_pnml(root, name, dialect, cautions)
    if root.tag == "project":
        return read_pnpro(root, name, cautions)
    raise StudyError("this is no PNML or GreatSPN PNPRO file; save the net as one of those")
