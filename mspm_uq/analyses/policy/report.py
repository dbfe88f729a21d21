"""The decision: the best policy, its rivals, and what is worth knowing first."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np

from mspm_uq.analyses.policy.facts import CHOSEN
from mspm_uq.analyses.requirements.report import (
    bound_of,
    stated_requirements,
    statistic_of,
    subject_of,
    verdict_sentences,
    verdicts_sheet,
)
from mspm_uq.core.findings import CI_LOW, MEAN, STATISTICS, Findings
from mspm_uq.display.canvas import Axes, Figure, canvas, legend, text
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, estimates_sheet, listed, plain
from mspm_uq.display.topic import Drawing, Topic, as_estimate, by_name, has
from mspm_uq.display.wording import capital, describe_output, estimate_cells, number, span, stated, when
from mspm_uq.expressions.expression import Array, symbol

_MOST_PANELS = 4
"""The most panels in the figure of the policies tried."""
_LOGARITHMIC_RATIO = 50
"""Values that span more than this factor get a logarithmic axis."""


def _mark(findings: Findings, axes: Axes, x: Array, y: Array) -> list[tuple[Any, str]]:
    allowed = findings["policy_feasible"] > 0
    as_good = findings["policy_as_good"] > 0
    kinds = {
        "not surely within a limit": (~allowed, {"color": colours.grey, "marker": "x", "markersize": 4}),
        "tried": (allowed & ~as_good, {"color": colours.main, "marker": "o", "markersize": 3.5}),
        "as good, within error": (as_good, {"color": colours.third, "marker": "o", "markersize": 5}),
        "best": (np.arange(len(x)) == 0, {"color": colours.alarm, "marker": "*", "markersize": 13}),
    }
    for axis, values in (("x", x), ("y", y)):
        if 0 < _LOGARITHMIC_RATIO * values.min() < values.max():
            axes.set(**{f"{axis}scale": "log"})
        else:
            axes.ticklabel_format(axis=axis, scilimits=(-2, 4))
    return [
        (axes.plot(x[chosen], y[chosen], linestyle="none", **look)[0], name)
        for name, (chosen, look) in kinds.items()
        if chosen.any()
    ]


def _scaled_means(findings: Findings) -> dict[str, Array]:
    """The means of all the policies, by output. The best was judged again on fresh samples, and the others
    are moved with it, as they shared its samples.
    """
    means = findings["policy_outputs"][MEAN]
    searched = means[0]
    judged = findings["policy_best"][MEAN]
    moved = np.where(
        searched * judged > 0, means * judged / np.where(searched, searched, 1), means + judged - searched
    )
    return dict(zip(findings.labels["policy_output"], moved.T, strict=True))


class _Quantity(NamedTuple):
    """A quantity that differs between policies, for an axis of the figure."""

    label: str
    values: Array
    limit: float | None = None


def _quantities(findings: Findings) -> tuple[_Quantity, list[_Quantity]]:
    """What goes up each panel, and what goes across each."""
    chosen = [
        _Quantity(name, values)
        for name, values in zip(findings.labels["chosen"], findings["policy_values"].T, strict=True)
    ]
    outputs = {
        name: _Quantity(capital(describe_output(findings, name)), means)
        for name, means in _scaled_means(findings).items()
    }
    stated = stated_requirements(findings.study)
    limited = []
    for name, values in zip(
        findings.labels.get("policy_limit", ()),
        findings.arrays.get("policy_limited", np.empty(0)).T,
        strict=True,
    ):
        label = f"{capital(subject_of(findings, stated[name]))}: worst {statistic_of(findings, stated[name])}"
        limited.append(_Quantity(label, values, bound_of(stated[name])))
    if "maximise" in CHOSEN.of(findings):
        return limited[0], chosen[:_MOST_PANELS]
    minimised = outputs.pop(findings.labels["policy_output"][0])
    against = [*limited, *([outputs["failure"]] if "failure" in outputs else outputs.values())]
    return minimised, [*chosen[: _MOST_PANELS - 1], *against[:1]]


def _figure(findings: Findings) -> Figure:
    up, across = _quantities(findings)
    rows = 1 if len(across) <= 2 else 2
    figure, panels = canvas("The policies tried", rows, min(len(across), 2), (8.2, 1 + 3 * rows), sharey=True)
    for axes in panels[len(across) :]:
        axes.remove()
    line = {"color": colours.alarm, "linestyle": "--", "linewidth": 1}
    for axes, quantity in zip(panels, across, strict=False):
        entries = _mark(findings, axes, quantity.values, up.values)
        axes.set_xlabel(text(quantity.label))
        if quantity.limit is not None:
            entries.append((axes.axvline(quantity.limit, **line), "limit"))
        if up.limit is not None:
            entries.append((axes.axhline(up.limit, **line), "limit"))
    for axes in panels[: len(across) : 2]:
        axes.set_ylabel(text(up.label))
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


def _written(findings: Findings, name: str) -> str:
    """A chosen value. One that lies on a limit keeps its digits, since rounding could take it past."""
    chosen = CHOSEN.of(findings)
    digits = 12 if "requirements" in chosen else 4
    return f"{chosen['best'][name]:.{digits}g}"


def as_it_stands(findings: Findings) -> str:
    """The study's own values of the parameters that a policy chooses, in brackets."""
    own = {symbol(name): value for name, value in findings.study.get("parameters", {}).items()}
    values = [
        f"{name} = {plain(own[symbol(name)])}" for name in findings.labels["chosen"] if symbol(name) in own
    ]
    return f" ({', '.join(values)})" if values else ""


