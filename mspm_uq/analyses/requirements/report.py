"""Whether each requirement is met, in words, in a table and in a figure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, TypedDict

import numpy as np

from mspm_uq.analyses.requirements.facts import VERDICTS, Verdict
from mspm_uq.analyses.requirements.keys import Requirement
from mspm_uq.core.findings import Findings
from mspm_uq.display.canvas import Axes, Figure, legend, sample_line, small_multiples, text
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, listed
from mspm_uq.display.style import spans_decades, time_label
from mspm_uq.display.topic import Drawing, Topic
from mspm_uq.display.wording import (
    as_typed,
    capital,
    describe_output,
    duration,
    number,
    ordinal,
    probability,
    together,
    when,
)
from mspm_uq.outputs import Moment, Source

_VERDICTS = {True: "met", False: "NOT met", None: "undecided"}
_MOST_PANELS = 6
_SHARP = 0.02
"""If the time until which a limit is met may be earlier by more than this share, that is said."""


def curve_name(index: int, *, under_policy: bool = False) -> str:
    """Of the array that holds a requirement's judged curve."""
    return f"policy_requirement_{index}" if under_policy else f"requirement_{index}"


def stated_requirements(study: Mapping[str, Any]) -> dict[str, Requirement]:
    """With those of `policy.limit`."""
    stated = {name: Requirement(**keys) for name, keys in study.get("requirements", {}).items()}
    short = study.get("policy", {}).get("limit", {})
    return stated | {output: Requirement(output=output, at_most=bound) for output, bound in short.items()}


def bound_of(stated: Requirement) -> float:
    bound = stated.at_least if stated.at_most is None else stated.at_most
    assert bound is not None
    return bound


def limits_on(findings: Findings, output: str, *, at_horizon: bool = False) -> dict[str, float]:
    """By requirement, the bounds that can be drawn on an axis of this output."""
    horizon = findings.labels["time"][-1]
    return {
        name: bound_of(stated)
        for name, stated in stated_requirements(findings.study).items()
        if stated.output == output
        and not stated.per
        and not (at_horizon and (stated.until or horizon) < horizon)
    }


def subject_of(findings: Findings, stated: Requirement) -> str:
    words = describe_output(findings, stated.output)
    if not stated.per:
        return words
    length = duration(findings, stated.per)
    is_one_unit = stated.per == 1 and findings.facts["time_unit"]
    return f"{words} within each {length.removeprefix('1 ') if is_one_unit else f'period of {length}'}"


def statistic_of(findings: Findings, stated: Requirement) -> str:
    """What is held against the limit."""
    if "outer_loop" not in findings.facts:
        return "value"
    if not stated.confidence:
        return "mean"
    level = 1 - stated.confidence if stated.at_most is None else stated.confidence
    return f"{ordinal(100 * level)} percentile"


def _demand(findings: Findings, stated: Requirement) -> str:
    words = f"the {subject_of(findings, stated)} must be"
    words += f" at {'least' if stated.at_most is None else 'most'} {as_typed(bound_of(stated))}"
    if findings.outputs[stated.output].output.moment is not Moment.NONE:
        words += f" up to {when(findings, stated.until)}"
    return f"{words}, with {100 * stated.confidence:.6g}% confidence" if stated.confidence else words


def _with_error(value: float | None, interval: list[float | None]) -> tuple[str, str]:
    low, high = interval
    return together(
        math.nan if value is None else value,
        -math.inf if low is None else low,
        math.inf if high is None else high,
    )


def _probability(verdict: Verdict) -> str:
    value = verdict["probability"]
    low, high = verdict["probability_ci"]
    return "" if value is None or low is None or high is None else probability(value, low, high)


def _rounded_time(verdict: Verdict) -> float:
    """`met_until`, with the digits that hold."""
    time = verdict["met_until"]
    earliest, latest = verdict["met_until_ci"]
    assert time is not None
    if earliest == latest:
        return time
    return float(_with_error(time, [earliest, time if latest is None else latest])[0])


