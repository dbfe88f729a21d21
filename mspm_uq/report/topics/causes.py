"""Failure by its cause."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mspm_uq.core.findings import MEAN, Findings
from mspm_uq.display.bars import bars, explain
from mspm_uq.display.canvas import Figure, canvas
from mspm_uq.display.sheets import Sheet, estimates_sheet
from mspm_uq.display.summary_keys import Summary
from mspm_uq.display.topic import Drawing, Topic, by_name
from mspm_uq.display.wording import NEGLIGIBLE, when
from mspm_uq.errors import share

_MOST_BARS = 12
"""The most causes that are drawn."""


def _real(findings: Findings) -> list[int]:
    """The indices of the causes, the largest first. One that no failure came of, such as a repair in a net,
    is left out.
    """
    means = findings["causes"][MEAN] if "causes" in findings else np.empty(0)
    return [cause for cause in np.argsort(-means, kind="stable").tolist() if means[cause] > NEGLIGIBLE]


def _kind(findings: Findings) -> str:
    return "the transition that fired last" if "net" in findings.study else "cause"


def _causes(findings: Findings) -> Figure:
    order = _real(findings)[:_MOST_BARS]
    figure, (axes,) = canvas(
        f"Failure by {when(findings)}, by {_kind(findings)}",
        size=(7.5, 1.7 + 0.35 * len(order)),
        keeps_height=True,
    )
    axes.set_xlabel("Probability")
    return explain(
        figure,
        findings,
        bars(axes, [findings.labels["cause"][i] for i in order], findings["causes"][:, order]),
    )


class Causes(Topic):
    rank = 130
    section = (40, "Causes of failure")
    order = ("causes.png", "causes")
    brief = ("causes",)
    totals = {"causes": 30}
    figures = {
        "causes": Drawing(
            _causes,
            lambda findings: len(findings.labels["cause"]) > 1 and _real(findings),
            "Causes of failure",
        )
    }

    def summary(self, findings: Findings) -> Summary:
        return {"causes": by_name(findings, "causes")}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        title = f"Probability of failure by {when(findings)}, by {_kind(findings)}"
        each = [findings.each("causes")[cause] for cause in _real(findings)]
        return {
            "causes": estimates_sheet(
                findings,
                title,
                "transition" if "net" in findings.study else "cause",
                each if len(findings.labels["cause"]) > 1 else [],
            )
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        if len(_real(findings)) > 1:
            causes = findings["causes"][MEAN]
            name = findings.labels["cause"][causes.argmax()]
            part = share(causes.max() / causes.sum())
            if "net" in findings.study:
                yield (
                    f"The transition that most often completes a failure is {name} ({part}). That is only "
                    "the last to fire, and those before it may matter as much."
                )
            else:
                yield f"The largest cause of failure is {name} ({part})."
