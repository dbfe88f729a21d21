"""Scenarios side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping

from mspm_uq.analyses.records.facts import FIT
from mspm_uq.core.findings import Findings
from mspm_uq.display import style
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.style import Figure, canvas, draw_estimate, has_band, legend, look, text, time_label
from mspm_uq.display.wording import capital, describe_output, number, together, when
from mspm_uq.study.comparison import Difference, fits_compared, shared_outputs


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


def comparison_sheets(scenarios: Mapping[str, Findings], table: list[Difference]) -> list[Sheet]:
    sheets = [_differences(table, next(iter(scenarios.values())))] if table else []
    if fits := fits_compared(scenarios):
        rows = [
            [name, str(count), *("no maximum" if value is None else f"{value:.2f}" for value in rest)]
            for name, count, *rest in map(dict.values, fits)
        ]
        header = ["scenario", "parameters", "-2 log L", "AIC", "above the best"]
        sheets.append(Sheet("Fits to the same records; a lower AIC is better", header, rows))
        estimates = {name: FIT.of(findings)["parameters"] for name, findings in scenarios.items()}
        rows = [
            [
                factor,
                *(
                    number(estimate[factor]["estimate"]) if factor in estimate else ""
                    for estimate in estimates.values()
                ),
            ]
            for factor in dict.fromkeys(factor for estimate in estimates.values() for factor in estimate)
        ]
        sheets += [Sheet("Their estimates", ["factor", *estimates], rows)] if rows else []
    return sheets


def _differences(table: list[Difference], findings: Findings) -> Sheet:
    rows = (
        [
            difference.output,
            difference.scenario,
            *together(difference.mean, difference.ci_low, difference.ci_high),
        ]
        + (
            [""] * 3
            if math.isnan(difference.difference)
            else [
                *together(difference.difference, difference.difference_low, difference.difference_high),
                number(difference.ratio, 3),
            ]
        )
        for difference in table
    )
    header = [
        "output",
        "scenario",
        "mean",
        "numerical error",
        "difference",
        "its numerical error",
        "ratio",
    ]
    return Sheet.of(f"At {when(findings, table[0].time)}, against {table[0].scenario}", header, rows)
