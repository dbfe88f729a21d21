"""The uncertain factors: their laws, their sample, and the output against each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from mspm_uq.analyses.sensitivity.drivers_report import shares_by_name
from mspm_uq.analyses.sensitivity.facts import RANKED
from mspm_uq.core.findings import Findings
from mspm_uq.core.problem import changing_names
from mspm_uq.core.run_keys import Run
from mspm_uq.core.study_keys import StudyTables
from mspm_uq.display import style
from mspm_uq.display.canvas import Axes, Figure, canvas, is_narrow, small_multiples, text
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.palette import colours
from mspm_uq.display.sheets import Sheet, listed, plain, with_notes
from mspm_uq.display.style import spans_decades
from mspm_uq.display.topic import Drawing, Topic, has
from mspm_uq.display.wording import capital, describe_output, number, when
from mspm_uq.expressions.expression import Array, symbol
from mspm_uq.expressions.parser import taken_as_written
from mspm_uq.factors.graph import with_ancestors
from mspm_uq.factors.inputs import Inputs
from mspm_uq.factors.sampling import systematic_resample
from mspm_uq.factors.sources import Formulaic, Stated
from mspm_uq.laws.distributions import Distribution
from mspm_uq.laws.families import FAMILIES
from mspm_uq.model.scope import build_curves

_MOST_POINTS = 2048
"""The most points in a scatter plot."""
_MOST_TABLES = 60
"""The most nodes of a network whose tables are shown."""
_FACTOR_TABLES = ("damage", "modes", "parameters", "factors", "network", "curves")
_MOST_PANELS = 12
"""The most factors that the output is drawn against."""
_MOST_TABLE_ROWS = 1000
"""The most rows of a node's table that are read out."""


def _scatter(axes: Axes, x: Array, y: Array) -> None:
    axes.plot(
        x[:_MOST_POINTS],
        y[:_MOST_POINTS],
        "o",
        color=colours.main,
        markersize=2.2,
        alpha=0.5,
        markeredgewidth=0,
        rasterized=True,
    )
    for axis, values in (("x", x), ("y", y)):
        _scale(axes, axis, values)


def _scale(axes: Axes, axis: str, values: Array) -> None:
    if spans_decades(values):
        axes.set(**{f"{axis}scale": "log"})
        getattr(axes, f"{axis}axis").minorticks_off()
        axes.locator_params(axis=axis, numticks=5)
    else:
        axes.ticklabel_format(axis=axis, scilimits=(-3, 5), useOffset=False)
        axes.locator_params(axis=axis, nbins=3 if is_narrow() else 4)
        if axis == "x" and not 1e-2 <= np.abs(values).max() < 1e5:
            axes.xaxis.labelpad = 14  # Below the power of ten.


def _shown_rows(findings: Findings) -> Array:
    """The rows to draw. Where they are weighted, each comes as often as it weighs."""
    count = len(findings["row_factors"])
    if "row_weight" not in findings:
        return np.arange(count)
    return systematic_resample(findings["row_weight"], count)


def _response(findings: Findings) -> Figure:
    ranked = RANKED.get(findings)
    output = ranked["output"] if ranked else findings.headline
    if output not in ("failure", "reliability", *findings.labels["state"], *findings.labels["measure"]):
        output = findings.headline
    rows = _shown_rows(findings)
    names = findings.labels["factor"][:_MOST_PANELS]
    values = findings.curve(output, "row_")[rows, -1]
    title = f"The {describe_output(findings, output)} at {when(findings)} in each sample, against each factor"
    figure, panels = small_multiples(title, len(names), sharey=True)
    for axes, name, factor in zip(panels, names, findings["row_factors"][rows].T, strict=False):
        _scatter(axes, factor, values)
        axes.set_xlabel(text(name, 24))
    figure.supylabel(text(capital(describe_output(findings, output))))
    return figure


def _sample(findings: Findings) -> Figure:
    names = findings.labels["factor"][: 3 if is_narrow() else 6]
    sample = findings["row_factors"][_shown_rows(findings)].T
    count = len(names)
    total = len(findings.labels["factor"])
    title = f"The factors' joint sample ({sample.shape[1]:,} points" + (
        f"; the first {count} of {total} factors)" if count < total else ")"
    )
    figure, panels = canvas(title, count, count, (7.5, min(2.2 + 1.1 * count, 7.5)), sharex="col")
    for (row, column), axes in zip(np.ndindex(count, count), panels, strict=True):
        if column > row:
            axes.remove()
            continue
        if column < row:
            _scatter(axes, sample[column], sample[row])
        else:
            values = sample[row]
            edges = (
                np.histogram_bin_edges(values, 24)
                if np.ptp(values) > 1e-12 * np.abs(values).max()
                else values[0] + np.array([-0.5, 0.5])
            )
            if spans_decades(values):
                edges = np.geomspace(values.min(), values.max(), len(edges))
            axes.stairs(*np.histogram(values, edges), fill=True, color=colours.light)
            axes.set_yticks([])
            _scale(axes, "x", values)
        if count > 3:
            axes.tick_params(labelsize="x-small")
        if row == count - 1:
            axes.set_xlabel(text(names[column], 16))
        if column == 0:
            axes.set_ylabel(text(names[row], 16) if row else "Samples")
        else:
            axes.tick_params(labelleft=False)
            axes.yaxis.get_offset_text().set_visible(False)
    return figure


