"""The headline's whole distribution over the factors."""

from __future__ import annotations

import numpy as np

from mspm_uq.analyses.requirements.report import limits_on
from mspm_uq.core.distribution import Distribution
from mspm_uq.core.findings import MEAN, MEDIAN, Findings
from mspm_uq.display.canvas import Figure, canvas, has_one_panel, legend, text
from mspm_uq.display.distributions import draw_exceedance, draw_histogram
from mspm_uq.display.palette import colours
from mspm_uq.display.topic import Drawing, Topic
from mspm_uq.display.wording import capital, describe_output, number, period, when
from mspm_uq.outputs import Moment


def _headline(findings: Findings) -> Distribution | None:
    """The headline's distribution, or None if it does not vary."""
    law = findings.final_distribution(findings.answered)
    finite = law.values[np.isfinite(law.values)] if law else np.empty(0)
    return law if len(finite) and np.ptp(finite) > 1e-9 * np.abs(finite).max() else None


def _figure(findings: Findings) -> Figure:
    output = findings.answered
    law = _headline(findings)
    assert law
    moments = {
        Moment.INSTANT: f" at {when(findings)}",
        Moment.PERIOD: f" {period(findings)}",
        Moment.NONE: "",
    }
    subject = describe_output(findings, output)
    title = f"The {subject}{moments[findings.outputs[output].output.moment]}, over the factors"
    figure, panels = canvas(title, columns=1 if has_one_panel() else 2, size=(7.5, 3.7))
    mean, median = findings.final(output)[[MEAN, MEDIAN]]
    lines = {
        f"mean {number(mean, 3)}": (mean, {"color": colours.ink}),
        f"median {number(median, 3)}": (median, {"color": colours.ink, "linestyle": "--"}),
    }
    for name, bound in limits_on(findings, output, at_horizon=True).items():
        lines[f"limit of {name}"] = bound, {"color": colours.alarm, "linestyle": "-."}
    for axes, draw in zip(panels, (draw_histogram, draw_exceedance), strict=False):
        draw(axes, law, colours.main, [mean])
        entries = [
            (axes.axvline(value, linewidth=1.2, **look), label) for label, (value, look) in lines.items()
        ]
        axes.set_xlabel(text(capital(subject)))
        if axes.get_xscale() == "linear":
            axes.ticklabel_format(axis="x", scilimits=(-2, 4), useOffset=False)
    legend(figure, entries)
    return figure


class WholeDistribution(Topic):
    rank = 35
    section = (20, "Over the factors")
    order = ("distribution.png",)
    figures = {"distribution": Drawing(_figure, _headline, "The headline's distribution over the factors")}
