"""Scenarios side by side."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from textwrap import shorten
from typing import Any

import numpy as np

from mspm_uq.analyses.records.facts import FIT, POSTERIOR
from mspm_uq.core.findings import BAND_HIGH, BAND_HIGH_CI, BAND_LOW, BAND_LOW_CI, STATISTICS, Findings
from mspm_uq.display import style
from mspm_uq.display.canvas import Figure, canvas, legend, text
from mspm_uq.display.palette import look
from mspm_uq.display.sheets import Sheet, plain
from mspm_uq.display.style import draw_estimate, has_band, time_label
from mspm_uq.display.wording import (
    band_span,
    capital,
    describe_output,
    number,
    percent,
    probability,
    together,
    when,
)
from mspm_uq.report.digests import without_rows
from mspm_uq.study.comparison import Comparison, Difference, fits_compared, shared_outputs

_LONGEST_CELL = 200
"""The most letters in a cell of the table of what differs."""


def comparison_figure(scenarios: Mapping[str, Findings]) -> Figure:
    first = next(iter(scenarios.values()))
    output = shared_outputs(scenarios)[0]
    figure, (axes,) = canvas("Scenarios compared", size=(7.5, 4.8))
    curves = [scenario.curve(output) for scenario in scenarios.values()]
    log = output not in first.labels["measure"]
    entries = [
        (draw_estimate(axes, findings.labels["time"], curve, look(index), log), name)
        for index, ((name, findings), curve) in enumerate(zip(scenarios.items(), curves, strict=True))
    ]
    if log:
        style.log_axis(axes, curves)
    axes.set(xlabel=time_label(first), ylabel=text(capital(describe_output(first, output))))
    axes.margins(x=0)
    legend(figure, entries, first, any(map(has_band, scenarios.values())))
    return figure


def comparison_sentences(scenarios: Mapping[str, Findings], comparison: Comparison) -> list[str]:
    """A sentence for each scenario, about the foremost output."""
    first_name, first = next(iter(scenarios.items()))
    table = comparison.differences
    sentences = []
    for row in table:
        if row.output != table[0].output or row.scenario == first_name:
            continue
        gap, _ = together(row.difference, row.difference_ci_low, row.difference_ci_high)
        words = (
            f"At {when(first, row.time)}, the {describe_output(first, row.output)} of {row.scenario} differs "
            f"from that of {first_name} by {gap}"
        )
        if math.isnan(row.probability_lower):
            reason = comparison.unpaired.get(row.scenario)
            sentences.append(f"{words} on average. It has no band, as {reason}." if reason else f"{words}.")
        else:
            sentences.append(
                f"{words} on average, and by {_band(row)} under the same conditions ({percent(first)} band). "
                f"The probability that {row.scenario} is the lower is {_probability(row)}."
            )
    return sentences


def _band(row: Difference) -> str:
    statistics = np.full(len(STATISTICS), np.nan)
    margins = np.array([-row.band_error, row.band_error])
    statistics[[BAND_LOW, BAND_HIGH]] = row.difference_low, row.difference_high
    statistics[BAND_LOW_CI] = row.difference_low + margins
    statistics[BAND_HIGH_CI] = row.difference_high + margins
    return band_span(statistics)


def _probability(row: Difference) -> str:
    share = row.probability_lower
    if math.isnan(share):
        return ""
    return probability(share, max(share - row.probability_error, 0), min(share + row.probability_error, 1))


def changes(scenarios: Mapping[str, Findings]) -> dict[str, list[str]]:
    """The inputs and the fitted values that differ, each with what it is in every scenario."""
    each = [
        dict(_flattened(without_rows(findings.study))) | _fitted_values(findings)
        for findings in scenarios.values()
    ]
    keys = dict.fromkeys(key for stated in each for key in stated if key != "title")
    rows = {key: [stated.get(key, "") for stated in each] for key in keys}
    return {key: cells for key, cells in rows.items() if len(set(cells)) > 1}


def _flattened(table: Mapping[str, Any], path: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{path}{key}.")
        else:
            yield f"{path}{key}", plain(value)


def _fitted_values(findings: Findings) -> dict[str, str]:
    fit = FIT.get(findings)
    best = (
        {f"fitted {name}": number(value["estimate"]) for name, value in fit["parameters"].items()}
        if fit
        else {}
    )
    after = POSTERIOR.get(findings) or {}
    return best | {f"posterior mean of {name}": number(value["mean"], 3) for name, value in after.items()}


def comparison_sheets(scenarios: Mapping[str, Findings], table: list[Difference]) -> list[Sheet]:
    sheets = [_differences(table, next(iter(scenarios.values())))] if table else []
    if fits := fits_compared(scenarios):
        rows = [
            [name, str(count), *("no maximum" if value is None else f"{value:.2f}" for value in rest)]
            for name, count, *rest in map(dict.values, fits)
        ]
        header = ["scenario", "parameters", "-2 log L", "AIC", "above the best"]
        sheets.append(Sheet("Fits to the same records; a lower AIC is better", header, rows))
    if changed := changes(scenarios):
        rows = [[key, *(shorten(cell, _LONGEST_CELL) for cell in cells)] for key, cells in changed.items()]
        sheets.append(Sheet("What differs", ["", *scenarios], rows))
    return sheets


def _differences(table: list[Difference], findings: Findings) -> Sheet:
    def cells(row: Difference) -> list[str]:
        own = [row.output, row.scenario, *together(row.mean, row.ci_low, row.ci_high)]
        if math.isnan(row.difference):
            return own + [""] * 5
        gap = together(row.difference, row.difference_ci_low, row.difference_ci_high)
        return [*own, *gap, _band(row), _probability(row), number(row.ratio, 3)]

    rows = map(cells, table)
    header = [
        "output",
        "scenario",
        "mean",
        "numerical error",
        "difference",
        "its numerical error",
        f"its {percent(findings)} band",
        "probability of being lower",
        "ratio",
    ]
    return Sheet.of(f"At {when(findings, table[0].time)}, against {table[0].scenario}", header, rows)
