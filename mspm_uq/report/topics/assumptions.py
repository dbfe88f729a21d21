"""What a study assumes: its model, as tables and a diagram."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mspm_uq.core.findings import Findings
from mspm_uq.display import style
from mspm_uq.display.canvas import Figure
from mspm_uq.display.sheets import Sheet, listed, plain, with_notes
from mspm_uq.display.topic import Drawing, Topic
from mspm_uq.expressions.expression import symbol
from mspm_uq.report.topics.factors import stated_factors


def can_draw(study: Mapping[str, Any]) -> bool:
    nodes = study["net"]["places"] if "net" in study else study["model"]["states"]
    return len(study.get("transitions", ())) + len(nodes) <= style.MOST_NODES


def _diagram(findings: Findings) -> Figure:
    from mspm_uq.display import diagrams

    return diagrams.model(findings.study)


class Assumptions(Topic):
    needs = "versions"
    rank = 90
    section = (80, "Model and assumptions")
    order = (
        "model.png",
        "model",
        "transitions",
        "shock_model",
        "damage_model",
        "modes",
        "parameters",
        "notes",
    )
    figures = {"model": Drawing(_diagram, lambda findings: can_draw(findings.study), "Diagram of the model")}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        ends = ("from", "to", "inputs", "outputs")
        transitions = (
            [
                name,
                plain(transition.get("from") or transition.get("inputs", "")),
                plain(transition.get("to") or transition.get("outputs", "")),
                plain({key: value for key, value in transition.items() if key not in ends}),
            ]
            for name, transition in study.get("transitions", {}).items()
        )
        replaced = {symbol(name) for name, _ in stated_factors(study)}
        parameters = (
            parameter
            for parameter in study.get("parameters", {}).items()
            if symbol(parameter[0]) not in replaced
        )
        noted = {
            "about",
            *replaced,
            *map(symbol, (*study.get("parameters", ()), *study.get("transitions", ()))),
        }
        others = [(name, note) for name, note in study.get("notes", {}).items() if symbol(name) not in noted]
        system = study.get("model") or study["net"]
        return {
            "model": listed("Net" if "net" in study else "Model", ["key", "value"], system.items()),
            "transitions": with_notes(
                Sheet.of("Transitions", ["name", "from", "to", "timing"], transitions), study
            ),
            "shock_model": listed("Shocks", ["key", "value"], study.get("shocks", {}).items()),
            "damage_model": listed("Damage", ["key", "value"], study.get("damage", {}).items()),
            "modes": listed("Modes", ["name", "definition"], study.get("modes", {}).items()),
            "parameters": with_notes(listed("Parameters", ["name", "value"], parameters), study),
            "notes": listed("Notes", ["on", "note"], others),
        }
