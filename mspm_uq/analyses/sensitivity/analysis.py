"""Runs the method that [sensitivity] names."""

from __future__ import annotations

import itertools
from types import ModuleType

import numpy as np

from mspm_uq import errors
from mspm_uq.analyses.analysis import Analysis
from mspm_uq.analyses.sensitivity import borgonovo, elasticity, enumerated, morris, shapley, sobol
from mspm_uq.analyses.sensitivity.checks import check_sensitivity, with_scales
from mspm_uq.analyses.sensitivity.facts import RANKED
from mspm_uq.analyses.sensitivity.keys import Sensitivity
from mspm_uq.analyses.sensitivity.preparation import prepare, tied_by_evidence
from mspm_uq.analyses.sensitivity.ranked_inputs import EACH_FACTOR, index_times, linked_groups, ranked_inputs
from mspm_uq.analyses.sensitivity.report import Indices
from mspm_uq.analyses.sensitivity.response import Fitted
from mspm_uq.core.findings import Findings
from mspm_uq.core.other_outputs import on_outputs, require_defined
from mspm_uq.core.outer.propagation import Propagation
from mspm_uq.core.outer.workload import Stage
from mspm_uq.core.problem import Problem
from mspm_uq.errors import listing
from mspm_uq.expressions.expression import symbol
from mspm_uq.factors.inputs import Group
from mspm_uq.solvers.base import Layout

_METHODS: dict[str, ModuleType] = {
    "sobol": sobol,
    "chaos": sobol,
    "morris": morris,
    "shapley": shapley,
    "borgonovo": borgonovo,
    "elasticity": elasticity,
}
_LARGE_MISFIT = 0.05
"""A warning is given if the fit, or noise, accounts for more than this share of the output's variance."""
_NO_RANKING = 0.3
"""Indices are withheld if a half-width passes this, since they then say next to nothing."""
_WIDE = 0.03
"""Two inputs are not called hard to rank if their half-widths add up to less than this: they matter
equally.
"""


def _stages(problem: Problem, layout: Layout, samples: int) -> list[Stage]:
    if not (settings := problem.study.sensitivity):
        return []
    if settings.method == "elasticity":
        return [Stage("run.samples", samples * 2 * len(elasticity.scaled_inputs(problem)), 1)]
    return [Stage("run.samples", samples, len(index_times(problem)))]


def _ranked_output(problem: Problem) -> list[str]:
    return [problem.study.sensitivity.output] if problem.study.sensitivity else []


def add_sensitivity(findings: Findings, base: Propagation) -> None:
    problem = base.job.runner.problem
    settings = problem.study.sensitivity
    assert settings
    require_defined(base, settings.output, "sensitivity.output")
    method = _METHODS[settings.method]
    findings.labels["index_time"] = problem.times[index_times(problem)].tolist()
    facts = RANKED.record(
        findings,
        {
            "method": settings.method,
            "samples": settings.samples,
            "output": settings.output,
            "log": settings.log,
            "ranked_by": method.RANKED_BY,
            "groups": {},
            "noise_share": None,
        },
    )
    if method is elasticity:
        elasticity.analyse(findings, base, settings)
        return
    tied = tied_by_evidence(base)
    linked = linked_groups(problem, tied)
    ranked = ranked_inputs(problem, settings, linked)
    findings.labels["input"] = list(ranked)
    facts["groups"] = {
        name: list(group.factors) for name, group in ranked.items() if group.factors != (name,)
    }
    _say_which_are_grouped(findings, settings, linked, ranked)
    if enumerated.applies(base, settings, ranked):
        enumerated.analyse(findings, base, settings, ranked)
    else:
        ranking = prepare(base, settings, linked, ranked, tied)
        facts["draws"] = method.analyse(findings, ranking)
        response = ranking.response
        facts |= {"fitted": isinstance(response, Fitted), "solves": response.solves}
        share = float(np.minimum(ranking.misfit.share[-1], 1))
        facts["misfit"] = share if np.isfinite(share) else None
        variance = ranking.pilot.variance[-1]
        if response.sample.histories is not None and np.isfinite(variance):
            noise = response.noise[-1]
            # The variance of a fit's outputs has no noise in it; that of true solves does.
            whole = variance + noise if facts["fitted"] else variance
            facts["noise_share"] = min(float(noise / whole), 1.0)
        _say_what_limits_them(findings, settings, np.isnan(variance))
    _judge_ranking(findings, method.RANKED_BY)


