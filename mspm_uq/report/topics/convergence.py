"""Whether enough work was done: batches, the solver's error, noise in the bands, precision."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mspm_uq.core.findings import CI_HIGH, CI_LOW, MEAN, Findings
from mspm_uq.display import style
from mspm_uq.display.canvas import Figure, canvas, legend, sample_line, small_multiples, text
from mspm_uq.display.csv_tables import Rows, curves_in
from mspm_uq.display.palette import colours, state_look
from mspm_uq.display.sheets import Sheet
from mspm_uq.display.style import MOST_CURVES, time_label
from mspm_uq.display.summary_keys import Number, Summary
from mspm_uq.display.topic import Drawing, Topic, as_number, facts_in_summary, has
from mspm_uq.display.wording import describe_solver, number, when

_MOST_PANELS = 6
"""The most outputs whose batches are drawn."""


def _is_exact(findings: Findings) -> bool:
    """With neither sampling nor simulation, batches show nothing."""
    return findings.facts.get("outer_loop", {}).get("exact", False) and not findings.facts["histories"]


def _batches(findings: Findings) -> Figure:
    if "batch_states" not in findings or _is_exact(findings):
        return _solver_error(findings)
    names = [findings.labels["state"][state] for state in style.shown_states(findings, _MOST_PANELS)]
    if findings.headline not in names and "model" not in findings.study:
        names = [findings.headline, *names[: _MOST_PANELS - 1]]
    figure, panels = small_multiples(f"convergence at {when(findings)}", len(names))
    for axes, name in zip(panels, names, strict=True):
        line_style = (
            state_look(findings.study, findings.labels["state"], findings.labels["state"].index(name))
            if name in findings.labels["state"]
            else {"color": colours.ink}
        )
        final = findings.curve(name)[:, -1]
        batches = findings.labels["batch"]
        (dots,) = axes.plot(batches, findings.curve(name, "batch_"), "o", color=colours.grey, markersize=2.5)
        axes.plot(batches, findings.curve(name, "running_"), **line_style)
        for side in (CI_LOW, CI_HIGH):
            axes.axhline(final[side], color=line_style["color"], linestyle=":", linewidth=0.9)
        axes.set_title(text(name, 24), loc="right")
        axes.set_xlabel("Batch")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.ticklabel_format(axis="y", scilimits=(-2, 4), useOffset=False)
    legend(figure, [(dots, "each batch"), (sample_line(), "running mean")], findings)
    return figure


def _solver_error(findings: Findings) -> Figure:
    figure, (axes,) = canvas("the solver's own error", size=(7.5, 4))
    entries = []
    for state in style.shown_states(findings, MOST_CURVES):
        curve = findings["states"][:, state, 1:]
        relative = (curve[CI_HIGH] - curve[CI_LOW]) / 2 / np.where(curve[MEAN] > 1e-25, curve[MEAN], np.nan)
        (line,) = axes.plot(
            findings.labels["time"][1:],
            np.maximum(relative, 1e-16),
            **state_look(findings.study, findings.labels["state"], state),
        )
        entries.append((line, findings.labels["state"][state]))
    axes.set(
        yscale="log",
        xlabel=time_label(findings),
        ylabel="Numerical error ÷ probability",
        xlim=style.time_span(findings),
    )
    legend(figure, entries)
    return figure


def _convergence(findings: Findings) -> Rows:
    yield ["quantity", "name", "batch", "batch_mean", "running_mean", "variance_of_batches"]
    for (quantity, name, batches), (*_, running) in zip(
        curves_in(findings, "batch_"), curves_in(findings, "running_"), strict=True
    ):
        for batch, mean, so_far in zip(
            findings.labels["batch"], batches.tolist(), running.tolist(), strict=True
        ):
            yield [quantity, name, batch, mean, so_far, float(batches.var(ddof=1))]


class Convergence(Topic):
    rank = 80
    section = (90, "Numerical checks")
    order = ("solver", "verified", "convergence.png", "convergence")
    tables = {"convergence": ("batch_states", _convergence)}
    figures = {"convergence": Drawing(_batches, has("states"), "Convergence")}

    def summary(self, findings: Findings) -> Summary:
        def shares(axis: str) -> dict[str, Number]:
            found = map(as_number, findings.arrays.get(f"noise_{axis}s", ()))
            return dict(zip(findings.labels[axis], found, strict=True))

        content = facts_in_summary(findings, "precision", "verification")
        if "noise_failure" in findings:
            content["band_noise"] = {
                "failure": as_number(findings["noise_failure"]),
                "states": shares("state"),
                "measures": shares("measure"),
            }
        return content

    def sheets(self, findings: Findings) -> dict[str, Sheet]:
        if "batch_states" not in findings or _is_exact(findings):
            return {}
        names = [*findings.labels["state"], *findings.labels["measure"]]
        if findings.facts["can_fail"]:
            names.insert(0, "failure")
        rows = (
            [
                name,
                number(findings.curve(name, "running_")[-1]),
                number(findings.curve(name, "batch_").var(ddof=1), 3),
            ]
            for name in names
        )
        title = f"{len(findings.labels['batch'])} batches, at {when(findings)}"
        return {"convergence": Sheet.of(title, ["", "mean", "variance of the batches"], rows)}

    def paragraphs(self, findings: Findings) -> dict[str, str]:
        words = {"solver": describe_solver(findings, with_reasons=True)}
        if checked := findings.facts.get("verification"):
            unchecked = "; ".join(checked["unchecked"])
            words["verified"] = (
                f"The verdict of verify: {checked['verdict']}. {checked['advice']} Not checked: {unchecked}."
            )
        return words

    def sentences(self, findings: Findings) -> Iterator[str]:
        precision = findings.facts.get("precision")
        if precision and precision["met"] and "precision" in findings.study["run"]:
            yield f"The precision of {precision['target']:g} was met, at {precision['reached']:.2g}."