def _rows(findings: Findings) -> Rows:
    curves = list(curves_in(findings, "row_"))
    factors = findings.labels["factor"]
    weights = [findings["row_weight"]] if "row_weight" in findings else []
    yield [
        "row",
        *factors,
        *(name if quantity == name else f"{quantity}:{name}" for quantity, name, _ in curves),
        *(["weight"] if weights else []),
    ]
    for row, values in enumerate(
        np.column_stack([findings["row_factors"], *(curve[:, -1] for *_, curve in curves), *weights]).tolist()
    ):
        yield [row, *values]


def _has_network(findings: Findings) -> bool:
    network = findings.study.get("network", {})
    return 0 < len(network.get("nodes", ())) + len(network.get("gaussian", ())) <= style.MOST_NODES


def _network(findings: Findings) -> Figure:
    from mspm_uq.display import diagrams

    return diagrams.network(findings.study, shares_by_name(findings))


def stated_factors(study: Mapping[str, Any]) -> list[tuple[str, Any]]:
    network = study.get("network", {})
    factors = list[tuple[str, Any]]()
    for name, factor in study.get("factors", {}).items():
        columns = factor.get("values", {}) if isinstance(factor, Mapping) else {}
        factors += [
            (column, f"resampled from the {len(records):,} records of {name}")
            for column, records in columns.items()
            if column != factor.get("weight")
        ] or [(name, factor)]
    by_state = {
        node: {
            state: f"{len(rule):,} recorded values" if isinstance(rule, list) else rule
            for state, rule in rules.items()
        }
        for node, rules in network.get("values", {}).items()
    }
    return [*factors, *by_state.items(), *network.get("gaussian", {}).items()]


@taken_as_written()
def _resulting_laws(study: Mapping[str, Any]) -> dict[str, list[str]]:
    """For a law that is stated in other terms, its own arguments; and three percentiles of each law.

    Other factors that it names are at their medians.
    """
    tables = StudyTables(**{key: study[key] for key in _FACTOR_TABLES if key in study}, run=Run(horizon=1))
    inputs = Inputs(
        tables.parameters,
        tables.factors,
        tables.network,
        build_curves(tables.curves),
        clocks=changing_names(tables),
    )
    if with_ancestors(inputs.factors, inputs.needs) & set(inputs.computed):
        return {}
    unit = np.full((1, inputs.dimensions), 0.5)
    middle = inputs.draw(unit, only=inputs.factors).values if inputs.factors else {}
    laws = {}
    for name in inputs.factors:
        source = inputs.sources[name]
        if isinstance(source, Stated):
            law = source.rule if isinstance(source, Formulaic) else None
            resolved = ""
            if isinstance(law, Distribution) and not law.given.keys() <= set(
                FAMILIES[law.family].arguments if law.family in FAMILIES else law.given
            ):
                values = [argument.item() for argument in law.evaluate(middle)]
                if law.family in ("normal", "lognormal") and abs(values[0]) < 1e-12 * values[1]:
                    values[0] = 0  # Percentiles either side of it leave only their rounding.
                arguments = zip(law.record.arguments, values, strict=True)
                resolved = f"{law.family}({', '.join(f'{key}={value:.5g}' for key, value in arguments)})"
            laws[name] = [resolved, *map(number, source.quantile(middle, np.array([0.05, 0.5, 0.95])))]
    return laws


def _node_tables(study: Mapping[str, Any]) -> dict[str, Sheet]:
    def rows(table: Any, given: list[str]) -> Iterator[list[str]]:
        if isinstance(table, Mapping):
            for state, inner in table.items():
                yield from rows(inner, [*given, state])
        else:
            yield [*given, *(cell if isinstance(cell, str) else f"{cell:.6g}" for cell in table)]

    nodes = list(study.get("network", {}).get("nodes", {}).items())[:_MOST_TABLES]
    return {
        f"node {index}": Sheet(
            f"The probabilities of {name}"
            + (f", given {', '.join(node.get('parents', ()))}" if node.get("parents") else ""),
            [*node.get("parents", ()), *node["states"]],
            list(islice(rows(node["table"], []), _MOST_TABLE_ROWS)),
        )
        for index, (name, node) in enumerate(nodes)
    }


class Factors(Topic):
    rank = 120
    section = (82, "Factors")
    order = (
        "factors",
        "correlation",
        "evidence",
        "network.png",
        *(f"node {index}" for index in range(_MOST_TABLES)),
        "factors.png",
        "response.png",
    )
    tables = {"rows": ("row_factors", _rows)}
    figures = {
        "network": Drawing(_network, _has_network, "The Bayesian network"),
        "factors": Drawing(_sample, has("row_factors"), "Joint sample of the factors"),
        "response": Drawing(_response, has("row_factors"), "The output against each factor"),
    }

    def inputs(self, study: Mapping[str, Any]) -> dict[str, Sheet]:
        laws = _resulting_laws(study)
        correlation = study.get("correlation", {})
        sheets = {
            "factors": Sheet.of(
                "Uncertain factors" + (" (as priors)" if "records" in study else ""),
                ["name", "distribution", "that is", "5%", "median", "95%"],
                (
                    [name, plain(factor), *laws.get(symbol(name), [""] * 4)]
                    for name, factor in stated_factors(study)
                ),
            ),
            "correlation": Sheet.of(
                "Correlations"
                + (" of normal scores" if correlation.get("kind") == "normal" else " of ranks"),
                ["factor", "with", "correlation"],
                correlation.get("pairs", ()),
            ),
            "evidence": listed(
                "Evidence", ["node", "observed"], study.get("network", {}).get("evidence", {}).items()
            ),
        }
        return sheets | {"factors": with_notes(sheets["factors"], study)} | _node_tables(study)
