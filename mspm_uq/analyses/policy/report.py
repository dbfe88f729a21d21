"""The decision: the best policy, its rivals, and what is worth knowing first."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mspm_uq.analyses.policy.facts import CHOSEN
from mspm_uq.core.findings import CI_LOW, MEAN, STATISTICS, Findings
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.sheets import Sheet, estimates_sheet, listed
from mspm_uq.display.style import BLUE, GREEN, GREY, RED, Axes, Figure, canvas, legend, text, titled
from mspm_uq.display.topic import Drawing, Topic, as_estimate, by_name, has
from mspm_uq.display.wording import capital, describe_output, estimate_cells, number, span, stated, when
from mspm_uq.expressions.expression import Array


def _mark(findings: Findings, axes: Axes, x: Array, y: Array) -> list[tuple[Any, str]]:
    allowed = findings["policy_feasible"] > 0
    as_good = findings["policy_as_good"] > 0
    kinds = {
        "over a limit": (~allowed, {"color": GREY, "marker": "x", "markersize": 4}),
        "tried": (allowed & ~as_good, {"color": BLUE, "marker": "o", "markersize": 3.5}),
        "as good, within error": (as_good, {"color": GREEN, "marker": "o", "markersize": 5}),
        "best": (np.arange(len(x)) == 0, {"color": RED, "marker": "*", "markersize": 13}),
    }
    for axis, values in (("x", x), ("y", y)):
        if 0 < 50 * values.min() < values.max():
            axes.set(**{f"{axis}scale": "log"})
        else:
            axes.ticklabel_format(axis=axis, scilimits=(-2, 4), useMathText=True)
    return [
        (axes.plot(x[chosen], y[chosen], linestyle="none", **look)[0], name)
        for name, (chosen, look) in kinds.items()
        if chosen.any()
    ]


def _figure(findings: Findings) -> Figure:
    outputs = findings.labels["policy_output"]
    means = findings["policy_outputs"][MEAN].copy()
    # The best was judged again on fresh samples. All are moved with it, as they shared their own.
    searched = means[0].copy()
    judged = findings["policy_best"][MEAN]
    means = np.where(
        searched * judged > 0, means * judged / np.where(searched, searched, 1), means + judged - searched
    )
    across = list(zip(findings.labels["chosen"][:3], findings["policy_values"].T, strict=False))
    against = next((output for output in ("failure", *outputs[1:]) if output in outputs[1:]), None)
    across += (
        [(capital(describe_output(findings, against)), means[:, outputs.index(against)])] if against else []
    )
    rows = 1 + (len(across) > 2)
    figure, panels = canvas(
        titled(findings, "the policies tried"), rows, min(len(across), 2), (8.2, 1 + 3 * rows), sharey=True
    )
    for axes in panels[len(across) :]:
        axes.remove()
    for axes, (name, values) in zip(panels, across, strict=False):
        entries = _mark(findings, axes, values, means[:, 0])
        axes.set_xlabel(text(name))
    if against in (limits := findings.study["policy"].get("limit", {})):
        entries.append((axes.axvline(limits[against], color=RED, linestyle="--", linewidth=1), "limit"))
    for axes in panels[: len(across) : 2]:
        axes.set_ylabel(text(capital(describe_output(findings, outputs[0]))))
    legend(figure, entries)
    return figure


def _table(findings: Findings) -> Rows:
    yield [*findings.labels["chosen"], "meets_limits", "as_good", "output", *STATISTICS]
    for at, values in enumerate(findings["policy_values"].tolist()):
        flags = [int(findings[name][at]) for name in ("policy_feasible", "policy_as_good")]
        for name, statistics in zip(
            findings.labels["policy_output"], findings["policy_outputs"][:, at].T, strict=True
        ):
            yield [*values, *flags, name, *statistics.tolist()]


def _as_good(findings: Findings) -> dict[str, list[float]]:
    """The range of each parameter among the policies that cannot be told from the best."""
    rivals = findings["policy_values"][
        (findings["policy_as_good"] > 0) | (np.array(findings.labels["policy"]) == 0)
    ]
    return {
        name: [statistics.min(), statistics.max()]
        for name, statistics in zip(findings.labels["chosen"], rivals.T, strict=True)
    }


class Decision(Topic):
    needs = "policy_best"
    rank = 10
    section = (5, "Decision")
    order = ("best", "policy.png", "judged", "judging", "information", "policy")
    brief = ("best", "judged", "information")
    tables = {"policies": ("policy_best", _table)}
    figures = {
        "policy": Drawing(
            _figure,
            has("policy_best"),
            "The policies tried, scaled so that the best stands at its value on fresh samples",
        )
    }

    def summary(self, findings: Findings) -> dict[str, Any]:
        outputs = by_name(findings, "policy_best")
        content = CHOSEN.of(findings) | {name: outputs.get(name) for name in ("cost", "failure")}
        content |= {
            "outputs": outputs,
            "as_good": _as_good(findings),
            "tried": len(findings.labels["policy"]),
        }
        if "cost_rate" in outputs or "policy_cost_rate" in findings:
            content["cost_rate"] = outputs.get("cost_rate") or as_estimate(findings["policy_cost_rate"])
        if not findings.facts["can_fail"]:
            content["failure"] = as_estimate(findings["failure"][:, -1])
        if "information" in findings:
            factors = by_name(findings, "information_by_factor")
            content["information"] = {"all": as_estimate(findings["information"]), "factors": factors}
        return {"policy": content}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        return {"policy": listed("Policy", ["key", "value"], study.get("policy", {}).items())}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        rivals = _as_good(findings)
        best = CHOSEN.of(findings)["best"]
        rows = (
            [name, f"{value:.5g}", span(*rivals[name]) if np.ptp(rivals[name]) else ""]
            for name, value in best.items()
        )
        sheets = {
            "best": Sheet.of("The best policy", ["parameter", "value", "as good, within error"], rows),
            "judged": estimates_sheet(
                findings, f"Under it, at {when(findings)}", "", findings.each("policy_best")
            ),
        }
        if "information" in findings:
            each = sorted(findings.each("information_by_factor"), key=lambda pair: -pair[1][MEAN])
            known = ([("all factors", findings["information"])] if len(each) > 1 else []) + each
            sheets["information"] = estimates_sheet(
                findings, "What knowing it before choosing would save", "", known
            )
        return sheets

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {
            "judging": f"{len(findings.labels['policy']):,} policies were tried on the same samples and "
            "random numbers, and the best was then judged on fresh ones. The rest of this page is of the "
            "study as it stands."
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        facts, (output, statistics), *others = CHOSEN.of(findings), *findings.each("policy_best")
        choice = " and ".join(f"{name} = {value:.4g}" for name, value in facts["best"].items())
        lead = f"Choose {choice}" if facts["feasible"] else f"Nothing meets the limits; nearest is {choice}"
        rest = "".join(
            f", and the {describe_output(findings, name)} {estimate_cells(one)[0]}" for name, one in others
        )
        yield f"{lead}. The {describe_output(findings, output)} is then {stated(findings, statistics)}{rest}."
        if "information" in findings:
            name, most = max(findings.each("information_by_factor"), key=lambda pair: pair[1][MEAN])
            if findings["information"][CI_LOW] > 0 and most[MEAN] > 0:
                everything = f", and knowing all factors {number(findings['information'][MEAN], 3)}"
                yield (
                    f"Knowing {name} before choosing would save {number(most[MEAN], 3)}"
                    f"{everything * (len(findings.labels['known']) > 1)}."
                )
            else:
                yield "No one factor is clearly worth measuring before choosing."
        yield "The study as it stands:"
