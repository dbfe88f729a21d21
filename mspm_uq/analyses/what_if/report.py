"""Failure given each state of a network's node, and each state given failure."""

from __future__ import annotations

from typing import TypedDict

from mspm_uq.analyses.what_if.facts import CASES
from mspm_uq.core.findings import STATISTICS, Findings
from mspm_uq.display.bars import MOST_BARS, bars, explain
from mspm_uq.display.canvas import Figure, canvas
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours, look
from mspm_uq.display.sheets import Sheet, estimate_headings, estimates_sheet
from mspm_uq.display.summary_keys import Estimated, Number
from mspm_uq.display.topic import Drawing, Topic, as_estimate, as_number, has
from mspm_uq.display.wording import estimate_cells, number, when


def _figure(findings: Findings) -> Figure:
    names = findings.labels["case"]
    nodes = [node for node, _ in CASES.of(findings)]
    distinct = list(dict.fromkeys(nodes))
    by_bar = [look(distinct.index(node))["color"] for node in nodes]
    figure, (left, right) = canvas(
        f"What if, and diagnosis, at {when(findings)}",
        1,
        2,
        (8.5, 1.9 + 0.27 * len(names[:MOST_BARS])),
        keeps_height=True,
        sharey=True,
    )
    entries = bars(left, names, findings["what_if"][..., -1], by_bar)[1:]
    bars(right, names, findings["diagnosis"][..., -1], by_bar)
    priors = findings["case_probability"][:MOST_BARS]
    (before,) = right.plot(
        priors, range(len(priors)), "D", color=colours.ink, markerfacecolor=colours.paper, markersize=5
    )
    left.set_xlabel("Failure, given the state")
    right.set(xlabel="The state, given failure", xlim=(0, 1))
    return explain(figure, findings, [*entries, (before, "prior")])


def _table(findings: Findings) -> Rows:
    yield ["node", "state", "probability", "quantity", "time", *STATISTICS]
    for case, labels in enumerate(CASES.of(findings)):
        for quantity, section in (("failure_given_state", "what_if"), ("state_given_failure", "diagnosis")):
            for time, statistics in zip(
                findings.labels["time"], findings[section][:, case].T.tolist(), strict=True
            ):
                yield [*labels, float(findings["case_probability"][case]), quantity, time, *statistics]


class Case(TypedDict):
    probability: Number
    failure: Estimated
    given_failure: Estimated


class WhatIfSummary(TypedDict):
    what_if: dict[str, dict[str, Case]]
    """By node, and then by its state."""


class WhatIf(Topic):
    needs = "what_if"
    rank = 190
    section = (60, "What if")
    order = ("what_if.png", "what_if", "diagnosis")
    brief = ("what_if", "diagnosis")
    tables = {"what_if": ("what_if", _table)}
    figures = {
        "what_if": Drawing(_figure, has("what_if"), "Failure given each state of a node, and the reverse")
    }

    def summary(self, findings: Findings) -> WhatIfSummary:
        nodes: dict[str, dict[str, Case]] = {}
        for case, (node, state) in enumerate(CASES.of(findings)):
            nodes.setdefault(node, {})[state] = {
                "probability": as_number(findings["case_probability"][case]),
                "failure": as_estimate(findings["what_if"][:, case, -1]),
                "given_failure": as_estimate(findings["diagnosis"][:, case, -1]),
            }
        return {"what_if": nodes}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        failures = ((name, curve[:, -1]) for name, curve in findings.each("what_if"))
        diagnoses = (
            [name, number(prior), *estimate_cells(curve[:, -1])[::2]]
            for (name, curve), prior in zip(
                findings.each("diagnosis"), findings["case_probability"], strict=True
            )
        )
        return {
            "what_if": estimates_sheet(
                findings, f"What if: probability of failure by {when(findings)}", "given", failures
            ),
            "diagnosis": Sheet.of(
                f"Diagnosis: each state given failure by {when(findings)}",
                ["state", "before", "given failure", estimate_headings(findings)[2]],
                diagnoses,
            ),
        }