def _met_until(findings: Findings, verdict: Verdict) -> str:
    time = verdict["met_until"]
    earliest = verdict["met_until_ci"][0]
    start = findings.labels["time"][0]
    if time is None:
        return ""
    if time == start:
        return "not even at first"
    words = when(findings, _rounded_time(verdict))
    if earliest is None or time - earliest <= _SHARP * (time - start):
        return words
    return f"{words} (surely until {when(findings, float(f'{earliest:.3g}'))})"


def verdict_sentences(findings: Findings, name: str, verdict: Verdict, lead: str = "") -> Iterator[str]:
    """`lead` says what the verdict is of, such as "Under it, "."""
    stated = stated_requirements(findings.study)[name]
    value, error = _with_error(verdict["value"], verdict["value_ci"])
    statistic = statistic_of(findings, stated)
    is_timed = findings.outputs[stated.output].output.is_curve or stated.output == "failure_rate"
    found = (
        f"{'it' if statistic == 'value' else f'its {statistic}'} is {value}{' at worst' if is_timed else ''}"
    )
    opening = capital(f"{lead}the requirement {name!r} is {_VERDICTS[verdict['met']]}")
    yield f"{opening}: {_demand(findings, stated)}, and {found}."
    worst = verdict["value_throughout"]
    if verdict["met"] is not True and worst is not None and verdict["value"] is not None:
        side = -1 if stated.at_most is None else 1
        if side * verdict["value"] <= side * bound_of(stated) < side * worst:
            yield (
                "Different values of the factors are at their worst at different times, and the "
                f"{statistic} of those worst values is {number(worst, 3)}."
            )
    if verdict["met"] is None:
        mend = (
            "raise run.histories" if findings.facts["histories"] else "lower run.precision or run.tolerance"
        )
        yield f"That is within numerical error of the limit ({error}); to tell, {mend}."
    if until := _met_until(findings, verdict):
        yield "It is not met even at first." if until.startswith("not") else f"It is met until {until}."
    if "outer_loop" in findings.facts:
        holds = "holds throughout" if is_timed else "holds"
        yield f"Over the factors, the probability that it {holds} is {_probability(verdict)}."


def verdicts_sheet(findings: Findings, title: str, verdicts: Mapping[str, Verdict]) -> Sheet:
    stated = stated_requirements(findings.study)
    rows = (
        [
            name,
            _VERDICTS[verdict["met"]],
            as_typed(bound_of(stated[name])),
            *_with_error(verdict["value_throughout"], verdict["value_throughout_ci"]),
            _probability(verdict) if "outer_loop" in findings.facts else "",
            _met_until(findings, verdict),
        ]
        for name, verdict in verdicts.items()
    )
    header = ["requirement", "verdict", "limit", "worst value", "numerical error", "probability", "met until"]
    return Sheet.of(title, header, rows)


def _timed(findings: Findings) -> list[tuple[int, str]]:
    """The place and the name of each requirement that changes with time."""
    return [pair for pair in enumerate(VERDICTS.get(findings) or ()) if curve_name(pair[0]) in findings]


def _draw_curve(findings: Findings, axes: Axes, stated: Requirement, array: str, colour: str) -> float:
    """Returns its peak."""
    times = np.array(findings.labels[f"{array}_time"])
    curve = np.where(np.isfinite(findings[array]), findings[array], np.nan)
    end = findings.labels["time"][-1] if stated.until is None else stated.until
    style = "default"
    if stated.per or stated.output == "failure_rate":
        times = np.append(times, end)
        curve = np.hstack([curve, curve[:, -1:]])
        style = "steps-post"
    axes.plot(times, curve[0], color=colour, drawstyle=style)
    axes.plot(times, curve[1:].T, color=colour, drawstyle=style, linestyle=":", linewidth=0.9)
    axes.set_xlim(times[0], end)
    return float(np.nanmax(curve[0]))