def _say_which_are_grouped(
    findings: Findings, settings: Sensitivity, linked: list[Group], ranked: dict[str, Group]
) -> None:
    if settings.method in EACH_FACTOR:
        return
    for factors in (group.factors for group in linked if len(group.factors) > 1):
        name = next(name for name, group in ranked.items() if factors[0] in group.factors)
        if not set(factors) <= set(map(symbol, settings.groups.get(name, ()))):
            findings.warn(
                f"{listing(factors)} depend on each other, so they are ranked together, in the group "
                f"{name!r}. "
                'For a share of each, see `drivers`, or use method = "shapley".'
            )


def _say_what_limits_them(findings: Findings, settings: Sensitivity, is_constant: bool) -> None:
    facts = RANKED.of(findings)
    output = settings.output
    misfit = facts["misfit"] or 0.0
    if is_constant:
        findings.warn(
            f"{output} varies too little at the horizon to be ranked, so its indices are undefined."
        )
    elif misfit <= _LARGE_MISFIT:
        return
    elif facts["noise_share"] and facts["noise_share"] > _LARGE_MISFIT:
        findings.warn(
            f"Simulation noise is {errors.share(facts['noise_share'])} of the variance of {output}, and "
            "widens the intervals of its indices. Raise run.histories."
        )
    elif facts["fitted"]:
        mend = (
            'Use method = "sobol", which solves each point if need be.' if settings.method == "chaos" else ""
        )
        findings.warn(
            f"The fit may miss {errors.share(misfit)} of the variance of {output}, which widens the "
            f"intervals of its indices. {mend}".strip()
        )
    else:
        findings.warn(
            f"{output} varies little more than the solver's error, which widens its indices' intervals."
        )


def _judge_ranking(findings: Findings, name: str) -> None:
    """Indices that say next to nothing are withheld. Neighbours whose intervals overlap widely are named."""
    labels = findings.labels["input"]
    with np.errstate(invalid="ignore"):
        scales = np.fmax.reduce(findings[name], 0) if name == "mu_star" else np.ones(findings[name].shape[1])
        is_void = findings[f"{name}_conf"].max(0) > _NO_RANKING * scales
    for array, axes in findings.axes.items():
        if axes == ("input", "index_time"):
            findings.arrays[array] = np.where(is_void, np.nan, findings[array])
        elif axes[:1] == ("input",) and is_void[-1]:
            findings.arrays[array] = np.full(findings[array].shape, np.nan)
    if is_void[-1]:
        log = "" if RANKED.of(findings)["log"] else " Or rank its logarithm, with sensitivity.log = true."
        findings.warn(
            f"There is no ranking: within the bound on effort, the variance of "
            f"{RANKED.of(findings)['output']} could not be shared out to better than "
            f"±{_NO_RANKING}. "
            "It lies in a very long tail, or is lost in noise. Raise sensitivity.samples or "
            f"run.histories.{log}"
        )
        return
    if is_void.any():
        findings.warn(
            f"The indices are left out at {is_void.sum()} of the earlier times, where their intervals are "
            f"wider than ±{_NO_RANKING}."
        )
    values = findings[name][:, -1]
    margins = findings[f"{name}_conf"][:, -1]
    close = []
    for higher, lower in itertools.pairwise(np.argsort(-values)):
        if margins[higher] + margins[lower] > max(values[higher] - values[lower], _WIDE * scales[-1]):
            close += [labels[higher], labels[lower]]
    if close:
        findings.warn(
            f"The intervals are too wide to rank {listing(dict.fromkeys(close))}. Raise sensitivity.samples."
        )


SENSITIVITY = Analysis(
    _stages,
    on_outputs(add_sensitivity, _ranked_output, "sensitivity.output"),
    Indices(),
    with_scales,
    check_sensitivity,
)
