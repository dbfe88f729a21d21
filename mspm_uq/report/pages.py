"""HTML: the report, the comparison, and what Jupyter shows. Each stands alone and runs no script."""

from __future__ import annotations

import base64
import json
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mspm_uq.core.findings import Findings
from mspm_uq.display.topic import Topic
from mspm_uq.report import contents
from mspm_uq.report.digests import without_rows

_MOST_ROWS = 200
"""The most rows of a table that a page shows."""
_FIRST_APPENDIX = 70
"""Sections from this place on vary the study, or describe it."""
_CSS_PIXELS_PER_DOT = 0.66
"""The size at which a page shows a figure."""
_LONGEST_STUDY = 200_000
"""A study with this many characters is not printed in the page."""


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes

    @property
    def data(self) -> str:
        return base64.b64encode(self.png).decode()

    @property
    def width(self) -> int:
        """In CSS pixels, so that text is the same size in every figure."""
        return round(struct.unpack(">I", self.png[16:20])[0] * _CSS_PIXELS_PER_DOT)


def fill(template: str, **content: Any) -> str:
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("mspm_uq.report"), autoescape=True, trim_blocks=True)
    environment.filters["words"] = lambda text: re.split(r"(\d[\d.]*e-\d+)", str(text))
    return environment.get_template(template).render(most_rows=_MOST_ROWS, **content)


def _heading(findings: Findings, topic: Topic) -> str:
    place, heading = topic.section
    others = [other for other in contents.topics_of(findings) if other.section < topic.section]
    qualifiers = list(filter(None, (other.qualifier(findings) for other in others)))
    is_of_results = topic.is_of_the_study_as_stated and place < _FIRST_APPENDIX
    return f"{heading}: {'; '.join(qualifiers)}" if qualifiers and is_of_results else heading


def report(findings: Findings, pictures: Mapping[str, bytes]) -> str:
    sections: dict[str, list[Any]] = {}
    main = next((name for name in contents.main_figures(findings) if name in pictures), None)
    for topic in sorted(contents.topics_of(findings), key=lambda topic: topic.section):
        parts: dict[str, Any] = {**topic.inputs(findings.study), **topic.sheets(findings)}
        parts = {name: sheet for name, sheet in parts.items() if sheet.rows} | topic.paragraphs(findings)
        for name in topic.figures.keys() & pictures.keys() - {main}:
            parts[f"{name}.png"] = Picture(topic.figures[name].caption, pictures[name])
        if shown := [parts[name] for name in topic.order if name in parts]:
            sections.setdefault(_heading(findings, topic), []).extend(shown)
    study = json.dumps(without_rows(findings.study), indent=1, ensure_ascii=False)
    return fill(
        "page.html",
        title=findings.study.get("title") or "Reliability study",
        answer=contents.answer(findings),
        warnings=findings.facts["warnings"],
        about=findings.study.get("notes", {}).get("about"),
        main=main and Picture(contents.FIGURES[main].caption, pictures[main]),
        standing=contents.standing(findings),
        folded=len(sections) > 2,
        sections=sections,
        study=study if len(study) < _LONGEST_STUDY else None,
    )
