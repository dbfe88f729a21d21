"""What was learnt from records, and whether the model fits them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NotRequired, TypedDict

import numpy as np

from mspm_uq.analyses.records.facts import (
    FIT,
    POSTERIOR,
    RECORDS_USED,
    BestFit,
    FittedFailure,
    PosteriorValue,
)
from mspm_uq.core.findings import BAND_HIGH, BAND_LOW, Findings
from mspm_uq.display.canvas import (
    Figure,
    canvas,
    is_narrow,
    legend,
    sample_line,
    sample_patch,
    small_multiples,
    text,
)
from mspm_uq.display.csv_tables import Rows
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, listed, plain
from mspm_uq.display.style import time_label
from mspm_uq.display.topic import Drawing, Topic, has
from mspm_uq.display.wording import duration, number, percent, span, when
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.sampling import systematic_resample

_NARROWED = 1.15
"""The report says that the band rests on the prior if the records' own interval is this many times wider. For
few records, even a vague prior makes about this much difference.
"""
_MOST_PANELS = 12
"""The most factors, or states, that a figure shows."""


def _prior_and_posterior(findings: Findings) -> Figure:
    names = findings.labels["learnt"][:_MOST_PANELS]
    weights = findings["posterior_weight"]
    figure, panels = small_multiples("The learnt factors, before and after the records", len(names))
    for axes, name, before, after in zip(
        panels, names, findings["prior_draws"].T, findings["posterior_draws"].T, strict=False
    ):
        inner = np.quantile(after, [0.001, 0.999], weights=weights, method="inverted_cdf")
        low, high = np.sort(np.append(np.quantile(before, [0.05, 0.95]), inner))[[0, -1]]
        log = 0 < 100 * low < high
        posterior_ends = inner if inner[1] > inner[0] else (low, high)
        histograms = (
            (
                before,
                np.full(len(before), 1 / len(before)),
                (low, high),
                {"color": colours.grey, "alpha": 0.35},
            ),
            (after, weights, posterior_ends, {"color": colours.main, "alpha": 0.8}),
        )
        for values, share, ends, look in histograms:
            # The tiny ramp keeps the edges apart where all the draws are one value.
            edges = np.interp(range(25), [0, 24], np.log(ends) if log else ends) + np.linspace(0, 1e-12, 25)
            heights = np.histogram(
                np.log(np.maximum(values, 1e-300)) if log else values, edges, weights=share
            )[0]
            axes.stairs(heights / np.diff(edges), np.exp(edges) if log else edges, fill=True, **look)
        axes.set(xlabel=text(name, 24), yticks=[], xscale="log" if log else "linear")
        axes.tick_params(which="minor", labelbottom=False)
        if not log:
            axes.locator_params(axis="x", nbins=4)
    legend(
        figure,
        [
            (sample_patch(color=colours.grey, alpha=0.35), "prior"),
            (sample_patch(color=colours.main), "posterior"),
        ],
    )
    return figure


def _pairs(findings: Findings) -> Figure:
    names = findings.labels["learnt"][: 3 if is_narrow() else 6]
    weights = findings["posterior_weight"]
    draws = findings["posterior_draws"][systematic_resample(weights, 1000)].T
    count = len(names) - 1
    size = (7.5, min(2.6 + 1.2 * count, 7.5))
    figure, panels = canvas("The posterior, by pairs", count, count, size, sharex="col", sharey="row")
    for (row, column), axes in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            axes.remove()
            continue
        axes.plot(
            draws[column], draws[row + 1], "o", color=colours.main, markersize=2, alpha=0.4, markeredgewidth=0
        )
        axes.locator_params(nbins=3)
        axes.set_xlabel(text(names[column], 16) if row == count - 1 else "")
        axes.set_ylabel(text(names[row + 1], 16) if column == 0 else "")
    return figure


def _observed_and_expected(findings: Findings) -> Figure:
    names = findings.labels["recorded_state"][:_MOST_PANELS]
    times = findings.labels["record_time"]
    figure, panels = small_multiples(
        "Rows of each state so far: recorded, and expected at the best fit", len(names)
    )
    for axes, name, seen, expected in zip(
        panels, names, findings["records_observed"], findings["records_expected"], strict=False
    ):
        spread = 2 * np.sqrt(expected)
        axes.fill_between(
            times, np.maximum(expected - spread, 0), expected + spread, color=colours.main, alpha=0.2, lw=0
        )
        axes.plot(times, expected, color=colours.main)
        axes.plot(times, seen, color=colours.ink, linewidth=1, drawstyle="steps-mid")
        axes.set_title(text(name, 24))
        axes.set_xlabel(time_label(findings))
    entries = [(sample_line(color=colours.ink), "recorded"), (sample_line(color=colours.main), "expected")]
    legend(figure, [*entries, (sample_patch(color=colours.main, alpha=0.2), "± 2 √expected")])
    return figure


def _nonparametric(findings: Findings) -> Figure:
    survival = RECORDS_USED.of(findings)["estimator"] == "Kaplan-Meier"
    estimator = "Kaplan-Meier estimate" if survival else "mean cumulative function"
    title = f"The best fit, against the records' {estimator}"
    each = {"": (findings.labels["record_time"], findings["records_curve"])}
    if "condition_curves" in findings:
        curves = zip(findings["condition_times"], findings["condition_curves"], strict=True)
        each = dict(zip(findings.labels["condition"], curves, strict=True))
    figure, panels = small_multiples(title, len(each), sharey=True)
    for axes, (name, (times, (recorded, low, high, fitted))) in zip(panels, each.items(), strict=True):
        axes.fill_between(times, low, high, color=colours.grey, alpha=0.25, lw=0, step="post")
        axes.plot(times, recorded, color=colours.ink, linewidth=1, drawstyle="steps-post")
        axes.plot(times, fitted, color=colours.main)
        axes.set_xlabel(time_label(findings))
        axes.margins(x=0)
        if name:
            axes.set_title(text(name, 24))
        if axes.get_subplotspec().is_first_col():
            axes.set_ylabel("Share that survives" if survival else text("Events for each unit so far", 20))
    entries = [
        (sample_line(color=colours.ink), "recorded"),
        (sample_patch(color=colours.grey, alpha=0.25), f"its {percent(findings)} interval"),
    ]
    legend(figure, [*entries, (sample_line(color=colours.main), "fitted")])
    return figure


def _against_records(findings: Findings) -> Figure:
    return _nonparametric(findings) if "records_curve" in findings else _observed_and_expected(findings)


def _cells(parameter: Mapping[str, Any], centre_key: str, spread_key: str) -> list[str]:
    """A factor's row of a sheet: its value, its spread and its interval."""
    low, high = ("…" if end is None else number(end) for end in parameter["ci"])
    spread = "" if parameter[spread_key] is None else number(parameter[spread_key], 3)
    interval = "" if parameter["ci"] == [None, None] else f"{low} to {high}"
    return [number(parameter[centre_key], 5), spread, interval]