class PolicySummary(TypedDict):
    policy: dict[str, Any]
    """The keys of `Chosen`; and the estimates under the best policy, its rivals, and the value of
    information.
    """


class Decision(Topic):
    needs = "policy_best"
    rank = 10
    section = (5, "Decision")
    order = ("best", "policy.png", "verdicts", "judged", "judging", "information", "policy")
    brief = ("best", "verdicts", "judged", "information")
    tables = {"policies": ("policy_best", _table)}
    figures = {
        "policy": Drawing(
            _figure,
            has("policy_best"),
            "The policies tried, scaled so that the best stands at its value on fresh samples",
        )
    }

    def summary(self, findings: Findings) -> PolicySummary:
        outputs = by_name(findings, "policy_best")
        content: dict[str, Any] = {**CHOSEN.of(findings)}
        content |= {name: outputs.get(name) for name in ("cost", "failure")}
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
            [name, _written(findings, name), span(*rivals[name]) if np.ptp(rivals[name]) else ""]
            for name in best
        )
        sheets = {
            "best": Sheet.of("The best policy", ["parameter", "value", "as good, within error"], rows),
            "judged": estimates_sheet(
                findings, f"Under the best policy, at {when(findings)}", "", findings.each("policy_best")
            ),
        }
        if verdicts := CHOSEN.of(findings).get("requirements"):
            sheets["verdicts"] = verdicts_sheet(findings, "Requirements, under the best policy", verdicts)
        if "information" in findings:
            each = sorted(findings.each("information_by_factor"), key=lambda pair: -pair[1][MEAN])
            known = each
            if len(each) > 1:
                known = [("all factors", findings["information"]), *each]
            sheets["information"] = estimates_sheet(
                findings, "What knowing it before choosing would save", "", known
            )
        return sheets

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {
            "judging": f"{len(findings.labels['policy']):,} policies were tried on the same samples and "
            "random numbers, and the best was then judged on fresh ones. The rest of this page is of the "
            f"study as it stands{as_it_stands(findings)}."
        }

    def qualifier(self, findings: Findings) -> str:
        return f"as the study stands{as_it_stands(findings)}, not under the best policy"

    def sentences(self, findings: Findings) -> Iterator[str]:
        chosen = CHOSEN.of(findings)
        choice = " and ".join(f"{name} = {_written(findings, name)}" for name in chosen["best"])
        yield f"Choose {choice}." if chosen["feasible"] else f"Nothing meets the limits; nearest is {choice}."
        for name, verdict in chosen.get("requirements", {}).items():
            yield from verdict_sentences(findings, name, verdict, f"with {choice}, ")
        (output, statistics), *others = findings.each("policy_best")
        rest = "".join(
            f", and the {describe_output(findings, name)} {estimate_cells(one)[0]}" for name, one in others
        )
        first = f"{describe_output(findings, output)} is {stated(findings, statistics)}"
        yield f"With {choice}, the {first}{rest}."
        if "information" in findings:
            name, most = max(findings.each("information_by_factor"), key=lambda pair: pair[1][MEAN])
            if findings["information"][CI_LOW] > 0 and most[MEAN] > 0:
                saving = f"Knowing {name} before choosing would save {number(most[MEAN], 3)}"
                if len(findings.labels["known"]) > 1:
                    saving += f", and knowing all factors {number(findings['information'][MEAN], 3)}"
                yield f"{saving}."
            else:
                yield "No one factor is clearly worth measuring before choosing."
        yield f"All that follows is of the study as it stands{as_it_stands(findings)}:"
