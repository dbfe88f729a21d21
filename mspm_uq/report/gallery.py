"""Which figures a result has. matplotlib is imported only when one is drawn."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any, NamedTuple

from mspm_uq.analysis.findings import Findings

FIGURE_FORMATS = ("png", "svg", "pdf")
MOST_NODES = 200
"""In a diagram. A larger one could not be read."""


class Entry(NamedTuple):
    maker: str
    """module.function, under `figures`."""
    applies: Callable[[Findings], object]
    caption: str


def can_draw(study: Mapping[str, Any]) -> bool:
    return (
        len(study.get("transitions", ()))
        + len(study["net"]["places"] if "net" in study else study["model"]["states"])
        <= MOST_NODES
    )


def _has(name: str) -> Callable[[Findings], bool]:
    return lambda findings: findings.has(name)


def _has_network(findings: Findings) -> bool:
    network = findings.study.get("network", {})
    return 0 < len(network.get("nodes", ())) + len(network.get("gaussian", ())) <= MOST_NODES


def _has_shocks(findings: Findings) -> bool:
    return "shocks_per_history" in findings or (
        "extreme_by_state" in findings and findings["extreme_by_state"][0].any()
    )


FIGURES = {
    "states": Entry("curves.states", _has("states"), "State probabilities over time"),
    "reliability": Entry(
        "curves.reliability",
        lambda own: own.facts["can_fail"],
        "Reliability and the probability of failure over time",
    ),
    "measures": Entry("curves.measures", _has("measures"), "Expected values of the measures over time"),
    "failure_rate": Entry(
        "curves.failure_rate", _has("failure_rate"), "Failure rate, averaged between output times"
    ),
    "convergence": Entry("curves.convergence", _has("states"), "Convergence"),
    "model": Entry("diagrams.model", lambda own: can_draw(own.study), "Diagram of the model"),
    "network": Entry("diagrams.network", _has_network, "The Bayesian network"),
    "factors": Entry("sensitivity.factors", _has("row_factors"), "Joint sample of the factors"),
    "response": Entry("sensitivity.response", _has("row_factors"), "The output against each factor"),
    "causes": Entry("breakdowns.causes", lambda own: len(own.labels["cause"]) > 1, "Causes of failure"),
    "shocks": Entry("breakdowns.shocks", _has_shocks, "Shock statistics"),
    "what_if": Entry(
        "breakdowns.what_if", _has("what_if"), "Failure given each state of a node, and the reverse"
    ),
    "grid": Entry("breakdowns.grid", _has("grid_states"), "The result over the grid"),
    "sensitivity": Entry("sensitivity.ranking", _has("index_time"), "Inputs ranked"),
    "sensitivity_over_time": Entry("sensitivity.over_time", _has("index_time"), "Indices over time"),
    "sensitivity_settling": Entry("sensitivity.settling", _has("settling"), "Indices as samples grow"),
    "morris": Entry("sensitivity.morris_plane", _has("mu_star"), "The Morris plane"),
}


def figure_names(findings: Findings) -> list[str]:
    return [name for name, entry in FIGURES.items() if entry.applies(findings)]


def draw(name: str, findings: Findings) -> Any:
    module, function = FIGURES[name].maker.split(".")
    return getattr(import_module(f"mspm_uq.report.figures.{module}"), function)(
        findings.study if module == "diagrams" else findings
    )