def _time(findings: Findings, time: float | None) -> str:
    return "past the horizon" if time is None else duration(findings, float(number(time)))


def _level_name(level: float) -> str:
    return f"B{100 * level:.6g} life"


def _bounds_in_words(findings: Findings, fit: BestFit) -> Iterator[str]:
    if "failure" not in fit:
        return
    interval = f"{percent(findings)} interval"
    horizon = when(findings, findings.study["run"]["horizon"])
    low, high = fit["failure"]["ci"]
    if low:
        estimate = number(fit["failure"]["estimate"])
        yield f"At {horizon}, the probability of failure is {estimate} ({interval} {span(low, high)})."
    else:
        one_sided = 100 * (1 + findings.facts["confidence"]) / 2
        yield (
            f"At {horizon}, the probability of failure is at most {number(high)}, with {one_sided:.6g}% "
            "confidence."
        )
    for each in fit["failure_time"]:
        earliest, latest = (_time(findings, end) for end in each["ci"])
        name = _level_name(each["level"])
        if each["estimate"] is not None:
            yield f"The {name} is {_time(findings, each['estimate'])} ({interval} {earliest} to {latest})."
        elif each["ci"][0] is not None:
            yield f"The {name} is at least {earliest}; its estimate lies past the horizon."
        else:
            yield f"The {name} lies past the horizon; to see it, raise run.horizon."


def _bounds_sheet(findings: Findings, fit: BestFit) -> Sheet:
    rows = []
    if "failure" in fit:
        name = f"failure at {when(findings, findings.study['run']['horizon'])}"
        rows.append([name, number(fit["failure"]["estimate"]), span(*fit["failure"]["ci"])])
        for each in fit["failure_time"]:
            ends = dict.fromkeys(_time(findings, end) for end in each["ci"])
            rows.append([_level_name(each["level"]), _time(findings, each["estimate"]), " to ".join(ends)])
    return Sheet.of("From the records alone", ["", "estimate", f"{percent(findings)} interval"], rows)


def _is_narrowed(findings: Findings, alone: FittedFailure) -> bool:
    """Whether the band of failure is narrower than the records' own interval, or ends well under it."""
    low, high = alone["ci"]
    least, most = findings["failure"][[BAND_LOW, BAND_HIGH], -1]
    return bool(high - low > _NARROWED * (most - least) or high > _NARROWED * most)