def _draw(findings: Findings, axes: Axes, index: int, name: str) -> None:
    stated = stated_requirements(findings.study)[name]
    verdict = VERDICTS.of(findings)[name]
    chosen = curve_name(index, under_policy=True)
    peak = _draw_curve(
        findings, axes, stated, curve_name(index), colours.grey if chosen in findings else colours.main
    )
    if chosen in findings:
        peak = max(peak, _draw_curve(findings, axes, stated, chosen, colours.main))
        axes.set_title(text(name, 30))
    else:
        until = "" if verdict["met_until"] is None else f" after {when(findings, _rounded_time(verdict))}"
        axes.set_title(text(f"{name}: {_VERDICTS[verdict['met']]}{until}", 40))
    axes.axhline(bound := bound_of(stated), color=colours.alarm, linestyle="--", linewidth=1.2)
    if spans_decades(np.array([peak, bound])):
        axes.set(yscale="log", ylim=(min(peak, bound) / 30, 3 * max(peak, bound)))
    else:
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    label = f"{capital(subject_of(findings, stated))}, {statistic_of(findings, stated)}"
    axes.set(xlabel=time_label(findings), ylabel=text(label.removesuffix(", value"), 30))


def _figure(findings: Findings) -> Figure:
    shown = _timed(findings)[:_MOST_PANELS]
    figure, panels = small_multiples("", len(shown))
    for axes, (index, name) in zip(panels, shown, strict=True):
        _draw(findings, axes, index, name)
    entries = [(sample_line(color=colours.alarm, linestyle="--"), "limit")]
    if "policy" in findings.study:
        entries = [
            (sample_line(color=colours.main), "best policy"),
            (sample_line(), "study as it stands"),
            *entries,
        ]
    legend(figure, entries, findings)
    return figure


def _table(findings: Findings) -> Rows:
    yield ["requirement", "time", "value", "ci_low", "ci_high", "limit"]
    stated = stated_requirements(findings.study)
    for index, (name, verdict) in enumerate(VERDICTS.of(findings).items()):
        bound = bound_of(stated[name])
        if (array := curve_name(index)) in findings:
            for time, values in zip(
                findings.labels[f"{array}_time"], findings[array].T.tolist(), strict=True
            ):
                yield [name, time, *values, bound]
        else:
            values = [verdict["value"], *verdict["value_ci"]]
            yield [name, "", *("" if value is None else value for value in values), bound]


def _lead(findings: Findings, stated: Requirement) -> str:
    if "fleet" in findings.study and findings.outputs[stated.output].output.source is not Source.FLEET:
        return "for one new unit, "  # Those of the fleet have their own dates.
    return ""


class RequirementsSummary(TypedDict):
    requirements: dict[str, Verdict]


class Requirements(Topic):
    needs = VERDICTS.key
    rank = 25
    is_of_the_study_as_stated = False
    """It says itself what each verdict is of."""
    section = (7, "Requirements")
    order = ("verdicts", "requirements.png", "judging", "requirements")
    brief = ("verdicts",)
    tables = {"requirements": (VERDICTS.key, _table)}
    figures = {"requirements": Drawing(_figure, _timed, "Each requirement against its limit")}

    def summary(self, findings: Findings) -> RequirementsSummary:
        return {"requirements": VERDICTS.of(findings)}

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        return {
            "requirements": listed(
                "As stated", ["requirement", "keys"], study.get("requirements", {}).items()
            )
        }

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        title = "Requirements, in the study as it stands" if "policy" in findings.study else "Requirements"
        return {"verdicts": verdicts_sheet(findings, title, VERDICTS.of(findings))}

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        return {
            "judging": "A requirement is met, or not, only if its whole numerical error lies on one side "
            "of the limit. One with a confidence is met if it holds at all times with that probability."
        }

    def sentences(self, findings: Findings) -> Iterator[str]:
        stated = stated_requirements(findings.study)
        # The gravest first.
        order = {False: 0, None: 1, True: 2}
        for name, verdict in sorted(VERDICTS.of(findings).items(), key=lambda pair: order[pair[1]["met"]]):
            yield from verdict_sentences(findings, name, verdict, _lead(findings, stated[name]))
