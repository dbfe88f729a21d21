"""HTML: the report, the comparison, and what Jupyter shows. Each stands alone and runs no script."""

from __future__ import annotations

import base64
import json
import re
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mspm_uq.analysis.findings import Findings
from mspm_uq.report.assumptions import study_sheets
from mspm_uq.report.gallery import FIGURES
from mspm_uq.report.sheets import Sheet, result_sheets
from mspm_uq.report.wording import answer, describe_solver, percent
from mspm_uq.study.tables import Run

_MOST_ROWS = 200
_SECTIONS = {
    "Model and assumptions": ["model.png", "model", "transitions", "shock_model", "parameters"],
    "Factors": ["factors", "evidence", "network.png", "factors.png", "response.png"],
    "Over time": [
        "reading",
        "states.png",
        "reliability.png",
        "states",
        "measures.png",
        "measures",
        "failure_rate.png",
        "failure_time",
        "time_in_state",
    ],
    "Causes of failure": ["causes.png", "causes"],
    "Shocks": ["shocks.png", "shocks", "shock_counts"],
    "What if": ["what_if.png", "what_if", "diagnosis"],
    "Grid": ["grid.png", "grid"],
    "Sensitivity": [
        "indices",
        "sensitivity.png",
        "sensitivity",
        "pairs",
        "morris.png",
        "sensitivity_over_time.png",
        "sensitivity_settling.png",
    ],
    "Convergence": ["solver", "convergence.png", "convergence"],
    "To repeat this run": ["repeat", "settings"],
}
"""The order of paragraphs, sheets and figures. What a result lacks is left out."""
_INDICES = {
    "sobol": "A first-order index is the share of the variance that knowing this input alone would remove. "
    "A total index adds its interactions: near 0, the input can be fixed.",
    "shapley": "Shapley effects share the whole variance out among the inputs, "
    "with what they have in common split evenly.",
    "morris": "μ* is the mean size of an input's effect over its range of probability. "
    "A large σ points to curvature or interaction.",
}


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
        return round(struct.unpack(">I", self.png[16:20])[0] * 0.66)


def fill(template: str, **content: Any) -> str:
    from jinja2 import Environment, PackageLoader

    environment = Environment(loader=PackageLoader("mspm_uq.report"), autoescape=True, trim_blocks=True)
    environment.filters["words"] = lambda text: re.split(r"(\d[\d.]*e-\d+)", str(text))
    return environment.get_template(template).render(most_rows=_MOST_ROWS, **content)


def report(findings: Findings, pictures: Mapping[str, bytes]) -> str:
    parts: dict[str, Any] = {
        **study_sheets(findings.study),
        **result_sheets(findings),
        **_paragraphs(findings),
    }
    parts |= {f"{name}.png": Picture(FIGURES[name].caption, png) for name, png in pictures.items()}
    parts["settings"] = _settings(findings)
    sections = {
        heading: own
        for heading, names in _SECTIONS.items()
        if (own := [parts[name] for name in names if name in parts])
    }
    study = json.dumps(findings.study, indent=1, ensure_ascii=False)
    return fill(
        "page.html",
        title=findings.study.get("title") or "Reliability study",
        answer=answer(findings),
        warnings=findings.facts["warnings"],
        sections=sections,
        study=study if len(study) < 200_000 else None,
    )


def _paragraphs(findings: Findings) -> dict[str, str]:
    level, facts = percent(findings), findings.facts
    reading = "An interval says how well a mean is known, given the model: more work narrows it."
    if "row_factors" in findings:
        reading += (
            f" A band holds the central {level} of the results over the factors' values: more work does not."
        )
    paragraphs = {
        "reading": f"{reading} Neither covers an error in the model itself.",
        "solver": describe_solver(findings),
        "repeat": (
            "The saved result holds the whole study. In Python, "
            'mspm_uq.run(mspm_uq.Result.load("FOLDER").study) runs it again.'
        ),
    }
    if "sensitivity" in facts:
        groups = "".join(
            f" The group {name} is {', '.join(own)}." for name, own in facts["sensitivity"]["groups"].items()
        )
        paragraphs["indices"] = (
            f"{_INDICES[facts['sensitivity']['method']]} These rest on {facts['sensitivity']['samples']:,} "
            f"base samples.{groups}"
        )
    if "mean_shocks" in findings and "shocks_per_history" not in findings:
        paragraphs["shock_counts"] = (
            'Histories by their number of shocks are counted only with solver = "monte-carlo".'
        )
    return paragraphs


def _settings(findings: Findings) -> Sheet:
    settings = {
        f"run.{key}": value
        for key, value in Run(**findings.study["run"]).model_dump(exclude_none=True).items()
    }
    rows = {
        **settings,
        **findings.facts["versions"],
        "seconds in the solver": f"{findings.facts['seconds']['solve']:.3g}",
    }
    return Sheet(
        "Settings and versions",
        ["key", "value"],
        [[key, str(value)] for key, value in rows.items()],
    )