def _service_conditions(study: Mapping[str, Any]) -> str:
    """The study's own values of what the records give for each unit."""
    stated = {
        symbol(name): value
        for table in ("parameters", "factors")
        for name, value in study.get(table, {}).items()
    }
    names = [name for name in study["records"].get("covariates", ()) if symbol(name) in stated]
    return ", ".join(f"{name} = {plain(stated[symbol(name)])}" for name in names)


def _draws(findings: Findings) -> Rows:
    yield [*findings.labels["learnt"], "weight"]
    yield from np.column_stack([findings["posterior_draws"], findings["posterior_weight"]]).tolist()


class RecordsSummary(TypedDict):
    fit: BestFit
    posterior: NotRequired[dict[str, PosteriorValue]]


class Records(Topic):
    needs = "fit"
    rank = 110
    is_of_the_study_as_stated = False
    section = (50, "Learnt from records")
    order = (
        "records",
        "fit",
        "alone",
        "posterior",
        "sampler",
        "posterior.png",
        "posterior_pairs.png",
        "records.png",
        "least_likely",
    )
    brief = ("fit", "alone", "posterior")
    tables = {"posterior": ("posterior_draws", _draws)}
    figures = {
        "posterior": Drawing(_prior_and_posterior, has("posterior_draws"), "Prior against posterior"),
        "posterior_pairs": Drawing(
            _pairs, lambda findings: len(findings.labels.get("learnt", ())) > 1, "Pairs"
        ),
        "records": Drawing(
            _against_records,
            lambda findings: "records_curve" in findings or "records_observed" in findings,
            "Recorded against expected",
        ),
    }

    def summary(self, findings: Findings) -> RecordsSummary:
        content: RecordsSummary = {"fit": FIT.of(findings)}
        if posterior := POSTERIOR.get(findings):
            content["posterior"] = posterior
        return content

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        keys = dict(study.get("records", {}))
        if "values" in keys:
            first_column = next(iter(keys.pop("values").values()))
            keys["rows"] = f"{len(first_column):,}"
        return {"records": listed("Records", ["key", "value"], keys.items())}

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        interval = f"{percent(findings)} interval"
        best = (
            [name, *_cells(parameter, "estimate", "stderr")]
            for name, parameter in FIT.of(findings)["parameters"].items()
        )
        after = (
            [name, *_cells(parameter, "mean", "sd")]
            for name, parameter in (POSTERIOR.get(findings) or {}).items()
        )
        odd = (
            [unit, f"{count:,}", f"{logarithm:.2f}", str(row)]
            for unit, count, logarithm, row in RECORDS_USED.of(findings)["least_likely"]
        )
        return {
            "fit": Sheet.of("Maximum likelihood", ["factor", "estimate", "standard error", interval], best),
            "alone": _bounds_sheet(findings, FIT.of(findings)),
            "posterior": Sheet.of("Posterior", ["factor", "mean", "sd", interval], after),
            "least_likely": Sheet.of(
                "The least likely units",
                ["unit", "units alike", "log-likelihood", "its least likely row"],
                odd,
            ),
        }

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        records = RECORDS_USED.of(findings)
        words = []
        if records["varying"]:
            words.append(f"{', '.join(records['varying'])}: integrated out, as varying from unit to unit.")
        if records.get("unused"):
            words.append(f"Columns that were not used: {', '.join(records['unused'])}.")
        if "sampler" in records:
            words.append(
                f"The posterior is by {records['sampler']}, with {records['effective_draws']:,.0f} "
                "effective draws. Their error is part of every interval."
            )
        return {"sampler": " ".join(words)} if words else {}

    def sentences(self, findings: Findings) -> Iterator[str]:
        fit = FIT.of(findings)
        units = RECORDS_USED.of(findings)["units"]
        if "states" not in findings:
            yield from _bounds_in_words(findings, fit)
        if POSTERIOR.get(findings) is not None:
            yield (
                f"This uses what the records of {units:,} units say of "
                f"{', '.join(findings.labels['learnt'])}."
            )
        elif fit["aic"] is None:
            yield f"For the records of {units:,} units, the likelihood has no maximum."
        else:
            yield (
                f"For the records of {units:,} units, -2 log L is {fit['minus_2_log_likelihood']:.3f}, "
                f"and AIC {fit['aic']:.3f}."
            )
        if "posterior_draws" in findings and "failure" in fit and _is_narrowed(findings, fit["failure"]):
            low, high = fit["failure"]["ci"]
            yield (
                f"The band rests partly on the prior. From the records alone, the {percent(findings)} "
                f"interval of the probability of failure is {span(low, high)}."
            )
        if conditions := _service_conditions(findings.study):
            yield f"Results are for service at {conditions}."
